"""The comparison as plain tables, laid out as in the papers."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from stream_adapters.results.reflex import reflex_verdict
from stream_adapters.results.summary import (
    BANDS,
    HOURLY_BANDS,
    PERIODS,
    PHASES,
    figure,
    wrapped,
)
from stream_adapters.views.compare.cohort import (
    BAROREFLEX,
    CONTEXT,
    FONSECA,
    GRANGER,
    GRANGER_BANDS,
    Cohort,
    listing,
)
from stream_adapters.views.compare.contrast_text import main_lines, other_lines, within_lines
from stream_adapters.views.compare.design import Comparison
from stream_adapters.views.compare.layout import p_cell, shift_cell, spread_cell, table
from stream_adapters.views.compare.statistics import (
    FEWEST_FOR_FRIEDMAN,
    FEWEST_FOR_WILCOXON,
    LEVEL,
    wilcoxon_beyond,
)
from stream_adapters.views.direction import tests_direction
from stream_engine.analyses.pooling import MODEL_ERROR

ROUGH_FRIEDMAN_BELOW = 10  # cases, under which textbooks turn from chi-square to exact tables


def comparison_text(comparison: Comparison) -> str:
    """The cautions and the main measures come first, and the long tables after them."""
    parts = [[line for words in comparison.cautions for line in wrapped(f"Caution: {words}")]]
    parts.append(list(main_lines(comparison.sides, comparison.contrasts)))
    parts += [list(_cohort_lines(cohort, (_reflex, within_lines))) for cohort in comparison.found]
    parts += [list(_cohort_lines(cohort, PARTS)) for cohort in comparison.groups]
    parts.append(list(other_lines(comparison.sides, comparison.contrasts))[1:])
    return "\n\n".join("\n".join(part) for part in parts if part)


def _cohort_lines(cohort: Cohort, parts: Sequence[Callable[[Cohort], list[str]]]) -> Iterator[str]:
    count = len(cohort.recordings)
    yield from wrapped(
        f"{cohort.name}: {count} recording{'s' * (count != 1)} from "
        f"{listing(list(map(str, cohort.paths)), most=3)}. Each counts once, by its own mean. "
        "Cells are mean (SD)."
    )
    for reason in cohort.left_out:
        yield from wrapped(f"Left out: {reason}")
    yield from _missing(cohort)
    if mix := cohort.mixed_orders():
        yield from wrapped(
            f"Caution: Mixed orders of the rolling model: {mix}. Means of ALL, INS and EXP mix "
            "values that cannot be compared: analyse all with the lowest, by --order."
        )
    for part in parts:
        yield from part(cohort)


def _cells(cohort: Cohort, measures: Sequence[str]) -> list[str]:
    """Each measure's cell, then their number of recordings: once, if it is the same for all."""
    spreads = [cohort.spread(measure) for measure in measures]
    counts = [str(spread.n) for spread in spreads]
    return [
        *map(spread_cell, spreads, measures),
        counts[0] if len(set(counts)) == 1 else "/".join(counts),
    ]


def _rows(cohort: Cohort, measures: dict[str, list[str]]) -> list[list[str]]:
    rows = [[name, *_cells(cohort, columns)] for name, columns in measures.items()]
    return [row for row in rows if row[-1] != "0"]


def _missing(cohort: Cohort) -> Iterator[str]:
    names = defaultdict(list)
    for recording in cohort.recordings:
        if lacking := recording.lacking:
            names["/".join(lacking).upper(), next(iter(lacking.values()))].append(recording.name)
    for (phases, why), those in names.items():
        yield from wrapped(f"No {phases} value in {len(those)} ({why}): {listing(those)}")


def _fonseca(cohort: Cohort) -> list[str]:
    chance = [f"coherence_{band}_threshold" for band in BANDS]
    measures = {name: [f"{phase}_{name}" for phase in PHASES] for name in [*FONSECA, *chance]}
    return table(
        "Coherence, causal coherence and gain by phase (Fonseca)",
        ["", "ALL", "INS", "EXP", "n"],
        _rows(cohort, measures),
        "Gains are in the sensor's unit: their means need sensors calibrated alike.",
    )


