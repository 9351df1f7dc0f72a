"""Least squares for two coupled series with gaps.

A regression row at time t is `d[t-1], r[t-1], ..., d[t-p], r[t-p], d[t], r[t]`, for driver `d`
and target `r`. In this order each equation predicts one column from all the columns before it, so
a single Cholesky factor of the cross-product matrix solves both, and holds the residuals of every
lower order too. The rows of gaps are left out: nothing is joined and nothing filled in.

Normal equations square the condition number. On smooth 4 Hz series that still leaves about eight
digits, and a fit that would leave fewer than three is refused as singular.
"""

import numpy as np

from stream_engine.arrays import Flags, Floats, Ints
from stream_engine.jit import kernel, subkernel
from stream_engine.models.products import cross_products, products_by_lag, runs_of

SINGULAR_PIVOT = 1e-13  # share of a column's energy that the columns before it leave unexplained
AT_LAG_0 = 2  # columns, which come first among the products and last in the factor


@kernel
def whole_rows(usable: Flags, order: int) -> Flags:
    """True where a sample and the `order` before it are all usable."""
    rows = usable.copy()
    for t in range(min(order, len(rows))):
        rows[t] = False
    whole = rows[order:]
    for lag in range(1, order + 1):
        earlier = usable[order - lag :]
        for t in range(len(whole)):
            whole[t] &= earlier[t]
    return rows


@subkernel
def _cholesky(products: Floats, last: int) -> Floats:
    """The factor of a lower triangle whose first `last` columns are taken after the others.

    It is NaN from the first singular column on.
    """
    size = len(products)
    factor = np.zeros((size, size))
    scale = 0.0
    for j in range(size):
        column = j + last if j + last < size else j + last - size
        for i in range(j, size):  # innermost, since these do not wait for one another
            row = i + last if i + last < size else i + last - size
            rest = whole = products[max(row, column), min(row, column)]
            for k in range(j):
                rest -= factor[np.uint64(i), k] * factor[j, k]
            if i == j:
                scale = 1 / np.sqrt(rest) if rest > SINGULAR_PIVOT * whole else np.nan
            factor[i, j] = rest * scale
    return factor


@subkernel
def _substitute(factor: Floats, column: int, beta: Floats) -> None:
    """Fill `beta` with the coefficients of a column on as many of the first ones."""
    for i in range(len(beta)):
        beta[i] = factor[column, i]
    for i in range(len(beta) - 1, -1, -1):
        beta[i] = found = beta[i] / factor[i, i]
        for k in range(i):
            beta[k] -= factor[i, k] * found


@kernel
def regress(series: Floats, penalty: Floats) -> Floats:
    """Coefficients `[target, regressor]` for series given as rows; NaN if singular.

    The first rows are the regressors, as many as the `penalty` on their coefficients has. That is
    weighted by their mean energy.
    """
    count, products, energy = len(penalty), cross_products(series, 0), 0.0
    for i in range(count):
        energy += products[i, i] / count
    for i in range(count):
        for j in range(i + 1):
            products[i, j] += energy * penalty[i, j]
    factor, coefficients = _cholesky(products, 0), np.empty((len(series) - count, count))
    for i in range(len(coefficients)):
        _substitute(factor, count + i, coefficients[i])
    return coefficients


@kernel
def solve(driver: Floats, target: Floats, rows: Flags, order: int) -> tuple[Floats, Floats]:
    """Coefficients `[lag, output, input]` and both residual sums of squares; NaN if singular.

    The first `order` rows are left out in any case.
    """
    return solution(products_by_lag(driver, target, rows, runs_of(rows[order:]), order))


@subkernel
def solution(products: Floats) -> tuple[Floats, Floats]:
    """`solve`, from `products_by_lag`."""
    factor, order = _cholesky(products, AT_LAG_0), len(products) // 2 - 1
    coefficients = np.zeros((order + 1, 2, 2))
    residuals = np.empty(2)
    beta = np.empty(len(factor))
    for output in range(2):
        column = 2 * order + output
        residuals[output] = factor[column, column] ** 2
        _substitute(factor, column, beta[:column])
        for lag in range(order):
            for source in range(2):
                coefficients[lag + 1, output, source] = beta[2 * lag + source]
    coefficients[0, 1, 0] = beta[2 * order]
    return coefficients, residuals


@kernel
def aic_order(driver: Floats, target: Floats, rows: Flags, max_order: int) -> int:
    """The order with the lowest AIC. Every order is judged on the rows of the highest."""
    products = products_by_lag(driver, target, rows, runs_of(rows[max_order:]), max_order)
    factor = _cholesky(products, AT_LAG_0)
    count = rows.sum()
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


@kernel
def solve_each(
    drivers: Floats, targets: Floats, max_order: int, by_aic: bool
) -> tuple[Floats, Floats, Ints]:
    """`solve` for each pair of series without gaps, and each one's order. Beyond it are zeros."""
    count, length = targets.shape
    coefficients, residuals = np.zeros((count, 4 * (max_order + 1))), np.empty((count, 2))
    orders, rows = np.empty(count, np.int64), np.ones(length, np.bool_)
    judged = whole_rows(rows, max_order)
    for i in range(count):
        orders[i] = aic_order(drivers[i], targets[i], judged, max_order) if by_aic else max_order
        own, squares = solve(drivers[i], targets[i], rows, orders[i])
        residuals[i, 0], residuals[i, 1] = squares[0], squares[1]
        for k, value in enumerate(own.ravel()):
            coefficients[i, k] = value
    return coefficients.reshape(count, max_order + 1, 2, 2), residuals, orders
