"""Chance levels of the rolling coherences.

Fewer rows mean more bias, so each phase gets its own levels. Each question has its own surrogates:

    is the heart coupled to the breath?    RR shifted in time, with the mask left on respiration
      ... to a regular breath?             hearts with their own variation only, since a shifted
                                           copy of a metronome is the same metronome
    does the heart lead the breath?        hearts that answer the real flow and never act on it
    is a regular breath's other band       those too, since they show how much a low order
      coupled?                             spreads there from the breathing peak
    do INS and EXP coherence differ?       the mask shifted against both signals

A test is set up on one window and used from `LEAD_S` later. Meanwhile the service can do
the work at leisure, while the results stay a function of the samples alone. Tests fall on fixed
multiples of the interval, so a monitor that starts afresh soon has the same levels as an old one.
Which test a window gets never depends on a test's outcome, so none has to be waited for to go on.
"""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from stream_engine.analyses.common import reported, rounded
from stream_engine.analyses.later import Later
from stream_engine.analyses.phase_fits import ANY_PHASE, PhaseFit
from stream_engine.analyses.survey import Survey, drifted
from stream_engine.analyses.window import Signals, Window
from stream_engine.arrays import Flags, Floats, Ints
from stream_engine.models.closed_loop import phase_rows
from stream_engine.models.coupling import BACKWARD, COHERENCE
from stream_engine.models.hearts import on_grid, surrogate_intervals
from stream_engine.models.least_squares import whole_rows
from stream_engine.models.response import REACH
from stream_engine.models.surrogates import (
    band_means_of_each,
    circular_shifts,
    shifted_band_means,
    threshold,
)
from stream_engine.settings import Settings
from stream_engine.signals.stage import EXP, GRID_HZ, INS

LEAD_S = 15.0  # lets a busy service spread out the tests of subjects that began together
LEAST_SHIFT_S = 30.0  # beyond the reach of any reflex
ROWS_LOST = 0.25  # bias goes as 1/rows, and after this change the levels renew at once
SPARE_S = 2.0  # a surrogate heart beats this long before and after the window


class Fitted(NamedTuple):
    """A window with everything that was fitted to it."""

    t: float
    window: Window
    fits: list[PhaseFit]
    survey: Survey
    table: Floats
    edges: Ints


@dataclass(frozen=True)
class PhaseLevels:
    thresholds: list[float | None]
    """Of the plain and the two causal coherences, each in every band."""
    mean: Floats
    """Of the coherence in LF and HF."""
    tested: list[float]
    """`rr_to_resp` in the window that the test was made on."""

    def thresholds_for(self, coherences: list[float | None]) -> list[float | None]:
        """Most of `rr_to_resp` is an echo of the forward arm, and so is its level. As the window
        slides the two rise together, so a rise since the test raises the level in proportion."""
        pairs = zip(coherences, self.thresholds, strict=False)
        levels = [None if value is None else level for value, level in pairs]
        for i, then in enumerate(self.tested, BACKWARD * len(self.tested)):
            now, level = coherences[i], levels[i]
            if now is not None and level is not None and now > then:
                levels[i] = rounded(level * now / then) if level * now < then else 1.0
        return levels


@dataclass(frozen=True)
class Levels:
    phases: dict[int, PhaseLevels]
    difference_thresholds: list[float | None]
    resolved_thresholds: list[float | None]


class Test(NamedTuple):
    """Chance levels, and what the window was like that they come from."""

    t: float
    breath_rate: float
    regular: bool
    fits: dict[int, PhaseFit]
    levels: Later[Levels]

    def covers(self, fitted: Fitted) -> bool:
        return all(
            (known := self.fits.get(fit.phase)) is not None
            and known.order == fit.order
            and fit.rows >= (1 - ROWS_LOST) * known.rows
            for fit in fitted.fits
        )

    def describes(self, fitted: Fitted) -> bool:
        return not (
            fitted.survey.regular != self.regular
            or drifted(fitted.window.breath_rate, self.breath_rate)
            or any(drifted(fit.rows, self.fits[fit.phase].rows) for fit in fitted.fits)
        )


def falls_due(then: float, now: float, interval_s: float) -> bool:
    """Whether a multiple of the interval lies after `then` and not after `now`."""
    return now // interval_s > then // interval_s


