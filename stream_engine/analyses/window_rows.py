"""Fitted and tested windows as a table of `Rolling`, each value with its verdict."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from stream_engine.analyses.chance import UNTESTED, Levels
from stream_engine.analyses.common import Doubts, round_significant
from stream_engine.analyses.phase_fits import BANDS, Fits
from stream_engine.analyses.pooling import is_asymmetric
from stream_engine.analyses.screening import Outline
from stream_engine.analyses.survey import UNRESOLVED, Survey
from stream_engine.arrays import Floats
from stream_engine.events import Rolling
from stream_engine.models.coupling import BACKWARD, COHERENCE, COHERENCES, FORWARD
from stream_engine.settings import RollingSettings
from stream_engine.table import Table, places_of

THIN_ROWS = 1.5  # times the fewest rows allowed; under this, bias is a large part of the value
PHASES = ("all", "ins", "exp")
_PLACES = places_of(Rolling)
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
    values = np.empty((len(rows), len(_PLACES)))

    def fill(first: str, cells: Any) -> None:
        """The columns from the one that is named."""
        block = np.asarray(cells, float)
        values[:, _PLACES[first] : _PLACES[first] + block.shape[1]] = block

    tests = Levels(*map(np.array, zip(*(level or UNTESTED for level in levels), strict=True)))
    means = fits.means.copy()
    means[[row.outline.timing.withheld for row in rows], :, FORWARD:] = np.nan
    coherences = means[:, :, :COHERENCES]
    tested = _with_tests(coherences, _following(coherences, tests), 2)
    heads = np.stack([fits.rows, np.where(fits.solved, fits.orders, np.nan), fits.pole_radii], 2)
    cells = np.concatenate([heads, means.reshape(len(rows), len(PHASES), -1), *tested[1:]], 2)
    for k, phase in enumerate(PHASES):
        fill(f"{phase}_rows", cells[:, k])

    fill("t", [(row.outline.t, row.outline.length_s) for row in rows])
    fill("heart_rate", _rounded(np.array([row.outline.context for row in rows])))
    above_chance = coherences[:, :, COHERENCE, : BANDS - 1] - tests.means
    difference = _rounded(above_chance[:, 1] - above_chance[:, 2])
    fill("ins_exp_difference_lf", np.hstack(_with_tests(difference, tests.difference, 1)))
    resolved = np.array([row.survey.resolved if row.survey else UNRESOLVED for row in rows])
    fill("resolved_coherence_lf", np.hstack(_with_tests(resolved, tests.resolved, 1)))

    thin = fits.rows < THIN_ROWS * settings.min_rows
    states = np.stack([fits.orders, thin, fits.tried, fits.solved], 2).tolist()
    words: dict[str, int] = {}
    verdicts, counts = [], []
    for _, alike in groupby(zip(rows, states, strict=True), _grounds):
        (row, state), *others = alike
        asymmetry, texts = _verdicts(settings, row, state)
        codes = [None if text is None else words.setdefault(text, len(words)) for text in texts]
        verdicts.append([*asymmetry, *codes])
        counts.append(1 + len(others))
    values[:, _VERDICTS] = np.repeat(np.array(verdicts, float), counts, axis=0)
    return Table(Rolling, values, list(words))


def _rounded(values: Floats) -> Floats:
    return round_significant(values.ravel()).reshape(values.shape)


def _with_tests(values: Floats, levels: Floats, kept: int) -> list[Floats]:
    """Values, their thresholds, and whether their size passes those, flat after `kept` axes."""
    levels = np.where(np.isnan(values), np.nan, levels)
    passed = np.where(np.isnan(levels), np.nan, np.abs(values) > levels)
    return [cells.reshape(*values.shape[:kept], -1) for cells in (values, levels, passed)]


def _following(coherences: Floats, tests: Levels) -> Floats:
    """The thresholds of the phases, with those of `rr_to_resp` following its value.

    Most of it is an echo of the forward arm, and so is its level. As the window slides the two rise
    together, so a rise since the test raises the level in proportion.
    """
    now, then, levels = coherences[:, :, BACKWARD], tests.tested, tests.phases.copy()
    level = levels[:, :, BACKWARD]
    with np.errstate(divide="ignore", invalid="ignore"):
        level[:] = np.where(now > then, _rounded(np.minimum(level * now / then, 1)), level)
    return levels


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
