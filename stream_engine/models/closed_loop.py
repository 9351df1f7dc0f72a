"""The gapped closed-loop model of Fonseca et al., also used by Faes et al. without gaps.

    d[t] = sum(k=1..p) a_dd[k] d[t-k] + sum(k=1..p) a_dr[k] r[t-k] + w_d[t]
    r[t] = sum(k=0..p) a_rd[k] d[t-k] + sum(k=1..p) a_rr[k] r[t-k] + w_r[t]

Departure from the paper: its equations and its text disagree on which arm has the lag-0 term. Here
the driver acts on the target within the sample, as respiration does on RR.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stream_engine.arrays import Flags, Floats
from stream_engine.errors import InputError
from stream_engine.models.coupling import MEASURES, coupling_spectra, lag_table, pole_radius
from stream_engine.models.least_squares import aic_order, solve, whole_rows


@dataclass(frozen=True, eq=False)
class Coupling:
    """The measures of a closed loop by frequency. 'Forward' is from driver to target."""

    coherence: Floats
    forward_coherence: Floats
    backward_coherence: Floats
    forward_gain: Floats
    backward_gain: Floats
    noncausal_gain: Floats


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A fitted model. `coefficients` is `[lag, output, input]`, with the driver at index 0."""

    coefficients: Floats
    variances: Floats
    rows: int

    @property
    def order(self) -> int:
        return len(self.coefficients) - 1

    @property
    def pole_radius(self) -> float:
        """Above 1 the model is not stationary, as a model of half a breath need not be."""
        return pole_radius(self.coefficients)

    def coupling(self, frequencies: ArrayLike, fs: float = 1.0) -> Coupling:
        """Squared coherences and gains at the given frequencies."""
        table = lag_table(np.asarray(frequencies, dtype=float) / fs, self.order)
        return Coupling(*coupling_spectra(self.coefficients, self.variances, table, MEASURES))


def fit_gapped_ar(
    driver: ArrayLike,
    target: ArrayLike,
    order: int | Literal["aic"] = 4,
    *,
    mask: ArrayLike | None = None,
    estimator: Literal["strict", "crossing"] = "strict",
    max_order: int = 12,
) -> ClosedLoop:
    """Fit zero-mean series by least squares, leaving out every row that holds a NaN.

    `mask` is true for the samples of one phase. The 'strict' estimator takes the rows that lie
    wholly inside it; 'crossing' takes those whose predicted sample does.
    """
    d, r = np.array(driver, dtype=float), np.array(target, dtype=float)
    in_phase = np.ones(d.shape, dtype=bool) if mask is None else np.array(mask, dtype=bool)
    highest = max_order if order == "aic" else order
    if d.ndim != 1 or not d.shape == r.shape == in_phase.shape:
        raise InputError("driver, target and mask must be one-dimensional and equally long")
    if not isinstance(highest, int | np.integer) or highest < 1:
        raise InputError(f"order must be a positive whole number or 'aic', not {highest!r}")
    if estimator not in ("strict", "crossing"):
        raise InputError(f"estimator must be 'strict' or 'crossing', not {estimator!r}")
    usable = np.isfinite(d) & np.isfinite(r)
    d[~usable] = r[~usable] = 0.0  # their rows are left out; this only keeps the sums finite

    def rows_for(lags: int) -> Flags:
        rows = whole_rows(usable, lags) & whole_rows(in_phase, lags * (estimator == "strict"))
        if rows.sum() <= 2 * lags + 2:
            raise InputError(f"{rows.sum()} whole rows are too few for order {lags}")
        return rows

    chosen = aic_order(d, r, rows_for(highest), highest) if order == "aic" else highest
    rows = rows_for(chosen)
    coefficients, residuals = solve(d, r, rows, chosen)
    if not np.isfinite(residuals).all():
        raise InputError("the fit is singular: a series is constant, noiseless or a copy")
    return ClosedLoop(coefficients, residuals / rows.sum(), int(rows.sum()))