class ChanceLevels:
    def __init__(self, settings: Settings, executor: Executor | None) -> None:
        self.refresh_factor = 1
        self._settings = settings
        self._executor = executor
        self._test: Test | None = None
        self._next: Test | None = None
        rolling = settings.rolling
        self.lead_s = LEAD_S if rolling.hop_s <= LEAD_S < rolling.refresh_s else 0.0

    def test_for(self, fitted: Fitted) -> Test:
        """The test whose levels hold for this window's fits."""
        t, interval_s = fitted.t, self._settings.rolling.refresh_s * self.refresh_factor
        test, covered = self._test, self._test is not None and self._test.covers(fitted)
        if self._next is not None and (t >= self._next.t + self.lead_s or not covered):
            test, covered, self._next = self._next, self._next.covers(fitted), None
        if test is None or not covered or t - (self._next or test).t >= interval_s + self.lead_s:
            test, self._next = self._set_up(fitted), None
        elif self._is_due(test, fitted, interval_s):
            if self._next is not None and self._next.covers(fitted):
                test = self._next
            newest = self._set_up(fitted)
            test, self._next = (test, newest) if self.lead_s else (newest, None)
        self._test = test
        return test

    def prepare(self, fitted: Fitted) -> None:
        """Set up the first test, on a window that is not reported."""
        self._next = self._set_up(fitted)

    def is_stale(self, test: Test, t: float) -> bool:
        """Whether shedding load has kept the levels past their usual age."""
        rolling = self._settings.rolling
        return t - test.t > rolling.refresh_s + self.lead_s + 2 * rolling.hop_s

    def work_ahead(self) -> bool:
        if self._next is None or self._next.levels.done:
            return False
        self._next.levels.result()
        return True

    def _set_up(self, fitted: Fitted) -> Test:
        levels = Later(partial(chance_levels, self._settings, fitted), self._executor)
        fits = {fit.phase: fit for fit in fitted.fits}
        return Test(fitted.t, fitted.window.breath_rate, fitted.survey.regular, fits, levels)

    def _is_due(self, test: Test, fitted: Fitted, interval_s: float) -> bool:
        newest_t = (self._next or test).t
        if self.refresh_factor > 1:
            return fitted.t - newest_t >= interval_s
        if falls_due(newest_t, fitted.t, interval_s):
            return True
        return self._next is None and not test.describes(fitted)


def chance_levels(settings: Settings, fitted: Fitted) -> Levels:
    _, window, fits, survey, table, edges = fitted
    signals = window.signals
    least = round(LEAST_SHIFT_S * GRID_HZ)
    shifts = circular_shifts(len(signals.flow), least, settings.surrogates, settings.seed)
    shifted = partial(shifted_band_means, signals.flow, signals.rr_ms)
    one_armed = _hearts(settings, window, driven=True)
    unmoved = _hearts(settings, window, driven=False) if survey.regular else None
    bands = enumerate((settings.rolling.lf_hz, settings.rolling.hf_hz)) if survey.regular else ()
    spilled = [band for band, (low, high) in bands if not low <= window.breath_rate / 60 <= high]

    def uncoupled(flow: Floats, order: int, fixed_rows: Flags, rr_rows: Flags) -> Floats:
        if unmoved is not None:
            return band_means_of_each(flow, unmoved, fixed_rows & rr_rows, order, table, edges)
        return shifted_band_means(
            flow, signals.rr_ms, fixed_rows, rr_rows, shifts, True, order, table, edges
        )

    phases, masked = {}, {}
    for fit in fits:
        flow_rows, rr_rows, mask_rows = _row_factors(signals, fit, settings.rolling.estimator)
        chance = uncoupled(signals.flow, fit.order, flow_rows & mask_rows, rr_rows)
        mean = chance[:, COHERENCE, :2].mean(axis=0)
        level = threshold(chance[:, : BACKWARD + 1])
        level[BACKWARD] = np.nan
        if one_armed is not None:
            rows = flow_rows & mask_rows & rr_rows
            chance = band_means_of_each(signals.flow, one_armed, rows, fit.order, table, edges)
            answering = threshold(chance[:, : BACKWARD + 1])
            level[:, spilled] = np.maximum(level, answering)[:, spilled]
            # Behind a sensor that lags, the heart leads in the data whatever it does in the body.
            level[BACKWARD] = np.nan if window.timing.reasons else answering[BACKWARD]
        phases[fit.phase] = PhaseLevels(reported(level), mean, fit.coherences[BACKWARD].tolist())
        if fit.phase != ANY_PHASE and len(fits) == 3 and not survey.regular:
            moved = shifted(flow_rows & rr_rows, mask_rows, shifts, False, fit.order, table, edges)
            masked[fit.phase] = moved[:, COHERENCE, :2] - mean
    difference = threshold(np.abs(masked[INS] - masked[EXP])) if masked else np.full(2, np.nan)
    flow_rows, rr_rows, _ = _row_factors(signals, survey.resolved, "strict")
    chance = uncoupled(window.quiet_signals.flow, survey.resolved.order, flow_rows, rr_rows)
    resolved = threshold(chance[:, COHERENCE])
    return Levels(phases, reported(difference), reported(resolved))


def _hearts(settings: Settings, window: Window, *, driven: bool) -> Floats | None:
    """Surrogate RR series like the window's own, or None if it has no fitted response."""
    if (response := window.response.result()) is None:
        return None
    beats = math.ceil(1000 * (window.length_s + 2 * SPARE_S) / response.mean_ms)
    first, shape = REACH - SPARE_S * GRID_HZ, (settings.surrogates, beats)
    rr_ms = surrogate_intervals(response, first, GRID_HZ, shape, settings.seed, driven=driven)
    corner = settings.rolling.highpass_hz / GRID_HZ
    return on_grid(rr_ms, -SPARE_S, len(window.signals.flow), GRID_HZ, corner)


def _row_factors(signals: Signals, fit: PhaseFit, estimator: str) -> tuple[Flags, Flags, Flags]:
    """The rows that flow, RR and the phase mask each allow."""
    in_phase = (signals.phase == fit.phase) | (fit.phase == ANY_PHASE)
    return (
        whole_rows(signals.usable[0], fit.order),
        whole_rows(signals.usable[1], fit.order),
        phase_rows(in_phase, fit.order, estimator),
    )
