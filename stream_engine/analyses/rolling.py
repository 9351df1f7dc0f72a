"""Rolling coherence for all samples, inspiration and expiration (Fonseca et al.)."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stream_engine.analyses.chance import Fitted
from stream_engine.analyses.later import NO_WORKERS, Later, Workers
from stream_engine.analyses.phase_fits import Fits, Fitter, PhaseFit
from stream_engine.analyses.renewal import Basis, ChanceLevels, Test, falls_due
from stream_engine.analyses.screening import STALE_S, START_UP_S, Demands, Outline
from stream_engine.analyses.survey import Survey, survey
from stream_engine.analyses.window import Window, cut_windows
from stream_engine.analyses.window_rows import Row, window_rows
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
BATCH_S = 64 * 300.0  # the lengths of the windows cut in one call, which then stay in the cache
SPECTRUM_TABLE = lag_table(np.arange(SPECTRUM_POINTS) * SPECTRUM_STEP_HZ / GRID_HZ, MAX_ORDER)


class _Measured(NamedTuple):
    """Windows that lack only the outcomes of their tests."""

    rows: list[Row]
    fits: Fits
    tests: list[Test | None]

    @property
    def t(self) -> float:
        return self.rows[0].outline.t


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
        self._fitter = Fitter(settings.rolling)
        hop_s = float(self._settings.hop_s)
        warmup_s = min(self._settings.warmup_s, self._settings.window_s)
        self._demands = Demands(self._settings.window_s, warmup_s, STALE_S)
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

    def advance(self, until: float, earlier: Sequence[Result]) -> list[Result]:
        results: list[Result] = []
        hop_s = self._settings.hop_s
        end = min(until, self._series.newest + END_TOLERANCE_S)
        while self._next_t <= end:
            if ends := self._next_ends(end):
                self._measure(ends)
                results += self._release(ends[-1])
                self._next_t = ends[-1] + hop_s
            else:  # nothing at all arrived for this window: go on where something did
                signal_at = self._signal_for(self._next_t)
                self._next_t = (math.floor(min(signal_at, end) / hop_s) + 1) * hop_s
        return results + self._release(until)

    def restore(self, events: Sequence[Event]) -> None:
        hop_s = self._settings.hop_s
        for event in events:
            if isinstance(event, Rolling):
                self._next_t = (math.floor(event.t / hop_s) + 1) * hop_s
                self.ready_at = event.t + self._first - START_UP_S

    def work_ahead(self) -> bool:
        return self.chance.work_ahead()

    def _signal_for(self, t: float) -> float:
        return self._series.next_signal(t - self._settings.window_s, self.needs)

    def _next_ends(self, until: float) -> list[float]:
        """Of the next windows that have some signal, as many as can be cut together."""
        window_s, hop_s, t = self._settings.window_s, self._settings.hop_s, self._next_t
        most = max(1, BATCH_S // max(window_s, hop_s)) if t >= window_s else 1
        ends: list[float] = []
        while len(ends) < most and t <= until and self._signal_for(t) < t:
            ends.append(t)
            t += hop_s
        return ends

    def _measure(self, ends: list[float]) -> None:
        length_s = min(ends[0], float(self._settings.window_s))
        windows = cut_windows(self._series, ends, length_s, self._everything, self._demands)
        fits = self._fitter.fit_phases(windows.outlines, windows.signals)
        measured = _Measured([], fits, [])
        counts = zip(fits.orders.tolist(), fits.rows.tolist(), fits.solved.tolist(), strict=True)
        for index, (orders, rows, solved) in enumerate(counts):
            outline = windows.outlines[index]
            self._follow_warm_up(outline)
            found = test = None
            if any(solved):
                window = Later(partial(windows.__getitem__, index))
                found = self._surveyed(outline, rows[0], window)
                if self._tested:
                    basis = Basis.of(outline, found.regular, orders, rows, solved)
                    test = self._test(outline, basis, partial(self._fitted, window, fits, index))
                outline.doubts.add("regular_breathing", caution=found.regular)
            condition = self.timetable.condition_of(outline.t - length_s, outline.t)
            measured.rows.append(Row(outline, found, condition))
            measured.tests.append(test)
        if measured.t < self._first:
            self._survey = None  # so that no value depends on whether there are tests
        else:
            self._held.append(measured)

    def _follow_warm_up(self, outline: Outline) -> None:
        if "warming_up" in outline.doubts.reasons and outline.doubts.withheld:
            self.ready_at = max(outline.ready_at, self._first)
        elif outline.t >= self._first:
            self.ready_at = min(self.ready_at, outline.t)

    def _surveyed(self, outline: Outline, rows: int, window: Later[Window]) -> Survey:
        last = self._survey
        if (
            last is None
            or falls_due(last.t, outline.t, self._settings.refresh_s)
            or not last.describes(rows, outline.breath_rate)
        ):
            last = self._survey = survey(window.result(), rows, self._fitter)
        return last

    def _test(self, outline: Outline, basis: Basis, fitted: Callable[[], Fitted]) -> Test | None:
        if outline.t < self._first:
            self.chance.prepare(basis, fitted())
            return None
        test = self.chance.test_for(basis, fitted)
        outline.doubts.add("stale_threshold", caution=self.chance.is_stale(test, outline.t))
        return test

    def _fitted(self, window: Later[Window], fits: Fits, index: int) -> Fitted:
        assert self._survey is not None
        return Fitted(window.result(), fits.of(index), self._survey, self._fitter)

    def _release(self, until: float) -> list[Result]:
        results: list[Result] = []
        while self._held and self._held[0].t + self._hold_s <= until:
            rows, fits, tests = self._held.popleft()
            levels = [test.levels.result() if test else None for test in tests]
            results.append(window_rows(self._settings, rows, fits, levels))
            for index, row in enumerate(rows if self._spectra else ()):
                results += (_spectrum(row.outline.t, fit) for fit in fits.of(index))
        return results


def _spectrum(t: float, fit: PhaseFit) -> Spectrum:
    coherence = coupling_spectra(fit.coefficients, fit.residuals, SPECTRUM_TABLE, 1)[COHERENCE]
    source: Any = {INS: "ins", EXP: "exp"}.get(fit.phase, "all")
    return Spectrum(t, source, tuple(coherence.round(3).tolist()))
