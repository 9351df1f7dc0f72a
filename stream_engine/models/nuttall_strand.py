"""The Nuttall-Strand recursion, the multichannel form of Burg's method.

Each step finds the partial covariance `delta` that minimises the forward and backward prediction
errors together, each weighted by its inverse covariance, so the model is always stable:

    E_ff inv(P_f) delta + delta inv(P_b) E_bb = 2 E_fb

The matrices are a few numbers each, so plain loops beat a linear algebra library many times over.
"""

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel, subkernel, summing_subkernel
from stream_engine.models.products import cross_products


@subkernel
def _quarter(products: Floats, row: int, column: int) -> Floats:
    m = len(products) // 2
    return products[row * m : row * m + m, column * m : column * m + m].copy()


@summing_subkernel
def _subtract(result: Floats, kept: Floats, weights: Floats, others: Floats, delay: int) -> None:
    """`result = kept - weights @ others`, moved `delay` columns to the right."""
    for i in range(len(weights)):
        row = result[i, delay:]
        for j in range(len(weights)):
            weight = weights[i, j]
            for t in range(len(row)):
                row[t] = (row[t] if j else kept[i, t]) - weight * others[j, t]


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


@subkernel
def _lattice(series: Floats, order: int) -> Floats:
    """The errors of order 0: the forward ones, and under them the backward ones a step late.

    Ahead of the series stands an impulse for each channel. The steps that turn the series into its
    errors turn those into the coefficients.
    """
    m, n = series.shape
    lead = m * (order + 1)
    errors = np.zeros((2 * m, lead + n))
    for i in range(m):
        errors[i, i * (order + 1)] = -1.0
        for t in range(n):
            errors[i, lead + t] = series[i, t]
        for t in range(lead + n - 1):
            errors[m + i, t + 1] = errors[i, t]
    return errors


@kernel
def recursion(stack: Floats, order: int) -> tuple[Floats, Floats]:
    """Coefficients `[member, lag - 1, output, input]`, and noise covariances times the length."""
    members, m, _ = stack.shape
    coefficients, residuals = np.empty((members, order, m, m)), np.empty((members, m, m))
    for member, series in enumerate(stack):
        errors, p_forward = _lattice(series, order), cross_products(series, 0)
        spare, p_backward = np.zeros(errors.shape), p_forward.copy()
        for k in range(1, order + 1):
            products = cross_products(errors, m * (order + 1) + k)
            delta = _partial_covariance(
                _times_inverse(_quarter(products, 0, 0), p_forward),
                _times_inverse(_quarter(products, 1, 1), p_backward),
                _quarter(products, 0, 1),
            )
            delta_t = delta.T.copy()
            a_k, b_k = _times_inverse(delta, p_backward), _times_inverse(delta_t, p_forward)
            _subtract(p_forward, p_forward, a_k, delta_t, 0)
            _subtract(p_backward, p_backward, b_k, delta, 0)
            forward, backward = errors[:m], errors[m:]
            _subtract(spare[:m], forward, a_k, backward, 0)
            _subtract(spare[m:], backward, b_k, forward, 1)
            errors, spare = spare, errors
        for i in range(m):
            for j in range(m):
                residuals[member, i, j] = p_forward[i, j]
                for lag in range(order):
                    coefficients[member, lag, i, j] = errors[i, j * (order + 1) + lag + 1]
    return coefficients, residuals
