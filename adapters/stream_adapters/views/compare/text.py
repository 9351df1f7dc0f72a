"""The comparison as plain tables, laid out as in the papers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from stream_adapters.results.reflex import reflex_verdict
from stream_adapters.results.summary import (
    BANDS,
    HOURLY_BANDS,
    PERIODS,
    PHASES,
    figure,
    reasons_text,
    wrapped,
)
from stream_adapters.views.compare.cohort import (
    BAROREFLEX,
    CONTEXT,
    FONSECA,
    GRANGER,
    GRANGER_BANDS,
    Cohort,
    Recording,
    listing,
)
from stream_adapters.views.compare.contrast import Contrast
from stream_adapters.views.compare.statistics import (
    FEWEST_FOR_FRIEDMAN,
    FEWEST_FOR_WILCOXON,
    LEVEL,
    Spread,
    wilcoxon_beyond,
)
from stream_engine.analyses.pooling import MODEL_ERROR

ROUGH_FRIEDMAN_BELOW = 10  # cases, under which textbooks turn from chi-square to exact tables


def cohort_lines(cohort: Cohort) -> Iterator[str]:
    count = len(cohort.recordings)
    yield from wrapped(
        f"{cohort.name}: {count} recording{'s' * (count != 1)} from "
        f"{listing(list(map(str, cohort.paths)), most=3)}. Each counts once, by its own mean. "
        "Cells are mean (SD)."
    )
    for reason in cohort.left_out:
        yield from wrapped(f"Left out: {reason}")
    yield from _missing(cohort)
    for part in PARTS:
        yield from part(cohort)


def _table(
    title: str, head: Sequence[str], rows: Sequence[Sequence[str]], note: str = ""
) -> list[str]:
    if not rows:
        return []
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in (head, *rows)
    ]
    return [
        "",
        title,
        lines[0],
        "-" * (sum(widths) + 2 * len(widths) - 2),
        *lines[1:],
        *wrapped(note),
    ]


def _cell(spread: Spread, measure: str = "") -> str:
    if spread.mean is None:
        return "-"
    spec = ".0f" if abs(spread.mean) >= 100 else ".2f"
    if "gain_" in measure and abs(spread.mean) < 100:
        spec = ".3g"  # a sensor's unit may be of any size
    elif measure.startswith("granger") or measure.endswith("frequency"):
        spec = ".3f"
    return figure(spread.mean, spec) + ("" if spread.sd is None else f" ({spread.sd:{spec}})")


def _cells(cohort: Cohort, measures: Sequence[str]) -> list[str]:
    """Each measure's cell, then their number of recordings: once, if it is the same for all."""
    spreads = [cohort.spread(measure) for measure in measures]
    counts = [str(spread.n) for spread in spreads]
    return [
        *map(_cell, spreads, measures),
        counts[0] if len(set(counts)) == 1 else "/".join(counts),
    ]


def _rows(cohort: Cohort, measures: dict[str, list[str]]) -> list[list[str]]:
    rows = [[name, *_cells(cohort, columns)] for name, columns in measures.items()]
    return [row for row in rows if row[-1] != "0"]


def _p(p: float | None) -> str:
    if p is None:
        return "- "
    return ("<0.001" if p < 0.001 else f"{p:.3f}") + ("*" if p < LEVEL else " ")


def _missing(cohort: Cohort) -> Iterator[str]:
    names = defaultdict(list)
    for recording in cohort.recordings:
        rolling = recording.summary["rolling"]
        if lacking := [phase for phase in PHASES if not rolling[phase]["usable"]]:
            why = recording.summary["no_coherence"] or reasons_text(
                rolling[lacking[0]]["withheld"], 1
            )
            names["/".join(lacking).upper(), why].append(recording.name)
    for (phases, why), those in names.items():
        yield from wrapped(f"No {phases} value in {len(those)} ({why}): {listing(those)}")


def _fonseca(cohort: Cohort) -> list[str]:
    chance = [f"coherence_{band}_threshold" for band in BANDS]
    measures = {name: [f"{phase}_{name}" for phase in PHASES] for name in [*FONSECA, *chance]}
    return _table(
        "Coherence, causal coherence and gain by phase (Fonseca)",
        ["", "ALL", "INS", "EXP", "n"],
        _rows(cohort, measures),
        "Gains are in the sensor's unit: their means need sensors calibrated alike.",
    )


def _friedman(cohort: Cohort) -> list[str]:
    tests = {measure: cohort.friedman(measure) for measure in FONSECA}
    n = max(test.n for test in tests.values())
    if n < FEWEST_FOR_FRIEDMAN:
        needs = f"needs {FEWEST_FOR_FRIEDMAN} recordings with ALL, INS and EXP, and has {n}"
        return ["", *wrapped(f"Too few recordings for Friedman's test: it {needs}.")]
    rows = [
        [measure, str(test.n), f"{test.chi_square:.2f}", *map(_p, (test.p, *test.pairs))]
        for measure, test in tests.items()
        if test.p is not None
    ]
    return _table(
        "Friedman's test of ALL, INS and EXP, with Tukey's post-hoc test on the ranks",
        ["", "n", "chi2", "p ", "ALL-INS", "ALL-EXP", "INS-EXP"],
        rows,
        f"* p < {LEVEL}, not corrected for the number of measures. These measures differ by phase "
        "even where the heart's response is constant, so they say nothing about the reflex."
        + " With so few recordings, p is a rough approximation."
        * (n < ROUGH_FRIEDMAN_BELOW),
    )


