"""The three gapped fits of each window: all samples, inspiration and expiration."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stream_engine.analyses.common import round_significant
from stream_engine.analyses.screening import Outline
from stream_engine.analyses.window import Signals
from stream_engine.arrays import Codes, Flags, Floats, Ints
from stream_engine.jit import kernel, subkernel
from stream_engine.models.coupling import (
    BACKWARD_GAIN,
    COHERENCES,
    band_means,
    band_midpoints,
    coupling_spectra,
    lag_table,
    pole_radius,
)
from stream_engine.models.least_squares import aic_order, solve, whole_rows
from stream_engine.settings import ROWS_PER_LAG, RollingSettings
from stream_engine.signals.stage import EXP, GRID_HZ, INS

ANY_PHASE = -1
FITTED_PHASES = (ANY_PHASE, INS, EXP)
BANDS = 3  # LF, HF and the breathing rate
MEASURED = BACKWARD_GAIN + 1  # the coherences and the two causal gains
RESOLVED_ORDER = 16  # 4 s, a whole breath: enough to keep its peak out of the other band
BAND_STEP_HZ = 0.005  # a quarter of the narrowest coherence peak that low orders produce


class PhaseFit(NamedTuple):
    """A fit that was solved."""

    phase: int
    order: int
    rows: int
    coefficients: Floats
    residuals: Floats
    coherences: Floats
    """The plain and the two causal ones, as `[coherence, band]`."""


class Fits(NamedTuple):
    """Each array begins with the axes `[window, phase]`, and has NaN where no fit was solved."""

    orders: Ints
    rows: Ints
    tried: Flags
    """Whether the window allowed a fit, and its rows were enough."""
    solved: Flags
    coefficients: Floats
    residuals: Floats
    pole_radii: Floats
    means: Floats
    """Those that are `MEASURED`, as `[..., measure, band]`."""

    def of(self, window: int) -> list[PhaseFit]:
        return [
            PhaseFit(
                phase,
                self.orders.item(window, k),
                self.rows.item(window, k),
                self.coefficients[window, k],
                self.residuals[window, k],
                self.means[window, k, :COHERENCES],
            )
            for k, phase in enumerate(FITTED_PHASES)
            if self.solved[window, k]
        ]


class Plan(NamedTuple):
    """How the order is chosen, and which rows count."""

    lowest: int
    highest: int
    by_aic: bool
    strict: bool
    min_rows: int


RESOLVED = Plan(RESOLVED_ORDER, RESOLVED_ORDER, False, True, 2 * ROWS_PER_LAG * RESOLVED_ORDER)


class Fitter:
    def __init__(self, settings: RollingSettings) -> None:
        highest = settings.max_order if settings.order == "aic" else int(settings.order)
        by_aic, strict = settings.order == "aic", settings.estimator == "strict"
        self._plan = Plan(int(settings.min_order), highest, by_aic, strict, settings.min_rows)
        bands = [settings.lf_hz, settings.hf_hz, (0.0, 0.0)]
        frequencies, self.edges = band_midpoints(bands, BAND_STEP_HZ)
        self._table = lag_table(frequencies / GRID_HZ, max(highest, RESOLVED_ORDER))

    def table(self, breath_rate: float) -> Floats:
        """The frequencies of LF, HF and the breathing rate, which `edges` divides."""
        table = self._table.copy()
        _set_last_frequency(table, breath_rate)
        return table

    def fit_phases(self, outlines: Sequence[Outline], signals: Signals) -> Fits:
        """ALL, INS and EXP. Where a window cannot support a fit, only its rows are counted."""
        wanted = [0 if o.doubts.withheld else 1 if o.timing.withheld else 3 for o in outlines]
        return self._fit(signals, wanted, [o.breath_rate for o in outlines], self._plan)

    def fit_resolved(self, signals: Signals, breath_rate: float) -> PhaseFit | None:
        """All samples of one window, at an order that no phase could take."""
        return next(iter(self._fit(signals, [1], [breath_rate], RESOLVED).of(0)), None)

    def _fit(self, signals: Signals, wanted: list[int], rates: list[float], plan: Plan) -> Fits:
        stacked = signals if signals.flow.ndim > 1 else (series[None] for series in signals)
        model = tuple(plan), self._table.copy(), self.edges
        return Fits(*_fit_each(tuple(stacked), np.array(wanted), np.array(rates), *model))


@kernel
def _set_last_frequency(table: Floats, breath_rate: float) -> None:
    for lag in range(len(table)):
        angle = -2 * np.pi * lag * (breath_rate / 60 / GRID_HZ)
        table[lag, 0, -1], table[lag, 1, -1] = np.cos(angle), np.sin(angle)


@kernel
def _fit_each(
    signals: tuple[Any, ...],
    wanted: Ints,
    breath_rates: Floats,
    choices: tuple[Any, ...],
    table: Floats,
    edges: Ints,
) -> tuple[Ints, Ints, Flags, Flags, Floats, Floats, Floats, Floats]:
    """The fields of `Fits`. Of each window, so many of the `FITTED_PHASES` are wanted."""
    (flows, rr_ms, usable, phases), plan = signals, Plan(*choices)
    shape = len(wanted), len(FITTED_PHASES)
    orders, rows = np.empty(shape, np.int64), np.empty(shape, np.int64)
    tried, solved = np.empty(shape, np.bool_), np.zeros(shape, np.bool_)
    coefficients = np.zeros((*shape, plan.highest + 1, 2, 2))
    residuals, radii = np.full((*shape, 2), np.nan), np.full(shape, np.nan)
    means = np.full((*shape, MEASURED, BANDS), np.nan)
    for w in range(len(wanted)):
        _set_last_frequency(table[: plan.highest + 1], breath_rates[w])
        order = _common_order(usable[w], phases[w], plan) if wanted[w] > 1 else plan.highest
        for k, phase in enumerate(FITTED_PHASES):
            if plan.by_aic:
                order = _aic_order(flows[w], rr_ms[w], usable[w], phases[w], phase, plan)
            chosen, rows[w, k] = _rows(usable[w], phases[w], phase, order, plan)
            orders[w, k], tried[w, k] = order, k < wanted[w] and _enough(rows[w, k], order, plan)
            if not tried[w, k]:
                continue
            own, squares = solve(flows[w], rr_ms[w], chosen, order)
            if np.isfinite(squares[1]):
                solved[w, k], radii[w, k] = True, np.rint(pole_radius(own) * 1e4) / 1e4
                residuals[w, k, 0], residuals[w, k, 1] = squares[0], squares[1]
                padded = coefficients[w, k].ravel()
                for i, value in enumerate(own.ravel()):
                    padded[i] = value
                spectra = coupling_spectra(own, squares, table, means.shape[2])
                band_means(spectra, edges, means[w, k])
    means = round_significant(means.ravel()).reshape(means.shape)
    return orders, rows, tried, solved, coefficients, residuals, radii, means


@subkernel
def _enough(rows: int, order: int, plan: Plan) -> bool:
    return rows >= max(plan.min_rows, ROWS_PER_LAG * order)


@subkernel
def _common_order(usable: Flags, phases: Codes, plan: Plan) -> int:
    """If a phase is too short, all three fits step down to the first order that leaves both phases
    enough rows: values of different orders cannot be compared."""
    for order in range(plan.highest, plan.lowest - 1, -1):
        ins, exp = _rows(usable, phases, INS, order, plan), _rows(usable, phases, EXP, order, plan)
        if _enough(min(ins[1], exp[1]), order, plan):
            return order
    return plan.highest


@subkernel
def _aic_order(
    flow: Floats, rr_ms: Floats, usable: Flags, phases: Codes, phase: int, plan: Plan
) -> int:
    """Rows shrink as the order grows, so AIC chooses among the orders that leave enough."""
    for order in range(plan.highest, 1, -1):
        chosen, rows = _rows(usable, phases, phase, order, plan)
        if _enough(rows, order, plan):
            return aic_order(flow, rr_ms, chosen, order)
    return 1


@subkernel
def _rows(usable: Flags, phases: Codes, phase: int, order: int, plan: Plan) -> tuple[Flags, int]:
    """The rows that both signals and the phase allow, and their count."""
    allowed = np.empty(len(phases), np.bool_)
    for t in range(len(phases)):
        inside = (phase == ANY_PHASE) | (phases[t] == phase)
        allowed[t] = usable[0, t] & usable[1, t] & (inside | (not plan.strict))
    chosen, count = whole_rows(allowed, order), 0
    for t in range(len(phases)):
        chosen[t] &= (phase == ANY_PHASE) | (phases[t] == phase)
        count += chosen[t]
    return chosen, count
