"""The Nuttall-Strand recursion, the multichannel form of Burg's method.

Each step finds the partial covariance `delta` that minimises the forward and backward prediction
errors together, each weighted by its inverse covariance, so the model is always stable:

    E_ff inv(P_f) delta + delta inv(P_b) E_bb = 2 E_fb

Ahead of the series stands an impulse for each channel. The steps that turn the series into its
errors turn those impulses into the coefficients.

`recursion` is the method for any number of channels. Every epoch and surrogate has two, whose
matrices are four numbers each, and `pair_recursion` is the same in a kernel.
"""

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel, subkernel
from stream_engine.models.products import Four, cross_products


def recursion(stack: Floats, order: int) -> tuple[Floats, Floats]:
    """Coefficients `[member, lag - 1, output, input]`, and noise covariances times the length."""
    members, m, _ = stack.shape
    lead, one = m * (order + 1), np.eye(m)
    impulses = np.tile(np.kron(-one, np.eye(1, order + 1)), (members, 1, 1))
    forward = backward = np.concatenate([impulses, stack], axis=2)
    p_forward = p_backward = stack @ stack.mT
    for k in range(1, order + 1):
        backward = np.pad(backward[..., :-1], ((0, 0), (0, 0), (1, 0)))
        f, b = forward[..., lead + k :], backward[..., lead + k :]
        over_f, over_b = np.linalg.inv(p_forward), np.linalg.inv(p_backward)
        system = np.kron(f @ f.mT @ over_f, one) + np.kron(one, b @ b.mT @ over_b)
        delta = np.linalg.solve(system, 2 * (f @ b.mT).reshape(-1, m * m, 1)).reshape(-1, m, m)
        a_k, b_k = delta @ over_b, delta.mT @ over_f
        p_forward, p_backward = p_forward - a_k @ delta.mT, p_backward - b_k @ delta
        forward, backward = forward - a_k @ backward, backward - b_k @ forward
    lagged = forward[..., :lead].reshape(members, m, m, order + 1)[..., 1:]
    return lagged.transpose(0, 3, 1, 2).copy(), p_forward


@kernel
def pair_recursion(stack: Floats, order: int) -> tuple[Floats, Floats]:
    coefficients, residuals = np.empty((len(stack), order, 2, 2)), np.empty((len(stack), 2, 2))
    lead = 2 * (order + 1)
    for member, series in enumerate(stack):
        errors = _start(series, order, lead)
        p_forward = p_backward = _block(cross_products(series, 0), 0, 0)
        for k in range(1, order + 1):
            products = cross_products(errors, lead + k)
            over_f, over_b = _inverse(p_forward), _inverse(p_backward)
            left, right = _times(_block(products, 0, 0), over_f), _block(products, 2, 2)
            delta = _partial_covariance(left, _times(over_b, right), _block(products, 0, 2))
            delta_t = delta[0], delta[2], delta[1], delta[3]
            a_k, b_k = _times(delta, over_b), _times(delta_t, over_f)
            p_forward = _plus(p_forward, -1.0, _times(a_k, delta_t))
            p_backward = _plus(p_backward, -1.0, _times(b_k, delta))
            _step(errors, a_k, b_k)
        for i in range(2):
            for j in range(2):
                residuals[member, i, j] = p_forward[2 * i + j]
                for lag in range(order):
                    coefficients[member, lag, i, j] = errors[i, j * (order + 1) + lag + 1]
    return coefficients, residuals


@subkernel
def _start(series: Floats, order: int, lead: int) -> Floats:
    """The errors of order 0: the forward ones, and under them the backward ones a step late."""
    errors = np.zeros((4, lead + series.shape[1]))
    for i in range(2):
        errors[i, i * (order + 1)] = errors[2 + i, i * (order + 1) + 1] = -1.0
        now, late = errors[i, lead:], errors[2 + i, lead + 1 :]
        for t in range(len(now)):
            now[t] = series[i, t]
        for t in range(len(late)):
            late[t] = series[i, t]
    return errors


@subkernel
def _step(errors: Floats, a: Four, b: Four) -> None:
    backward = np.empty((2, errors.shape[1]))
    for t in range(errors.shape[1]):
        f0, f1, b0, b1 = errors[0, t], errors[1, t], errors[2, t], errors[3, t]
        errors[0, t], errors[1, t] = f0 - a[0] * b0 - a[1] * b1, f1 - a[2] * b0 - a[3] * b1
        backward[0, t], backward[1, t] = b0 - b[0] * f0 - b[1] * f1, b1 - b[2] * f0 - b[3] * f1
    for i in range(2):
        for t in range(errors.shape[1] - 1):
            errors[2 + i, t + 1] = backward[i, t]


@subkernel
def _partial_covariance(left: Four, right: Four, cross: Four) -> Four:
    """The X with `left @ X + X @ right == 2 * cross`, by the Cayley-Hamilton theorem."""
    a, b, c, d = right
    polynomial = _plus(_plus(_times(left, left), a + d, left), a * d - b * c, (1.0, 0.0, 0.0, 1.0))
    known = _plus(_times(left, cross), 1.0, _times(cross, (d, -b, -c, a)))
    return _times(_inverse(polynomial), _plus(known, 1.0, known))


@subkernel
def _block(x: Floats, i: int, j: int) -> Four:
    return x[i, j], x[i, j + 1], x[i + 1, j], x[i + 1, j + 1]


@subkernel
def _plus(x: Four, factor: float, y: Four) -> Four:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2], x[3] + factor * y[3]


@subkernel
def _times(x: Four, y: Four) -> Four:
    (a, b, c, d), (e, f, g, h) = x, y
    return a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h


@subkernel
def _inverse(x: Four) -> Four:
    """Not finite if it is singular."""
    a, b, c, d = x
    scale = 1 / (a * d - b * c)
    return d * scale, -b * scale, -c * scale, a * scale
