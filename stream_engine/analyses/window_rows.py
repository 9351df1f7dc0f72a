"""Fitted and tested windows as a table of `Rolling`, each value with its verdict."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stream_engine.analyses.chance import UNTESTED, Levels
from stream_engine.analyses.common import Doubts, rounded
from stream_engine.analyses.phase_fits import BANDS, MEASURED, Fits
from stream_engine.analyses.pooling import is_asymmetric
from stream_engine.analyses.screening import Outline
from stream_engine.analyses.survey import UNRESOLVED, Survey
from stream_engine.arrays import Flags, Floats, Ints
from stream_engine.events import Rolling
from stream_engine.jit import kernel, subkernel
from stream_engine.models.coupling import BACKWARD, COHERENCE, COHERENCES
from stream_engine.settings import RollingSettings
from stream_engine.table import Table, places_of

THIN_ROWS = 1.5  # times the fewest rows allowed; under this, bias is a large part of the value
PHASES = ("all", "ins", "exp")
_PLACES = places_of(Rolling)
_PHASES = tuple(_PLACES[f"{phase}_rows"] for phase in PHASES)
_CONTEXT = _PLACES["heart_rate"]
_DIFFERENCE, _RESOLVED = _PLACES["ins_exp_difference_lf"], _PLACES["resolved_coherence_lf"]
_VERDICTS = [
    _PLACES[name]
    for name in (
        *("asymmetry", "asymmetry_se", "asymmetry_significant", "estimator"),
        *(f"{part}_{name}" for part in (*PHASES, "asymmetry") for name in ("status", "reasons")),
        "condition",
    )
]


class Row(NamedTuple):
    """What is known of a window beside its fits and its levels."""

    outline: Outline
    survey: Survey | None
    condition: str | None


def window_rows(
    settings: RollingSettings, rows: Sequence[Row], fits: Fits, levels: Sequence[Levels | None]
) -> Table:
    values = np.full((len(rows), len(_PLACES)), np.nan)
    outlines = [row.outline for row in rows]
    values[:, :2] = [(outline.t, outline.length_s) for outline in outlines]
    _fill_numbers(
        values,
        np.array([outline.context for outline in outlines]),
        np.array([outline.timing.withheld for outline in outlines]),
        np.array([row.survey.resolved if row.survey else UNRESOLVED for row in rows]),
        (fits.rows, fits.orders, fits.solved, fits.pole_radii, fits.means),
        tuple(map(np.array, zip(*(level or UNTESTED for level in levels), strict=True))),
    )
    thin = fits.rows < THIN_ROWS * settings.min_rows
    states = np.array([fits.orders, thin, fits.tried, fits.solved]).transpose(1, 2, 0).tolist()
    words: dict[str, int] = {}
    first = 0
    for _, alike in groupby(zip(rows, states, strict=True), _grounds):
        (row, state), *others = alike
        asymmetry, texts = _verdicts(settings, row, state)
        codes = [None if text is None else words.setdefault(text, len(words)) for text in texts]
        values[first : (first := first + 1 + len(others)), _VERDICTS] = [*asymmetry, *codes]
    return Table(Rolling, values, list(words))


@kernel
def _fill_numbers(
    values: Floats,
    context: Floats,
    blurred: Flags,
    resolved: Floats,
    fits: tuple[Ints, Ints, Flags, Floats, Floats],
    levels: tuple[Floats, ...],
) -> None:
    """Each group of columns is filled in the order of its fields. A window whose timing is
    `blurred` has the plain coherences only."""
    (rows, orders, solved, radii, means), tests = fits, Levels(*levels)
    for w, cells in enumerate(values):
        for i in range(context.shape[1]):
            cells[_CONTEXT + i] = rounded(context[w, i])
        for k, first in enumerate(_PHASES):
            cells[first] = rows[w, k]
            if solved[w, k]:
                cells[first + 1], cells[first + 2] = orders[w, k], radii[w, k]
                measures = means[w, k, : 1 if blurred[w] else MEASURED]
                _fill_phase(cells[first + 3 :], measures, tests.phases[w, k], tests.tested[w, k])
        for band in range(BANDS - 1):
            ins = means[w, 1, COHERENCE, band] - tests.means[w, 1, band]
            exp = means[w, 2, COHERENCE, band] - tests.means[w, 2, band]
            cells[_DIFFERENCE + band] = rounded(ins - exp)
            _test(cells[_DIFFERENCE + band :], BANDS - 1, BANDS - 1, tests.difference[w, band])
        for band in range(BANDS):
            cells[_RESOLVED + band] = resolved[w, band]
            _test(cells[_RESOLVED + band :], BANDS, BANDS, tests.resolved[w, band])


@subkernel
def _fill_phase(cells: Floats, measures: Floats, levels: Floats, tested: Floats) -> None:
    """Most of `rr_to_resp` is an echo of the forward arm, and so is its level. As the window slides
    the two rise together, so a value above the tested one raises the level in proportion."""
    for measure in range(len(measures)):
        for band in range(BANDS):
            cells[measure * BANDS + band] = value = measures[measure, band]
            if measure < COHERENCES:
                level = levels[measure, band]
                if measure == BACKWARD and value > tested[band]:
                    raised = level * value / tested[band]
                    level = 1.0 if raised > 1 else rounded(raised)
                _test(cells[measure * BANDS + band :], MEASURED * BANDS, COHERENCES * BANDS, level)


@subkernel
def _test(cells: Floats, to_threshold: int, to_verdict: int, level: float) -> None:
    """Give the first cell its threshold, so many further on, and beyond that its verdict."""
    if not np.isnan(cells[0] + level):
        cells[to_threshold], cells[to_threshold + to_verdict] = level, abs(cells[0]) > level


def _grounds(window: tuple[Row, list[list[int]]]) -> tuple[object, ...]:
    """All that `_verdicts` goes by. It seldom changes from one window to the next."""
    (outline, survey, condition), states = window
    return outline.doubts, outline.timing, outline.polarity_doubted, survey, condition, states


def _verdicts(
    settings: RollingSettings, row: Row, states: list[list[int]]
) -> tuple[tuple[float | None, ...], list[str | None]]:
    """The numbers and the texts of the `_VERDICTS`."""
    outline, survey, condition = row
    phased = outline.phase_doubts
    texts: list[str | None] = [settings.estimator]
    for k, (order, thin, tried, solved) in enumerate(states):
        doubts = Doubts(phased if k else outline.doubts)
        if not doubts.withheld:
            doubts.add("too_few_rows", caution=bool(thin), withhold=not tried)
            doubts.add("reduced_order", caution=settings.order not in ("aic", order))
            doubts.add("crossing_estimator", caution=k > 0 and settings.estimator == "crossing")
            doubts.add("singular_fit", withhold=tried > solved)
        texts += doubts.status, doubts.reasons
    doubts = phased
    if not phased.withheld:
        doubts = phased.joined(survey.asymmetry_doubts) if survey else phased
        doubts.add("too_few_rows", withhold=survey is None)
    value, se = survey.asymmetry if survey and not doubts.withheld else (None, None)
    return (value, se, is_asymmetric(value, se)), [*texts, doubts.status, doubts.reasons, condition]
