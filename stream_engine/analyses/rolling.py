"""Rolling coherence for all samples, inspiration and expiration (Fonseca et al.)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_engine.analyses.chance import ChanceLevels, Fitted, Levels, falls_due
from stream_engine.analyses.common import (
    Doubts,
    exceeding,
    reported,
    without_nan,
)
from stream_engine.analyses.phase_fits import ANY_PHASE, Bands, PhaseFit, fit_phases
from stream_engine.analyses.pooling import is_asymmetric
from stream_engine.analyses.survey import Survey, survey
from stream_engine.analyses.window import CONTEXT, START_UP_S, Window, cut_window
from stream_engine.arrays import Floats
from stream_engine.events import (
    SPECTRUM_POINTS,
    SPECTRUM_STEP_HZ,
    Channel,
    Event,
    PhaseResult,
    Rolling,
    Spectrum,
)
from stream_engine.models.coupling import (
    COHERENCE,
    coupling_spectra,
    lag_table,
)
from stream_engine.series import Series
from stream_engine.settings import MAX_ORDER, Settings
from stream_engine.signals.stage import EXP, GRID_HZ, INS

THIN_ROWS = 1.5  # times the fewest rows allowed; under this, bias is a large part of the value
HISTORY_MARGIN_S = 10.0
END_TOLERANCE_S = 1e-3
BANDS = ("lf", "hf", "breath")
UNDIRECTED = 1 + len(BANDS)  # of a fit's measures: the pole radius and the plain coherences
SPECTRUM_TABLE = lag_table(np.arange(SPECTRUM_POINTS) * SPECTRUM_STEP_HZ / GRID_HZ, MAX_ORDER)


class RollingAnalysis:
    needs: tuple[Channel, ...] = ("ecg", "resp")

    def __init__(self, series: Series, settings: Settings, *, spectra: bool) -> None:
        self.chance = ChanceLevels(settings)
        self._series = series
        self._everything = settings
        self._settings = settings.rolling
        self._survey: Survey | None = None
        self._tested = settings.surrogates > 0
        self._spectra = spectra
        self._bands = Bands(settings.rolling)
        hop_s = float(self._settings.hop_s)
        warmup_s = min(self._settings.warmup_s, self._settings.window_s)
        self._first = math.ceil(warmup_s / hop_s) * hop_s
        self.ready_at = self._first
        """When the first value is expected, at the start or after a long gap."""
        # The first test is set up on a window that is not reported.
        self.due = self._first - hop_s * (self._tested and self.chance.lead_s > 0)

    @property
    def keep_from(self) -> float:
        return self.due - self._settings.window_s - HISTORY_MARGIN_S

    def advance(self, until: float, earlier: Sequence[Event]) -> list[Event]:
        events: list[Event] = []
        hop_s = self._settings.hop_s
        until = min(until, self._series.newest + END_TOLERANCE_S)
        while self.due <= until:
            signal_at = self._series.next_signal(self.due - self._settings.window_s, self.needs)
            if signal_at < self.due:
                events += self._analyse(self.due)
                self.due += hop_s
            else:  # nothing at all arrived for this window: go on where something did
                self.due = (math.floor(min(signal_at, until) / hop_s) + 1) * hop_s
        return events

    def restore(self, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, Rolling):
                self.due = (math.floor(event.t / self._settings.hop_s) + 1) * self._settings.hop_s
                self.ready_at = event.t + self._first - START_UP_S

    def work_ahead(self) -> bool:
        return self.chance.work_ahead()

    def _analyse(self, t: float) -> list[Event]:
        window = cut_window(self._series, t, self._everything)
        if "warming_up" in window.doubts.reasons and window.doubts.withheld:
            self.ready_at = max(window.ready_at, self._first)
        elif t >= self._first:
            self.ready_at = min(self.ready_at, t)
        table, edges = self._bands.table(window.breath_rate), self._bands.edges
        fits = fit_phases(window, self._settings, table, edges)
        solved = [fit for fit in fits if fit.solved]
        found = levels = None
        if solved:
            found = self._surveyed(t, window, fits[0].rows, table)
            fitted = Fitted(t, window, solved, found, table, edges)
            if t < self._first:
                self.chance.prepare(fitted)
            elif self._tested:
                levels = self.chance.levels(fitted)
                window.doubts.add("stale_threshold", caution=self.chance.is_stale(t))
            window.doubts.add("regular_breathing", caution=found.regular)
        if t < self._first:
            self._survey = None  # so that no value depends on whether there are tests
            return []
        every, ins, exp = [self._phase_result(fit, window, levels) for fit in fits]
        context: dict[str, Any] = dict(zip(CONTEXT, reported(window.context), strict=True))
        row = Rolling(
            t,
            window.length_s,
            self._settings.estimator,
            every,
            ins,
            exp,
            **context,
            **_difference(ins, exp, levels),
            **_asymmetry(window, found),
            **_resolved(found, levels),
        )
        return [row, *(_spectrum(t, fit) for fit in solved if self._spectra)]

    def _surveyed(self, t: float, window: Window, rows: int, table: Floats) -> Survey:
        last = self._survey
        if (
            last is None
            or falls_due(last.t, t, self._settings.refresh_s)
            or not last.describes(rows, window.breath_rate)
        ):
            last = self._survey = survey(t, window, rows, table, self._bands.edges)
        return last

    def _phase_result(self, fit: PhaseFit, window: Window, levels: Levels | None) -> PhaseResult:
        settings, phased = self._settings, fit.phase != ANY_PHASE
        doubts = window.phase_doubts if phased else Doubts(window.doubts)
        if not doubts.withheld:
            thin = fit.rows < THIN_ROWS * settings.min_rows
            doubts.add("too_few_rows", caution=thin, withhold=not len(fit.measures))
            doubts.add("reduced_order", caution=settings.order not in ("aic", fit.order))
            doubts.add("crossing_estimator", caution=phased and settings.estimator == "crossing")
        if not fit.solved:
            doubts.add("singular_fit", withhold=not doubts.withheld)
            return PhaseResult(doubts.status, doubts.reasons, fit.rows)
        values: list[Any] = without_nan(fit.measures)
        if window.timing.withheld:
            values[UNDIRECTED:] = [None] * (len(values) - UNDIRECTED)
        if levels is not None:
            thresholds = [
                None if value is None else level
                for value, level in zip(
                    values[1:], levels.phases[fit.phase].thresholds, strict=False
                )
            ]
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
    names = ["ins_exp_difference_lf", "ins_exp_difference_hf"]
    return _with_tests(names, reported(corrected), levels.difference_thresholds)


def _asymmetry(window: Window, found: Survey | None) -> dict[str, Any]:
    doubts = window.phase_doubts
    if not doubts.withheld:
        doubts.add("too_few_rows", withhold=found is None)
        doubts = doubts.joined(found.asymmetry_doubts) if found else doubts
    fields: dict[str, Any] = {
        "asymmetry_status": doubts.status,
        "asymmetry_reasons": doubts.reasons,
    }
    if found and not doubts.withheld:
        value, se = reported(found.asymmetry)
        fields.update(
            asymmetry=value, asymmetry_se=se, asymmetry_significant=is_asymmetric(value, se)
        )
    return fields


def _resolved(found: Survey | None, levels: Levels | None) -> dict[str, Any]:
    if found is None or not found.resolved.solved:
        return {}
    names = [f"resolved_coherence_{band}" for band in BANDS]
    values = without_nan(found.resolved.measures[1:UNDIRECTED])
    return _with_tests(names, values, levels.resolved_thresholds if levels else None)


def _spectrum(t: float, fit: PhaseFit) -> Spectrum:
    coherence = coupling_spectra(fit.coefficients, fit.residuals, SPECTRUM_TABLE)[COHERENCE]
    source: Any = {INS: "ins", EXP: "exp"}.get(fit.phase, "all")
    return Spectrum(t, source, tuple(coherence.round(3).tolist()))