def _difference(cohort: Cohort) -> list[str]:
    rows = []
    for band in BANDS:
        raw, corrected = f"ins_exp_raw_difference_{band}", f"ins_exp_difference_{band}"
        if cohort.spread(raw).n:
            rows.append([band.upper(), *_cells(cohort, [raw, corrected])])
    return _table(
        "INS less EXP coherence",
        ["", "raw", "corrected", "n"],
        rows,
        "Chance favours INS, which has fewer samples. 'corrected' takes each phase's chance mean "
        "out, and needs surrogates. The shape of the breath alone leaves a difference.",
    )


def _reflex(cohort: Cohort) -> list[str]:
    asymmetry = cohort.spread("asymmetry")
    if asymmetry.mean is None:
        return ["", "No recording has an asymmetry, so nothing can be said about the reflex."]
    test = wilcoxon_beyond(cohort.values("asymmetry"), MODEL_ERROR)
    if test.p is None:
        verdict = f"A test of the group needs {FEWEST_FOR_WILCOXON} recordings."
    else:
        verdict = (
            f"{reflex_verdict(asymmetry.mean, test.p < LEVEL)}. p is Wilcoxon's test that it lies "
            f"over {MODEL_ERROR} from zero, which the model's own error cannot explain."
        )
    row = ["asymmetry", *_cells(cohort, ["asymmetry"]), _p(test.p)]
    head = ["", "mean (SD)", "n", "p "]
    return _table("The heart's answer to inflow against outflow", head, [row], verdict)


def _resolved(cohort: Cohort) -> list[str]:
    measures = {"ALL": [f"resolved_coherence_{band}" for band in BANDS]}
    return _table("Resolved coherence", ["", "LF", "HF", "n"], _rows(cohort, measures))


def _niccolai(cohort: Cohort) -> list[str]:
    measures = {period: [f"{period}_{band}_peak" for band in HOURLY_BANDS] for period in PERIODS}
    head = ["", "VLF", "LF", "HF", "n"]
    return _table("Peak coherence by period (Niccolai)", head, _rows(cohort, measures))


def _significant(cohort: Cohort, measure: str) -> str:
    shares = [s for s in cohort.values(f"{measure}_significant_share") if s is not None]
    return f"{sum(share > 0.5 for share in shares)} of {len(shares)}" if shares else "-"


def _granger(cohort: Cohort) -> list[str]:
    measures = {name: [f"granger_{name}{band}" for band in GRANGER_BANDS] for name in GRANGER}
    rows = _rows(cohort, measures)
    counts = [[name, *(_significant(cohort, m) for m in measures[name])] for name, *_ in rows]
    head = ["", "whole band", "LF", "HF"]
    return _table("Granger causality (Pernice)", [*head, "n"], rows) + _table(
        "Recordings in which it is beyond chance in most blocks",
        head,
        [row for row in counts if row[1] != "-"],
    )


def _baroreflex(cohort: Cohort) -> list[str]:
    rows = _rows(cohort, {name: [f"baroreflex_{name}"] for name in BAROREFLEX})
    return _table(
        "Baroreflex (Faes), with gains in ms/mmHg",
        ["", "mean (SD)", "n", "beyond chance in most blocks"],
        [[*row, _significant(cohort, f"baroreflex_{row[0]}")] for row in rows],
    )


def _context(cohort: Cohort) -> list[str]:
    rows = _rows(cohort, {name: [name] for name in CONTEXT})
    return _table("Rates and variability", ["", "mean (SD)", "n"], rows)


PARTS = (
    _reflex,
    _fonseca,
    _resolved,
    _friedman,
    _difference,
    _niccolai,
    _granger,
    _baroreflex,
    _context,
)


def contrast_lines(
    cohorts: Sequence[Cohort],
    pairs: Sequence[tuple[Recording, Recording]],
    found: Sequence[Contrast],
) -> Iterator[str]:
    names = [a.name if a.name == b.name else f"{a.name} with {b.name}" for a, b in pairs]
    yield from wrapped(f"Paired by name ({len(pairs)}): {listing(names)}")
    for side, cohort in enumerate(cohorts):
        paired = {pair[side].name for pair in pairs}
        if alone := [r.name for r in cohort.recordings if r.name not in paired]:
            yield from wrapped(f"Left out of {cohort.name}, with no partner: {listing(alone)}")
    yield from _table(
        "Wilcoxon's signed-rank test between the conditions",
        ["", *(cohort.name for cohort in cohorts), "n", "p "],
        [
            [
                c.measure,
                *(_cell(s, c.measure) for s in (c.first, c.second)),
                str(c.test.n),
                _p(c.test.p),
            ]
            for c in found
        ],
        f"* p < {LEVEL}, two-sided and not corrected for the {len(found)} measures. Fewer than "
        f"{FEWEST_FOR_WILCOXON} pairs are too few to reach that level, and get no p.",
    )
