"""The three gapped fits of a window: all samples, inspiration and expiration."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from stream_engine.analyses.common import round_significant
from stream_engine.analyses.window import Signals, Window
from stream_engine.arrays import Codes, Flags, Floats, Ints
from stream_engine.jit import kernel
from stream_engine.models.coupling import (
    BACKWARD_GAIN,
    band_means,
    band_midpoints,
    lag_table,
    pole_radius,
)
from stream_engine.models.least_squares import aic_order, solve, whole_rows
from stream_engine.settings import ROWS_PER_LAG, RollingSettings
from stream_engine.signals.stage import EXP, GRID_HZ, INS

ANY_PHASE = -1
FITTED_PHASES = (ANY_PHASE, INS, EXP)
RESOLVED_ORDER = 16  # 4 s, a whole breath: enough to keep its peak out of the other band
BAND_STEP_HZ = 0.005  # a quarter of the narrowest coherence peak that low orders produce


class Bands:
    """The frequency table of LF, HF and the breathing rate."""

    def __init__(self, settings: RollingSettings) -> None:
        highest = settings.max_order if settings.order == "aic" else settings.order
        bands = [settings.lf_hz, settings.hf_hz, (0.0, 0.0)]
        frequencies, self.edges = band_midpoints(bands, BAND_STEP_HZ)
        self._table = lag_table(frequencies / GRID_HZ, max(highest, RESOLVED_ORDER))

    def table(self, breath_rate: float) -> Floats:
        return _with_last_frequency(self._table, breath_rate / 60 / GRID_HZ)


@kernel
def _with_last_frequency(table: Floats, cycles_per_sample: float) -> Floats:
    table = table.copy()
    for lag in range(len(table)):
        angle = -2 * np.pi * lag * cycles_per_sample
        table[lag, 0, -1], table[lag, 1, -1] = np.cos(angle), np.sin(angle)
    return table


@dataclass(slots=True)
class PhaseFit:
    phase: int
    order: int
    rows: int
    coefficients: Floats
    residuals: Floats
    measures: Floats
    """The pole radius, then the coherences and gains in the order of `PhaseResult`; empty if
    the rows are too few, and NaN if the fit is singular."""

    @property
    def coherences(self) -> Floats:
        """The plain and the two causal ones, as `[coherence, band]`."""
        return self.measures[1:10].reshape(3, 3)

    @property
    def solved(self) -> bool:
        return len(self.measures) > 0 and math.isfinite(self.residuals[1])


def fit_phases(
    window: Window, settings: RollingSettings, table: Floats, edges: Ints
) -> list[PhaseFit]:
    """ALL, INS and EXP. Where the window cannot support a fit, only its rows are counted.

    If a phase is too short, all three step down to the first order that leaves both enough rows:
    values of different orders cannot be compared.
    """
    signals, strict = window.signals, settings.estimator == "strict"
    phased = not (window.doubts.withheld or window.timing.withheld)

    def fit(phase: int, order: int) -> PhaseFit:
        wanted = not window.doubts.withheld if phase == ANY_PHASE else phased
        fewest = _fewest_rows(settings, order) if wanted else sys.maxsize
        return PhaseFit(phase, order, *_fit(*signals, phase, order, strict, fewest, table, edges))

    if settings.order == "aic":
        return [fit(phase, _aic_order(signals, phase, settings)) for phase in FITTED_PHASES]
    highest = int(settings.order)
    for order in range(highest, settings.min_order - 1, -1) if phased else ():
        ins, exp = fit(INS, order), fit(EXP, order)
        if len(ins.measures) and len(exp.measures):
            return [fit(ANY_PHASE, order), ins, exp]
    return [fit(phase, highest) for phase in FITTED_PHASES]


def fit_resolved(signals: Signals, table: Floats, edges: Ints) -> PhaseFit:
    """All samples at an order that no phase could take."""
    order, fewest = RESOLVED_ORDER, 2 * ROWS_PER_LAG * RESOLVED_ORDER
    return PhaseFit(ANY_PHASE, order, *_fit(*signals, ANY_PHASE, order, True, fewest, table, edges))


@kernel
def _fit(
    flow: Floats,
    rr_ms: Floats,
    usable: Flags,
    phases: Codes,
    phase: int,
    order: int,
    strict: bool,
    fewest: int,
    table: Floats,
    edges: Ints,
) -> tuple[int, Floats, Floats, Floats]:
    chosen, rows = _rows(usable, phases, phase, order, strict)
    if rows < fewest:
        return rows, np.empty((0, 2, 2)), np.empty(0), np.empty(0)
    coefficients, residuals = solve(flow, rr_ms, chosen, order)
    means = band_means(coefficients, residuals, table, edges)[: BACKWARD_GAIN + 1].ravel()
    measures = np.empty(1 + len(means))
    measures[0] = np.rint(pole_radius(coefficients) * 1e4) / 1e4
    for i in range(len(means)):
        measures[1 + i] = means[i]
    return rows, coefficients, residuals, round_significant(measures)


def _fewest_rows(settings: RollingSettings, order: int) -> int:
    return max(settings.min_rows, ROWS_PER_LAG * order)


def _aic_order(signals: Signals, phase: int, settings: RollingSettings) -> int:
    """Rows shrink as the order grows, so AIC chooses among the orders that leave enough."""
    strict = settings.estimator == "strict"
    for order in range(settings.max_order, 1, -1):
        chosen, rows = _rows(signals.usable, signals.phase, phase, order, strict)
        if rows >= _fewest_rows(settings, order):
            return aic_order(signals.flow, signals.rr_ms, chosen, order)
    return 1


@kernel
def _rows(usable: Flags, phases: Codes, phase: int, order: int, strict: bool) -> tuple[Flags, int]:
    """The rows that both signals and the phase allow, and their count."""
    allowed = np.empty(len(phases), np.bool_)
    for t in range(len(phases)):
        inside = (phase == ANY_PHASE) | (phases[t] == phase)
        allowed[t] = usable[0, t] & usable[1, t] & (inside | (not strict))
    chosen, count = whole_rows(allowed, order), 0
    for t in range(len(phases)):
        chosen[t] &= (phase == ANY_PHASE) | (phases[t] == phase)
        count += chosen[t]
    return chosen, count
