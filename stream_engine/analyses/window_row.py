"""A fitted and tested window as the fields of its row, each value with its verdict."""

from typing import Any

import numpy as np

from stream_engine.analyses.chance import Levels
from stream_engine.analyses.common import Doubts, exceeding, reported, without_nan
from stream_engine.analyses.phase_fits import ANY_PHASE, PhaseFit
from stream_engine.analyses.pooling import is_asymmetric
from stream_engine.analyses.survey import Survey
from stream_engine.analyses.window import CONTEXT, Window
from stream_engine.events import PhaseResult
from stream_engine.settings import RollingSettings
from stream_engine.signals.stage import EXP, INS

THIN_ROWS = 1.5  # times the fewest rows allowed; under this, bias is a large part of the value
BANDS = ("lf", "hf", "breath")
UNDIRECTED = 1 + len(BANDS)  # of a fit's measures: the pole radius and the plain coherences
_RESOLVED = [f"resolved_coherence_{band}" for band in BANDS]
_DIFFERENCES = ["ins_exp_difference_lf", "ins_exp_difference_hf"]


def row_fields(
    settings: RollingSettings,
    window: Window,
    fits: list[PhaseFit],
    survey: Survey | None,
    levels: Levels | None,
) -> dict[str, Any]:
    """The fields of `Rolling` but for its time and condition."""
    window.doubts.add("regular_breathing", caution=survey is not None and survey.regular)
    phased = window.phase_doubts
    every, ins, exp = (
        _phase_result(
            settings, fit, window, levels, phased if fit.phase != ANY_PHASE else window.doubts
        )
        for fit in fits
    )
    return {
        "window_s": window.length_s,
        "estimator": settings.estimator,
        "all": every,
        "ins": ins,
        "exp": exp,
        **dict(zip(CONTEXT, reported(window.context), strict=True)),
        **_difference(ins, exp, levels),
        **_asymmetry(phased, survey),
        **_resolved(survey, levels),
    }


def _phase_result(
    settings: RollingSettings, fit: PhaseFit, window: Window, levels: Levels | None, known: Doubts
) -> PhaseResult:
    doubts = Doubts(known)
    if not doubts.withheld:
        thin = fit.rows < THIN_ROWS * settings.min_rows
        doubts.add("too_few_rows", caution=thin, withhold=not len(fit.measures))
        doubts.add("reduced_order", caution=settings.order not in ("aic", fit.order))
        crossing = fit.phase != ANY_PHASE and settings.estimator == "crossing"
        doubts.add("crossing_estimator", caution=crossing)
    if not fit.solved:
        doubts.add("singular_fit", withhold=not doubts.withheld)
        return PhaseResult(doubts.status, doubts.reasons, fit.rows)
    values: list[Any] = without_nan(fit.measures)
    if window.timing.withheld:
        values[UNDIRECTED:] = [None] * (len(values) - UNDIRECTED)
    if levels is not None:
        thresholds = levels.phases[fit.phase].thresholds_for(values[1:])
        values += thresholds + exceeding(values[1:], thresholds)
    return PhaseResult(doubts.status, doubts.reasons, fit.rows, fit.order, *values)


def _with_tests(
    names: list[str], values: list[float | None], levels: list[float | None] | None
) -> dict[str, Any]:
    """Values under their names, with their thresholds and whether their size passes those."""
    fields: dict[str, Any] = dict(zip(names, values, strict=True))
    for name, value, level in zip(names, values, levels or (), strict=False):
        if value is not None and level is not None:
            fields[f"{name}_threshold"], fields[f"{name}_significant"] = level, abs(value) > level
    return fields


def _difference(ins: PhaseResult, exp: PhaseResult, levels: Levels | None) -> dict[str, Any]:
    if levels is None or "withheld" in (ins.status, exp.status):
        return {}
    raw = np.array([[p.coherence_lf, p.coherence_hf] for p in (ins, exp)], dtype=float)
    corrected = (raw[0] - levels.phases[INS].mean) - (raw[1] - levels.phases[EXP].mean)
    return _with_tests(_DIFFERENCES, reported(corrected), levels.difference_thresholds)


def _asymmetry(known: Doubts, survey: Survey | None) -> dict[str, Any]:
    doubts = known.joined(survey.asymmetry_doubts) if survey else Doubts(known)
    doubts.add("too_few_rows", withhold=survey is None and not doubts.withheld)
    if known.withheld:
        doubts = known
    value, se = survey.asymmetry if survey and not doubts.withheld else (None, None)
    return {
        "asymmetry": value,
        "asymmetry_se": se,
        "asymmetry_significant": is_asymmetric(value, se),
        "asymmetry_status": doubts.status,
        "asymmetry_reasons": doubts.reasons,
    }


def _resolved(survey: Survey | None, levels: Levels | None) -> dict[str, Any]:
    if survey is None or not survey.resolved.solved:
        return {}
    values = without_nan(survey.resolved.measures[1:UNDIRECTED])
    return _with_tests(_RESOLVED, values, levels.resolved_thresholds if levels else None)
