"""Least squares for two coupled series with gaps.

A regression row at time t is `d[t-1], r[t-1], ..., d[t-p], r[t-p], d[t], r[t]`, for driver `d`
and target `r`. In this order each equation predicts one column from all the columns before it, so
a single Cholesky factor of the cross-product matrix solves both, and holds the residuals of every
lower order too. Gaps are a weight of 0 on their rows: nothing is joined and nothing filled in.

Normal equations square the condition number. On smooth 4 Hz series that still leaves about eight
digits, and a fit that would leave fewer than three is refused as singular.
"""

import numpy as np

from stream_engine.arrays import Flags, Floats
from stream_engine.jit import kernel, subkernel, summing_subkernel

SINGULAR_PIVOT = 1e-13  # share of a column's energy that the columns before it leave unexplained


@kernel
def whole_rows(usable: Flags, order: int) -> Floats:
    """Weight 1 where a sample and the `order` before it are all usable, else 0."""
    rows, whole = np.zeros(len(usable)), usable[order:].copy()
    for lag in range(1, order + 1):
        earlier = usable[order - lag :]
        for t in range(len(whole)):
            whole[t] &= earlier[t]
    weights = rows[order:]
    for t in range(len(whole)):
        weights[t] = whole[t]
    return rows


@summing_subkernel
def _products_by_lag(driver: Floats, target: Floats, rows: Floats, order: int) -> Floats:
    """The lower triangle of the weighted cross products, indexed by `2 * lag + channel`.

    Only lag 0 is summed in full. One lag more on both sides is the same sum moved by a sample,
    which differs just at the edges of the gaps.
    """
    size, n = 2 * order + 2, len(rows)
    products = np.empty((size, size))
    weight, d_now, r_now = rows[order:], driver[order:], target[order:]
    for lag in range(order + 1):
        d_then, r_then = driver[order - lag :], target[order - lag :]
        dd = dr = rd = rr = 0.0
        for t in range(len(weight)):
            d, r = weight[t] * d_then[t], weight[t] * r_then[t]
            dd += d * d_now[t]
            dr += d * r_now[t]
            rd += r * d_now[t]
            rr += r * r_now[t]
        products[2 * lag, 0], products[2 * lag, 1] = dd, dr
        products[2 * lag + 1, 0], products[2 * lag + 1, 1] = rd, rr
    at_edges, signs = np.empty((size - 2, n + 1)), np.empty(n + 1)
    edges, before = 0, 0.0
    for t in range(order, n + 1):
        now = rows[t] if t < n else 0.0
        if now != before:
            for lag in range(order):
                at_edges[2 * lag, edges] = driver[t - 1 - lag]
                at_edges[2 * lag + 1, edges] = target[t - 1 - lag]
            signs[edges], before = now - before, now
            edges += 1
    for i in range(size - 2):
        for j in range(i + 1):
            change = 0.0
            for edge in range(edges):
                change += signs[edge] * at_edges[i, edge] * at_edges[j, edge]
            products[i + 2, j + 2] = products[i, j] + change
    return products


@subkernel
def factorise(driver: Floats, target: Floats, rows: Floats, order: int) -> Floats:
    """The Cholesky factor of the cross products; NaN from the first singular column on."""
    products = _products_by_lag(driver, target, rows, order)
    size = len(products)
    factor = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            row, column = (i + 2) % size, (j + 2) % size  # lag 0 comes last
            rest = whole = products[max(row, column), min(row, column)]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            else:
                factor[i, i] = np.sqrt(rest) if rest > SINGULAR_PIVOT * whole else np.nan
    return factor


@kernel
def solve(driver: Floats, target: Floats, rows: Floats, order: int) -> tuple[Floats, Floats]:
    """Coefficients `[lag, output, input]` and both residual sums of squares; NaN if singular."""
    factor = factorise(driver, target, rows, order)
    coefficients = np.zeros((order + 1, 2, 2))
    residuals = np.empty(2)
    beta = np.empty(len(factor))
    for output in range(2):
        column = 2 * order + output
        residuals[output] = factor[column, column] ** 2
        for i in range(column - 1, -1, -1):
            rest = factor[column, i]
            for k in range(i + 1, column):
                rest -= factor[k, i] * beta[k]
            beta[i] = rest / factor[i, i]
            coefficients[(i // 2 + 1) % (order + 1), output, i % 2] = beta[i]
    return coefficients, residuals


@kernel
def aic_order(driver: Floats, target: Floats, rows: Floats, max_order: int) -> int:
    """The order with the lowest AIC. Every order is judged on the rows of the highest."""
    factor, count = factorise(driver, target, rows, max_order), rows.sum()
    best, lowest = max_order, np.inf
    dd = dr = rr = 0.0
    for order in range(max_order, 0, -1):
        # Column j of the last two rows is what regressor j explains: without it, that is residual.
        for j in (2 * order, 2 * order + 1):
            dd += factor[-2, j] ** 2
            dr += factor[-2, j] * factor[-1, j]
            rr += factor[-1, j] ** 2
        aic = count * np.log(dd * rr - dr**2) + 8 * order
        if aic < lowest:
            best, lowest = order, aic
    return best
