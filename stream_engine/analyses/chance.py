"""Chance levels of the rolling coherences.

Fewer rows mean more bias, so each phase gets its own levels: RR is shifted circularly against
respiration, with the phase mask left on respiration. The INS-EXP difference is tested the other way
round, by shifting the mask against both signals.

A test is set up on one window and used from `LEAD_S` later. Meanwhile the service can do
the work at leisure, while the results stay a function of the samples alone.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from stream_engine.analyses.common import Later, reported
from stream_engine.analyses.phase_fits import ANY_PHASE, PhaseFit
from stream_engine.analyses.window import Signals, Window
from stream_engine.arrays import Floats, Ints
from stream_engine.models.closed_loop import phase_rows
from stream_engine.models.coupling import BACKWARD, COHERENCE
from stream_engine.models.least_squares import whole_rows
from stream_engine.models.surrogates import circular_shifts, shifted_band_means, threshold
from stream_engine.settings import Settings
from stream_engine.signals.stage import EXP, GRID_HZ, INS

LEAST_SHIFT_S = 30.0  # beyond the reach of any reflex
LEAD_S = 15.0  # lets a busy service spread out the tests of subjects that began together
# Bias goes as 1/rows. Levels renew early after the first change, at once after the second.
ROWS_DRIFT = 0.15
ROWS_LOST = 0.25
BREATH_RATE_DRIFT = 0.15


@dataclass(frozen=True)
class PhaseLevels:
    order: int
    rows: int
    thresholds: list[float | None]
    """For the three coherences in the three bands, in the order of `PhaseResult`."""
    mean: Floats
    """Of the coherence in LF and HF."""


@dataclass(frozen=True)
class Levels:
    t: float
    breath_rate: float
    phases: dict[int, PhaseLevels]
    difference_thresholds: list[float | None]


class ChanceLevels:
    def __init__(self, settings: Settings) -> None:
        self.refresh_factor = 1
        self._settings = settings
        self._levels = Levels(-math.inf, math.nan, {}, [])
        self._next: Later[Levels] | None = None
        self._next_due = -math.inf
        rolling = settings.rolling
        self.lead_s = LEAD_S if rolling.hop_s <= LEAD_S < rolling.refresh_s else 0.0

    def levels(
        self, t: float, window: Window, fits: list[PhaseFit], table: Floats, edges: Ints
    ) -> Levels:
        """The levels that hold for this window's fits."""
        if self._next is not None and (t >= self._next_due or not all(map(self._covers, fits))):
            self._levels, self._next = self._next.result(), None
        if self._next is None:
            interval_s = self._settings.rolling.refresh_s * self.refresh_factor
            age_s = t - self._levels.t
            if not all(map(self._covers, fits)) or age_s >= interval_s + self.lead_s:
                self._levels = _test(self._settings, t, window, fits, table, edges)
            elif age_s >= interval_s or (self.refresh_factor == 1 and self._drifted(window, fits)):
                self.prepare(t, window, fits, table, edges)
        return self._levels

    def prepare(
        self, t: float, window: Window, fits: list[PhaseFit], table: Floats, edges: Ints
    ) -> None:
        """Set up a test on this window, for later ones."""
        self._next = Later(partial(_test, self._settings, t, window, fits, table, edges))
        self._next_due = t + self.lead_s

    def is_stale(self, t: float) -> bool:
        """Whether shedding load has kept the levels past their usual age."""
        rolling = self._settings.rolling
        return t - self._levels.t > rolling.refresh_s + self.lead_s + 2 * rolling.hop_s

    def work_ahead(self) -> bool:
        if self._next is None or self._next.done:
            return False
        self._next.result()
        return True

    def _covers(self, fit: PhaseFit) -> bool:
        known = self._levels.phases.get(fit.phase)
        return (
            known is not None
            and known.order == fit.order
            and fit.rows >= (1 - ROWS_LOST) * known.rows
        )

    def _drifted(self, window: Window, fits: list[PhaseFit]) -> bool:
        return abs(window.breath_rate / self._levels.breath_rate - 1) > BREATH_RATE_DRIFT or any(
            abs(fit.rows / self._levels.phases[fit.phase].rows - 1) > ROWS_DRIFT for fit in fits
        )


def _test(
    settings: Settings, t: float, window: Window, fits: list[PhaseFit], table: Floats, edges: Ints
) -> Levels:
    signals = window.signals
    least = round(LEAST_SHIFT_S * GRID_HZ)
    shifts = circular_shifts(len(signals.flow), least, settings.surrogates, settings.seed)
    phases, masked = {}, {}
    for fit in fits:
        shifted = partial(shifted_band_means, signals.flow, signals.rr_ms)
        flow_rows, rr_rows, mask_rows = _row_factors(signals, fit, settings.rolling.estimator)
        uncoupled = shifted(flow_rows * mask_rows, rr_rows, shifts, True, fit.order, table, edges)
        thresholds = reported(threshold(uncoupled[:, : BACKWARD + 1]))
        mean = uncoupled[:, COHERENCE, :2].mean(axis=0)
        phases[fit.phase] = PhaseLevels(fit.order, fit.rows, thresholds, mean)
        if fit.phase != ANY_PHASE and len(fits) == 3:
            moved = shifted(flow_rows * rr_rows, mask_rows, shifts, False, fit.order, table, edges)
            masked[fit.phase] = moved[:, COHERENCE, :2] - mean
    difference = threshold(np.abs(masked[INS] - masked[EXP])) if masked else np.full(2, np.nan)
    return Levels(t, window.breath_rate, phases, reported(difference))


def _row_factors(signals: Signals, fit: PhaseFit, estimator: str) -> tuple[Floats, Floats, Floats]:
    """The rows that flow, RR and the phase mask each allow."""
    in_phase = (signals.phase == fit.phase) | (fit.phase == ANY_PHASE)
    return (
        whole_rows(signals.usable[0], fit.order),
        whole_rows(signals.usable[1], fit.order),
        phase_rows(in_phase, fit.order, estimator),
    )
