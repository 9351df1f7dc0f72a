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
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from stream_engine.analyses.common import Later, reported
from stream_engine.analyses.phase_fits import ANY_PHASE, PhaseFit
from stream_engine.analyses.survey import LEAST_SHIFT_S, Survey, drifted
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
    order: int
    rows: int
    thresholds: Floats
    """As `[coherence, band]`."""
    mean: Floats
    """Of the coherence in LF and HF."""
    tested: Floats
    """The coherences of the window that the test was made on."""

    def thresholds_for(self, fit: PhaseFit) -> list[float | None]:
        """Most of `rr_to_resp` is an echo of the forward arm, and so is its level. As the window
        slides the two rise together, so a rise since the test raises the level in proportion."""
        levels = self.thresholds.copy()
        risen = np.maximum(fit.coherences[BACKWARD] / self.tested[BACKWARD], 1.0)
        levels[BACKWARD] = np.minimum(levels[BACKWARD] * risen, 1.0)
        return reported(np.where(np.isfinite(fit.coherences), levels, np.nan))


@dataclass(frozen=True)
class Levels:
    t: float
    breath_rate: float
    regular: bool
    phases: dict[int, PhaseLevels]
    difference_thresholds: list[float | None]
    resolved_thresholds: list[float | None]


def falls_due(then: float, now: float, interval_s: float) -> bool:
    """Whether a multiple of the interval lies after `then` and not after `now`."""
    return math.isinf(then) or now // interval_s > then // interval_s


class ChanceLevels:
    def __init__(self, settings: Settings) -> None:
        self.refresh_factor = 1
        self._settings = settings
        self._levels = Levels(-math.inf, math.nan, False, {}, [], [])
        self._next: Later[Levels] | None = None
        self._next_t = -math.inf
        rolling = settings.rolling
        self.lead_s = LEAD_S if rolling.hop_s <= LEAD_S < rolling.refresh_s else 0.0

    def levels(self, fitted: Fitted) -> Levels:
        """The levels that hold for this window's fits."""
        t, interval_s = fitted.t, self._settings.rolling.refresh_s * self.refresh_factor
        if self._next is not None and (t >= self._next_t + self.lead_s or not self._cover(fitted)):
            self._levels, self._next = self._next.result(), None
        if not self._cover(fitted) or t - self._next_t >= interval_s + self.lead_s:
            self._levels, self._next, self._next_t = chance_levels(self._settings, fitted), None, t
        elif self._is_due(fitted, interval_s):
            self.prepare(fitted)
            if not self.lead_s:
                return self.levels(fitted)
        return self._levels

    def prepare(self, fitted: Fitted) -> None:
        """Set up a test on this window, for later ones."""
        if self._next is not None:
            self._levels = self._next.result()
        self._next, self._next_t = Later(partial(chance_levels, self._settings, fitted)), fitted.t

    def is_stale(self, t: float) -> bool:
        """Whether shedding load has kept the levels past their usual age."""
        rolling = self._settings.rolling
        return t - self._levels.t > rolling.refresh_s + self.lead_s + 2 * rolling.hop_s

    def work_ahead(self) -> bool:
        if self._next is None or self._next.done:
            return False
        self._next.result()
        return True

    def _cover(self, fitted: Fitted) -> bool:
        return all(
            (known := self._levels.phases.get(fit.phase)) is not None
            and known.order == fit.order
            and fit.rows >= (1 - ROWS_LOST) * known.rows
            for fit in fitted.fits
        )

    def _is_due(self, fitted: Fitted, interval_s: float) -> bool:
        if self.refresh_factor > 1:
            return fitted.t - self._next_t >= interval_s
        if falls_due(self._next_t, fitted.t, interval_s):
            return True
        levels = self._levels
        return self._next is None and (
            fitted.survey.regular != levels.regular
            or drifted(fitted.window.breath_rate, levels.breath_rate)
            or any(drifted(fit.rows, levels.phases[fit.phase].rows) for fit in fitted.fits)
        )


def chance_levels(settings: Settings, fitted: Fitted) -> Levels:
    t, window, fits, survey, table, edges = fitted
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
        phases[fit.phase] = PhaseLevels(fit.order, fit.rows, level, mean, fit.coherences)
        if fit.phase != ANY_PHASE and len(fits) == 3 and not survey.regular:
            moved = shifted(flow_rows & rr_rows, mask_rows, shifts, False, fit.order, table, edges)
            masked[fit.phase] = moved[:, COHERENCE, :2] - mean
    difference = threshold(np.abs(masked[INS] - masked[EXP])) if masked else np.full(2, np.nan)
    flow_rows, rr_rows, _ = _row_factors(signals, survey.resolved, "strict")
    chance = uncoupled(window.quiet_signals.flow, survey.resolved.order, flow_rows, rr_rows)
    resolved = threshold(chance[:, COHERENCE])
    return Levels(
        t, window.breath_rate, survey.regular, phases, reported(difference), reported(resolved)
    )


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
