"""The three gapped fits of a window: all samples, inspiration and expiration."""

from dataclasses import dataclass

import numpy as np

from stream_engine.analyses.window import Signals
from stream_engine.arrays import Codes, Flags, Floats, Ints
from stream_engine.jit import kernel
from stream_engine.models.coupling import band_midpoints, lag_table
from stream_engine.models.least_squares import aic_order, solve
from stream_engine.settings import ROWS_PER_LAG, RollingSettings
from stream_engine.signals.stage import EXP, GRID_HZ, INS

ANY_PHASE = -1
FITTED_PHASES = (ANY_PHASE, INS, EXP)
BAND_STEP_HZ = 0.005  # a quarter of the narrowest coherence peak that low orders produce


class Bands:
    """The frequency table of LF, HF and the breathing rate."""

    def __init__(self, settings: RollingSettings) -> None:
        highest = settings.max_order if settings.order == "aic" else settings.order
        bands = [settings.lf_hz, settings.hf_hz, (0.0, 0.0)]
        frequencies, self.edges = band_midpoints(bands, BAND_STEP_HZ)
        self._table = lag_table(frequencies / GRID_HZ, highest)

    edges: Ints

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
    model: tuple[Floats, Floats] | None = None
    """Coefficients and residuals; None if the rows are too few."""


def fit_phase(signals: Signals, phase: int, settings: RollingSettings, *, dry: bool) -> PhaseFit:
    """Fit one phase, or with `dry` only count its rows."""
    strict = settings.estimator == "strict"

    def weigh(order: int) -> tuple[Floats, int, bool]:
        weights, rows = _rows(
            signals.flow_usable, signals.rr_usable, signals.phase, phase, order, order * strict
        )
        return weights, rows, rows >= max(settings.min_rows, ROWS_PER_LAG * order)

    if settings.order == "aic":
        # Rows shrink as the order grows, so AIC chooses among the orders that leave enough.
        order = next((p for p in range(settings.max_order, 1, -1) if weigh(p)[2]), 1)
        if order > 1 and not dry:
            order = aic_order(signals.flow, signals.rr_ms, weigh(order)[0], order)
    else:
        order = settings.order
    weights, rows, enough = weigh(order)
    if dry or not enough:
        return PhaseFit(phase, order, rows)
    return PhaseFit(phase, order, rows, solve(signals.flow, signals.rr_ms, weights, order))


@kernel
def _rows(
    flow_usable: Flags, rr_usable: Flags, phases: Codes, phase: int, order: int, phase_lags: int
) -> tuple[Floats, int]:
    """Row weights and their count: `whole_rows` of both signals and of the phase, in one pass."""
    weights = np.empty(len(phases))
    usable_run = phase_run = rows = 0
    for t in range(len(phases)):
        usable_run = (usable_run + 1) * (flow_usable[t] & rr_usable[t])
        phase_run = (phase_run + 1) * ((phase == ANY_PHASE) | (phases[t] == phase))
        whole = (usable_run > order) & (phase_run > phase_lags)
        weights[t] = whole
        rows += whole
    return weights, rows
