"""Sums of products of series, which are most of the cost of every fit.

Reading a sample costs more than multiplying it, so each loop makes several sums from what it reads.
"""

from typing import TypeAlias

import numpy as np

from stream_engine.arrays import Flags, Floats, Ints
from stream_engine.jit import subkernel, summing_subkernel

Four: TypeAlias = tuple[float, float, float, float]

VECTOR = 8  # numbers in the widest register


@subkernel
def whole_vectors(count: int) -> int:
    """The length to pad a row to, which halves the time of its sums unless it is very short."""
    return count if count < VECTOR else -(-count // VECTOR) * VECTOR


@summing_subkernel
def _plus(sums: Four, x: float, y: float, u: float, v: float) -> Four:
    """With the products of each of `x` and `y` with each of `u` and `v` added."""
    return sums[0] + x * u, sums[1] + x * v, sums[2] + y * u, sums[3] + y * v


@summing_subkernel
def cross_products(series: Floats, first: int) -> Floats:
    """`series @ series.T` over the columns from `first` on."""
    size = len(series)
    products = np.empty((size, size))
    for i in range(0, size, 2):
        for j in range(0, i + 1, 2):
            i2, j2, sums = min(i + 1, size - 1), min(j + 1, size - 1), (0.0, 0.0, 0.0, 0.0)
            for column in range(series.shape[1] - first):
                t = np.uint64(first + column)
                sums = _plus(sums, series[i, t], series[i2, t], series[j, t], series[j2, t])
            products[i, j], products[i, j2], products[i2, j], products[i2, j2] = sums
            products[j, i], products[j2, i], products[j, i2], products[j2, i2] = sums
    return products


@subkernel
def runs_of(rows: Flags) -> Ints:
    """Where each run of rows begins and where it stops, in turn."""
    edges = np.empty(len(rows) + 2, np.int64)
    count, before = 0, False
    for t in range(len(rows)):
        edges[np.uint64(count)] = t  # overwritten unless it is one: a branch would mispredict
        count += rows[t] != before
        before = rows[t]
    edges[count] = len(rows)
    return edges[: count + before]


@subkernel
def common_runs(runs: Ints, others: Ints, ahead: int) -> Ints:
    """The runs of the rows that are in both, with the others counted from `ahead`."""
    edges = np.empty(len(runs) + len(others), np.int64)
    count = i = j = 0
    while i < len(runs) and j < len(others):
        stop, other_stop = runs[i + 1], others[j + 1] - ahead
        edges[count], edges[count + 1] = max(runs[i], others[j] - ahead), min(stop, other_stop)
        count += 2 * (edges[count] < edges[count + 1])
        i, j = (i + 2, j) if stop <= other_stop else (i, j + 2)
    return edges[:count]


@summing_subkernel
def products_by_lag(driver: Floats, target: Floats, rows: Flags, runs: Ints, order: int) -> Floats:
    """The lower triangle of the rows' cross products, indexed by `2 * lag + channel`.

    `runs` are those of `rows[order:]`. Only lag 0 is summed in full. One lag more on both sides is
    the same sum moved by a sample, which differs just at the edges of the runs.
    """
    products = _against_lag_0(driver, target, rows, order)
    at_edges = np.empty((2 * order, whole_vectors(len(runs))))
    for lag in range(order):
        for k in range(len(runs)):
            t = np.uint64(runs[k] + order - 1 - lag)
            at_edges[2 * lag, k], at_edges[2 * lag + 1, k] = driver[t], target[t]
        for k in range(len(runs), at_edges.shape[1]):
            at_edges[2 * lag, k] = at_edges[2 * lag + 1, k] = 0.0
    for i in range(0, 2 * order, 2):
        for j in range(0, i + 1, 2):
            sums = products[i, j], products[i, j + 1], products[i + 1, j], products[i + 1, j + 1]
            for k in range(at_edges.shape[1]):
                sign = 1.0 - 2 * (k & 1)  # a run gains a row at its start and loses one at its end
                d, r = sign * at_edges[j, k], sign * at_edges[j + 1, k]
                sums = _plus(sums, at_edges[i, k], at_edges[i + 1, k], d, r)
            products[i + 2, j + 2], products[i + 2, j + 3] = sums[0], sums[1]
            products[i + 3, j + 2], products[i + 3, j + 3] = sums[2], sums[3]
    return products


@summing_subkernel
def _against_lag_0(driver: Floats, target: Floats, rows: Flags, order: int) -> Floats:
    """`products_by_lag` with only its first two columns filled, four lags in each pass."""
    products = np.empty((2 * order + 2, 2 * order + 2))
    chosen, d0, r0 = rows[order:], driver[order:], target[order:]
    for first in range(1, order + 1, 4):
        lags = 0, first, min(first + 1, order), min(first + 2, order), min(first + 3, order)
        d1, r1 = driver[order - lags[1] :], target[order - lags[1] :]
        d2, r2 = driver[order - lags[2] :], target[order - lags[2] :]
        d3, r3 = driver[order - lags[3] :], target[order - lags[3] :]
        d4, r4 = driver[order - lags[4] :], target[order - lags[4] :]
        now = one = two = three = four = (0.0, 0.0, 0.0, 0.0)
        for t in range(len(chosen)):
            d, r = d0[t], r0[t]
            d, r = (d, r) if chosen[t] else (0.0, 0.0)
            now = _plus(now, d, r, d, r)
            one, two = _plus(one, d1[t], r1[t], d, r), _plus(two, d2[t], r2[t], d, r)
            three, four = _plus(three, d3[t], r3[t], d, r), _plus(four, d4[t], r4[t], d, r)
        for k, (dd, dr, rd, rr) in enumerate((now, one, two, three, four)):
            products[2 * lags[k], 0], products[2 * lags[k], 1] = dd, dr
            products[2 * lags[k] + 1, 0], products[2 * lags[k] + 1, 1] = rd, rr
    return products
