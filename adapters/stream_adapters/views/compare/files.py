"""The comparison as CSV tables, with one row for each recording, mean or test."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple
from pathlib import Path

from stream_adapters.results.store.folder import make_folder, replacing
from stream_adapters.results.tables import text_cell
from stream_adapters.views.compare.cohort import FONSECA, MEASURES, Cohort
from stream_adapters.views.compare.contrast import Contrast

TEXT_FILE = "compare.txt"


def write_comparison(
    out: Path, cohorts: Sequence[Cohort], contrasts: Sequence[Contrast], text: str
) -> None:
    make_folder(out)
    _write(
        out / "compare_recordings.csv",
        ["condition", "recording", *MEASURES],
        ([c.name, r.name, *map(r.value, MEASURES)] for c in cohorts for r in c.recordings),
    )
    _write(
        out / "compare_means.csv",
        ["condition", "measure", "n", "mean", "sd"],
        ([c.name, name, *astuple(c.spread(name))] for c in cohorts for name in MEASURES),
    )
    tests = ((c.name, name, c.friedman(name)) for c in cohorts for name in FONSECA)
    _write(
        out / "compare_friedman.csv",
        ["condition", "measure", "n", "chi_square", "p", "p_all_ins", "p_all_exp", "p_ins_exp"],
        ([*names, test.n, test.chi_square, test.p, *test.pairs] for *names, test in tests),
    )
    _write(
        out / "compare_wilcoxon.csv",
        ["measure", "mean_a", "sd_a", "mean_b", "sd_b", "n", "statistic", "p"],
        (
            [c.measure, c.first.mean, c.first.sd, c.second.mean, c.second.sd, *astuple(c.test)]
            for c in contrasts
        ),
    )
    with replacing(out / TEXT_FILE) as file:
        file.write(f"{text}\n".encode())


def _write(path: Path, head: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> None:
    with replacing(path) as file:
        for row in (head, *rows):
            cells = (f"{v:.7g}" if isinstance(v, int | float) else text_cell(v) for v in row)
            file.write(",".join(cells).encode() + b"\n")
