"""The comparison as CSV tables, with one row for each recording, mean or test."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple
from pathlib import Path

from stream_adapters.results.store.folder import make_folder, replacing
from stream_adapters.results.tables import text_cell
from stream_adapters.views.compare.cohort import MEASURES
from stream_adapters.views.compare.contrast import Contrast, within
from stream_adapters.views.compare.design import Comparison

TEXT_FILE = "compare.txt"
CONTRAST = (
    *("measure", "mean_a", "sd_a", "mean_b", "sd_b", "n", "statistic", "p", "p_holm"),
    *("shift", "shift_low", "shift_high", "rank_biserial", "a", "b"),
)


def write_comparison(out: Path, comparison: Comparison, text: str) -> None:
    """Every table is written, if only as its header, so that none is left from an earlier run."""
    make_folder(out)
    cohorts = [*comparison.groups, *comparison.found]
    independent = any(sides.pairs is None for sides in comparison.sides)
    _write(
        out / "compare_recordings.csv",
        ["condition", "recording", *MEASURES, "order"],
        ([c.name, r.name, *map(r.value, MEASURES), r.order] for c in cohorts for r in c.recordings),
    )
    _write(
        out / "compare_means.csv",
        ["condition", "measure", "n", "mean", "sd"],
        ([c.name, name, *astuple(c.spread(name))] for c in cohorts for name in MEASURES),
    )
    _write(
        out / "compare_friedman.csv",
        [
            *("condition", "measure", "n", "chi_square", "p"),
            *("p_all_ins", "p_all_exp", "p_ins_exp", "p_holm", "kendall_w"),
        ],
        (
            [c.name, name, test.n, test.chi_square, test.p, *test.pairs, p_holm, test.kendall_w]
            for c in cohorts
            for name, (test, p_holm) in c.friedman().items()
        ),
    )
    _write(
        out / "compare_wilcoxon.csv",
        [*CONTRAST, "p_holm_main"],
        ([*_cells(c), c.p_holm_main] for c in comparison.contrasts if not independent),
    )
    _write(
        out / "compare_mann_whitney.csv",
        [*CONTRAST, "p_holm_main", "n_a", "n_b"],
        (
            [*_cells(c), c.p_holm_main, c.first.n, c.second.n]
            for c in comparison.contrasts
            if independent
        ),
    )
    _write(
        out / "compare_within.csv",
        ["condition", *CONTRAST],
        ([cohort.name, *_cells(c)] for cohort in cohorts for c in within(cohort)),
    )
    with replacing(out / TEXT_FILE) as file:
        file.write(f"{text}\n".encode())


def _cells(c: Contrast) -> list[str | float | None]:
    test = c.test
    return [
        *(c.measure, c.first.mean, c.first.sd, c.second.mean, c.second.sd),
        *(test.n, test.statistic, test.p, c.p_holm),
        *(test.shift, test.low, test.high, test.rank_biserial, *c.names),
    ]


def _write(path: Path, head: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> None:
    with replacing(path) as file:
        for row in (head, *rows):
            cells = (f"{v:.7g}" if isinstance(v, int | float) else text_cell(v) for v in row)
            file.write(",".join(cells).encode() + b"\n")
