"""The Nuttall-Strand recursion, the multichannel form of Burg's method.

Each step finds the partial covariance `delta` that minimises the forward and backward prediction
errors together, each weighted by its inverse covariance, so the model is always stable:

    E_ff inv(P_f) delta + delta inv(P_b) E_bb = 2 E_fb

The matrices are a few numbers each, so plain loops beat a linear algebra library many times over.
"""

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel, subkernel, summing_subkernel


@summing_subkernel
def _products(x: Floats, x_from: int, y: Floats, y_from: int, count: int) -> Floats:
    """`x @ y.T`, over `count` columns of each from the given ones."""
    products = np.empty((len(x), len(y)))
    for i in range(len(x)):
        for j in range(len(y)):
            left, right, total = x[i, x_from:], y[j, y_from:], 0.0
            for t in range(count):
                total += left[t] * right[t]
            products[i, j] = total
    return products


@summing_subkernel
def _subtract(target: Floats, first: int, weights: Floats, source: Floats, count: int) -> None:
    """`target[:, first : first + count] -= weights @ source[:, :count]`."""
    for i in range(len(weights)):
        for j in range(len(weights)):
            row, other, weight = target[i, first:], source[j], weights[i, j]
            for t in range(count):
                row[t] -= weight * other[t]


@subkernel
def _times_inverse(x: Floats, matrix: Floats) -> Floats:
    """`x @ inv(matrix)`, by Gauss-Jordan elimination on columns; NaN or infinite if singular."""
    x, matrix, leading = x.copy(), matrix.copy(), np.empty(len(matrix))
    for p in range(len(matrix)):
        pivot = p
        for j in range(p + 1, len(matrix)):
            pivot = j if abs(matrix[p, j]) > abs(matrix[p, pivot]) else pivot
        for j in range(len(matrix)):
            leading[j] = matrix[p, j]
        leading[p], leading[pivot] = leading[pivot], leading[p]
        for block in (x, matrix):
            for i in range(len(block)):
                scaled = block[i, pivot] / leading[p]
                block[i, pivot] = block[i, p]
                for j in range(len(matrix)):
                    block[i, j] -= leading[j] * scaled
                block[i, p] = scaled
    return x


@subkernel
def _partial_covariance(left: Floats, right_t: Floats, cross: Floats) -> Floats:
    """The X with `left @ X + X @ right_t.T == 2 * cross`, as one linear system in its elements."""
    m = len(cross)
    system = np.zeros((m * m, m * m))
    for i in range(m):
        for j in range(m):
            for k in range(m):
                system[k * m + j, i * m + j] += left[i, k] / 2
                system[i * m + k, i * m + j] += right_t[j, k] / 2
    return _times_inverse(cross.reshape(1, m * m), system).reshape(m, m)


@kernel
def recursion(series: Floats, order: int) -> tuple[Floats, Floats]:
    """Coefficients as `[output, (lag - 1, input)]`, and the noise covariance times the length."""
    m, n = series.shape
    forward, backward = series.copy(), series.copy()
    p_forward, p_backward = _products(series, 0, series, 0, n), _products(series, 0, series, 0, n)
    # The error filters, lag by lag. The backward one is kept reversed, as the update pairs them.
    a, b = np.zeros((m, (order + 1) * m)), np.zeros((m, (order + 1) * m))
    for i in range(m):
        a[i, i] = b[i, i] = -1.0
    for k in range(1, order + 1):
        count = n - k
        delta = _partial_covariance(
            _times_inverse(_products(forward, k, forward, k, count), p_forward),
            _times_inverse(_products(backward, 0, backward, 0, count), p_backward),
            _products(forward, k, backward, 0, count),
        )
        delta_t = delta.T.copy()
        a_k, b_k = _times_inverse(delta, p_backward), _times_inverse(delta_t, p_forward)
        _subtract(p_forward, 0, a_k, delta_t, m)
        _subtract(p_backward, 0, b_k, delta, m)
        later = _tail(forward, k)
        _subtract(forward, k, a_k, backward, count)
        _subtract(backward, 0, b_k, later, count)
        a_before, b_before = a.copy(), b
        b = _tail(b, -m)
        _subtract(a, m, a_k, b_before, k * m)
        _subtract(b, 0, b_k, a_before, k * m)
    return _tail(a, m), p_forward


@subkernel
def _tail(x: Floats, first: int) -> Floats:
    """A copy moved `first` columns to the left, with zeros where it had nothing."""
    moved = np.zeros(x.shape)
    for i in range(len(x)):
        source, row = x[i, max(first, 0) :], moved[i, max(-first, 0) :]
        for t in range(x.shape[1] - abs(first)):
            row[t] = source[t]
    return moved
