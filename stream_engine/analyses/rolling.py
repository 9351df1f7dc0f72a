"""Rolling coherence for all samples, inspiration and expiration (Fonseca et al.)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_engine.analyses.chance import ChanceLevels, Fitted, falls_due
from stream_engine.analyses.phase_fits import Bands, PhaseFit, fit_phases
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

HISTORY_MARGIN_S = 10.0
END_TOLERANCE_S = 1e-3
SPECTRUM_TABLE = lag_table(np.arange(SPECTRUM_POINTS) * SPECTRUM_STEP_HZ / GRID_HZ, MAX_ORDER)


class RollingAnalysis:
    needs: tuple[Channel, ...] = ("ecg", "resp")

    def __init__(self, series: Series, settings: Settings, *, spectra: bool) -> None:
        self.chance = ChanceLevels(settings)
        self.timetable = Timetable(settings.conditions)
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
        if t < self._first:
            self._survey = None  # so that no value depends on whether there are tests
            return []
        row = Rolling(
            t=t,
            condition=self.timetable.condition_of(t - window.length_s, t),
            **row_fields(self._settings, window, fits, found, levels),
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


def _spectrum(t: float, fit: PhaseFit) -> Spectrum:
    coherence = coupling_spectra(fit.coefficients, fit.residuals, SPECTRUM_TABLE)[COHERENCE]
    source: Any = {INS: "ins", EXP: "exp"}.get(fit.phase, "all")
    return Spectrum(t, source, tuple(coherence.round(3).tolist()))