def _friedman(cohort: Cohort) -> list[str]:
    tests = cohort.friedman()
    n = max(test.n for test, _ in tests.values())
    if n < FEWEST_FOR_FRIEDMAN:
        needs = f"needs {FEWEST_FOR_FRIEDMAN} recordings with ALL, INS and EXP, and has {n}"
        return ["", *wrapped(f"Too few recordings for Friedman's test: it {needs}.")]
    rows = [
        [
            *(measure, str(test.n), figure(test.kendall_w), p_cell(test.p, starred=False)),
            p_cell(p_holm),
            *(p_cell(p, starred=False) for p in test.pairs),
        ]
        for measure, (test, p_holm) in tests.items()
        if test.p is not None
    ]
    return table(
        "Friedman's test of ALL, INS and EXP, with Tukey's post-hoc test on the ranks",
        ["", "n", "W", "p", "Holm ", "ALL-INS", "ALL-EXP", "INS-EXP"],
        rows,
        f"W is Kendall's agreement of the recordings, 0 to 1. * p < {LEVEL} after Holm's "
        f"correction for these {len(rows)} tests. These measures differ by phase even where the "
        "heart's response is constant, so they say nothing about the reflex."
        + " With so few recordings, p is a rough approximation."
        * (n < ROUGH_FRIEDMAN_BELOW),
    )


def _difference(cohort: Cohort) -> list[str]:
    rows = []
    for band in BANDS:
        raw, corrected = f"ins_exp_raw_difference_{band}", f"ins_exp_difference_{band}"
        if cohort.spread(raw).n:
            rows.append([band.upper(), *_cells(cohort, [raw, corrected])])
    return table(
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
            f"{reflex_verdict(test.shift or 0, test.p < LEVEL)}. p is Wilcoxon's test that it lies "
            f"over {MODEL_ERROR} from zero, which the model's own error cannot explain."
        ) + " A sensor's own curvature can." * (test.p < LEVEL)
    row = ["asymmetry", *_cells(cohort, ["asymmetry"]), shift_cell(test), p_cell(test.p)]
    head = ["", "mean (SD)", "n", "centre (95% CI)", "p "]
    return table("The heart's answer to inflow against outflow", head, [row], verdict)


def _resolved(cohort: Cohort) -> list[str]:
    measures = {"ALL": [f"resolved_coherence_{band}" for band in BANDS]}
    return table("Resolved coherence", ["", "LF", "HF", "n"], _rows(cohort, measures))


def _niccolai(cohort: Cohort) -> list[str]:
    measures = {period: [f"{period}_{band}_peak" for band in HOURLY_BANDS] for period in PERIODS}
    head = ["", "VLF", "LF", "HF", "n"]
    return table("Peak coherence by period (Niccolai)", head, _rows(cohort, measures))


def _significant(cohort: Cohort, measure: str) -> str:
    shares = [
        share
        for r in cohort.recordings
        if (share := r.value(f"{measure}_significant_share")) is not None
        and ("rr_to_resp" not in measure or tests_direction(r.header.version))
    ]
    return f"{sum(share > 0.5 for share in shares)} of {len(shares)}" if shares else "-"


def _granger(cohort: Cohort) -> list[str]:
    measures = {name: [f"granger_{name}{band}" for band in GRANGER_BANDS] for name in GRANGER}
    rows = _rows(cohort, measures)
    counts = [[name, *(_significant(cohort, m) for m in measures[name])] for name, *_ in rows]
    head = ["", "whole band", "LF", "HF"]
    return table("Granger causality (Pernice)", [*head, "n"], rows) + table(
        "Recordings in which it is beyond chance in most blocks",
        head,
        [row for row in counts if row[1] != "-"],
    )


def _baroreflex(cohort: Cohort) -> list[str]:
    rows = _rows(cohort, {name: [f"baroreflex_{name}"] for name in BAROREFLEX})
    return table(
        "Baroreflex (Faes), with gains in ms/mmHg",
        ["", "mean (SD)", "n", "beyond chance in most blocks"],
        [[*row, _significant(cohort, f"baroreflex_{row[0]}")] for row in rows],
    )


def _context(cohort: Cohort) -> list[str]:
    rows = _rows(cohort, {name: [name] for name in CONTEXT})
    return table("Rates and variability", ["", "mean (SD)", "n"], rows)


PARTS = (
    _reflex,
    _fonseca,
    _resolved,
    _friedman,
    _difference,
    _niccolai,
    _granger,
    _baroreflex,
    within_lines,
    _context,
)
