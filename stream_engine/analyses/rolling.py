"""Rolling coherence for all samples, inspiration and expiration (Fonseca et al.)."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_engine.analyses.chance import Fitted
from stream_engine.analyses.later import NO_WORKERS, Workers
from stream_engine.analyses.phase_fits import Bands, PhaseFit, fit_phases
from stream_engine.analyses.renewal import ChanceLevels, Test, falls_due
from stream_engine.analyses.survey import Survey, survey
from stream_engine.analyses.window import START_UP_S, Window, cut_window
from stream_engine.analyses.window_row import row_fields
from stream_engine.arrays import Floats
from stream_engine.events import (
    SPECTRUM_POINTS,
    SPECTRUM_STEP_HZ,
    Channel,
    Event,
    Rolling,
    Spectrum,
)
from stream_engine.marks import Timetable
from stream_engine.models.coupling import (
    COHERENCE,
    coupling_spectra,
    lag_table,
)
from stream_engine.series import Series
from stream_engine.settings import MAX_ORDER, Settings
from stream_engine.signals.stage import EXP, GRID_HZ, INS
from stream_engine.table import Result

HISTORY_MARGIN_S = 10.0
END_TOLERANCE_S = 1e-3
SPECTRUM_TABLE = lag_table(np.arange(SPECTRUM_POINTS) * SPECTRUM_STEP_HZ / GRID_HZ, MAX_ORDER)


class _Measured(NamedTuple):
    """A window that lacks only the outcome of its test."""

    t: float
    condition: str | None
    window: Window
    fits: list[PhaseFit]
    survey: Survey | None
    test: Test | None


class RollingAnalysis:
    needs: tuple[Channel, ...] = ("ecg", "resp")

    def __init__(
        self, series: Series, settings: Settings, workers: Workers = NO_WORKERS, *, spectra: bool
    ) -> None:
        self.chance = ChanceLevels(settings, workers.executor)
        self.timetable = Timetable(settings.conditions)
        self._series = series
        self._everything = settings
        self._settings = settings.rolling
        self._survey: Survey | None = None
        self._tested = settings.surrogates > 0
        self._spectra = spectra
        self._hold_s = workers.hold_s
        self._held: deque[_Measured] = deque()
        self._bands = Bands(settings.rolling)
        hop_s = float(self._settings.hop_s)
        warmup_s = min(self._settings.warmup_s, self._settings.window_s)
        self._first = math.ceil(warmup_s / hop_s) * hop_s
        self.ready_at = self._first
        """When the first value is expected, at the start or after a long gap."""
        # The first test is set up on a window that is not reported.
        self._next_t = self._first - hop_s * (self._tested and self.chance.lead_s > 0)

    @property
    def due(self) -> float:
        return min(self._next_t, self._held[0].t + self._hold_s) if self._held else self._next_t

    @property
    def keep_from(self) -> float:
        return self._next_t - self._settings.window_s - HISTORY_MARGIN_S

    def advance(self, until: float, earlier: Sequence[Result]) -> list[Event]:
        events: list[Event] = []
        hop_s = self._settings.hop_s
        end = min(until, self._series.newest + END_TOLERANCE_S)
        while self._next_t <= end:
            signal_at = self._series.next_signal(self._next_t - self._settings.window_s, self.needs)
            if signal_at < self._next_t:
                self._measure(self._next_t)
                events += self._release(self._next_t)
                self._next_t += hop_s
            else:  # nothing at all arrived for this window: go on where something did
                self._next_t = (math.floor(min(signal_at, end) / hop_s) + 1) * hop_s
        return events + self._release(until)

    def restore(self, events: Sequence[Event]) -> None:
        hop_s = self._settings.hop_s
        for event in events:
            if isinstance(event, Rolling):
                self._next_t = (math.floor(event.t / hop_s) + 1) * hop_s
                self.ready_at = event.t + self._first - START_UP_S

    def work_ahead(self) -> bool:
        return self.chance.work_ahead()

    def _measure(self, t: float) -> None:
        window = cut_window(self._series, t, self._everything)
        if "warming_up" in window.doubts.reasons and window.doubts.withheld:
            self.ready_at = max(window.ready_at, self._first)
        elif t >= self._first:
            self.ready_at = min(self.ready_at, t)
        table, edges = self._bands.table(window.breath_rate), self._bands.edges
        fits = fit_phases(window, self._settings, table, edges)
        solved = [fit for fit in fits if fit.solved]
        found = test = None
        if solved:
            found = self._surveyed(t, window, fits[0].rows, table)
            fitted = Fitted(t, window, solved, found, table, edges)
            if t < self._first:
                self.chance.prepare(fitted)
            elif self._tested:
                test = self.chance.test_for(fitted)
                window.doubts.add("stale_threshold", caution=self.chance.is_stale(test, t))
        if t < self._first:
            self._survey = None  # so that no value depends on whether there are tests
        else:
            condition = self.timetable.condition_of(t - window.length_s, t)
            self._held.append(_Measured(t, condition, window, fits, found, test))

    def _release(self, until: float) -> list[Event]:
        events: list[Event] = []
        while self._held and self._held[0].t + self._hold_s <= until:
            t, condition, window, fits, found, test = self._held.popleft()
            levels = test.levels.result() if test else None
            fields = row_fields(self._settings, window, fits, found, levels)
            events.append(Rolling(t=t, condition=condition, **fields))
            if self._spectra:
                events += (_spectrum(t, fit) for fit in fits if fit.solved)
        return events

    def _surveyed(self, t: float, window: Window, rows: int, table: Floats) -> Survey:
        last = self._survey
        if (
            last is None
            or falls_due(last.t, t, self._settings.refresh_s)
            or not last.describes(rows, window.breath_rate)
        ):
            last = self._survey = survey(t, window, rows, table, self._bands.edges)
        return last


def _spectrum(t: float, fit: PhaseFit) -> Spectrum:
    coherence = coupling_spectra(fit.coefficients, fit.residuals, SPECTRUM_TABLE)[COHERENCE]
    source: Any = {INS: "ins", EXP: "exp"}.get(fit.phase, "all")
    return Spectrum(t, source, tuple(coherence.round(3).tolist()))
