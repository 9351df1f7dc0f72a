"""Rolling coherence for all samples, inspiration and expiration (Fonseca et al.)."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from stream_engine.analyses.chance import ChanceLevels, Levels
from stream_engine.analyses.common import (
    Doubts,
    exceeding,
    reported,
    without_nan,
)
from stream_engine.analyses.phase_fits import ANY_PHASE, FITTED_PHASES, Bands, PhaseFit, fit_phase
from stream_engine.analyses.window import START_UP_S, Window, cut_window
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
from stream_engine.signals.stage import EXP, GRID_HZ, INS, MAX_LAG_S

Wide = TypeVar("Wide", Rolling, PhaseResult)

THIN_ROWS = 1.5  # times the fewest rows allowed; under this, bias is a large part of the value
HISTORY_MARGIN_S = 10.0
END_TOLERANCE_S = 1e-3
SPECTRUM_TABLE = lag_table(np.arange(SPECTRUM_POINTS) * SPECTRUM_STEP_HZ / GRID_HZ, MAX_ORDER)


class RollingAnalysis:
    needs: tuple[Channel, ...] = ("ecg", "resp")

    def __init__(self, series: Series, settings: Settings, *, spectra: bool) -> None:
        self.chance = ChanceLevels(settings)
        self._series = series
        self._settings = settings.rolling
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
        window = cut_window(self._series, t, self._settings)
        if "warming_up" in window.doubts.reasons and window.doubts.withheld:
            self.ready_at = max(window.ready_at, self._first)
        table, edges = self._bands.table(window.breath_rate), self._bands.edges
        fits = [
            fit_phase(window.signals, phase, self._settings, table, edges, window.doubts.withheld)
            for phase in FITTED_PHASES
        ]
        solved = [fit for fit in fits if fit.solved]
        if t < self._first:
            self.chance.prepare(t, window, solved, table, edges)
            return []
        levels = None
        if self._tested and solved:
            levels = self.chance.levels(t, window, solved, table, edges)
            window.doubts.add("stale_threshold", caution=self.chance.is_stale(t))
        every, ins, exp = [self._phase_result(t, fit, window, levels) for fit in fits]
        rest: list[Any] = reported(window.context) + _difference(ins, exp, levels)
        events: list[Event] = [
            _assemble(Rolling, t, window.length_s, self._settings.estimator, every, ins, exp, *rest)
        ]
        if self._spectra:
            events += (_spectrum(t, fit) for fit in solved)
        return events

    def _phase_result(
        self, t: float, fit: PhaseFit, window: Window, levels: Levels | None
    ) -> PhaseResult:
        doubts = Doubts(window.doubts)
        if not doubts.withheld:
            thin = fit.rows < THIN_ROWS * self._settings.min_rows
            doubts.add("too_few_rows", caution=thin, withhold=not len(fit.measures))
            if t > self._series.sensor_doubted_t + MAX_LAG_S:
                doubts.add("sensor_doubt", caution=fit.phase != ANY_PHASE)
        if not fit.solved:
            doubts.add("singular_fit", withhold=not doubts.withheld)
            return _assemble(PhaseResult, doubts.status, doubts.reasons, fit.rows)
        values: list[Any] = without_nan(fit.measures)
        if levels is not None:
            thresholds = levels.phases[fit.phase].thresholds
            values += thresholds + exceeding(values[1:], thresholds)
        return _assemble(PhaseResult, doubts.status, doubts.reasons, fit.rows, fit.order, *values)


def _assemble(kind: type[Wide], *values: Any) -> Wide:
    """`kind(*values)`, several times sooner: a frozen class sets each of its fields by a call."""
    event = object.__new__(kind)
    event.__dict__.update(zip(kind.__match_args__, values, strict=False))
    return event


def _difference(ins: PhaseResult, exp: PhaseResult, levels: Levels | None) -> list[Any]:
    """The last six fields of `Rolling`, or none if they cannot be had."""
    if levels is None or "withheld" in (ins.status, exp.status):
        return []
    raw = np.array([[p.coherence_lf, p.coherence_hf] for p in (ins, exp)], dtype=float)
    corrected = (raw[0] - levels.phases[INS].mean) - (raw[1] - levels.phases[EXP].mean)
    thresholds = levels.difference_thresholds
    return [*reported(corrected), *thresholds, *exceeding(reported(abs(corrected)), thresholds)]


def _spectrum(t: float, fit: PhaseFit) -> Spectrum:
    coherence = coupling_spectra(fit.coefficients, fit.residuals, SPECTRUM_TABLE)[COHERENCE]
    source: Any = {INS: "ins", EXP: "exp"}.get(fit.phase, "all")
    return Spectrum(t, source, tuple(coherence.round(3).tolist()))
