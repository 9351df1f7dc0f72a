"""The method written out plainly, sharing no code with the engine, and known processes."""

import numpy as np


def plain_coherence(d, r, cycles_per_sample, order=4):
    """Coherence, both causal coherences and both gains by frequency; and the rows used."""
    d_lags = np.lib.stride_tricks.sliding_window_view(d, order + 1)[:, ::-1]
    r_lags = np.lib.stride_tricks.sliding_window_view(r, order + 1)[:, ::-1]
    whole = np.isfinite(d_lags).all(axis=1) & np.isfinite(r_lags).all(axis=1)
    d_lags, r_lags = d_lags[whole], r_lags[whole]
    x_d, x_r = np.hstack([d_lags[:, 1:], r_lags[:, 1:]]), np.hstack([d_lags, r_lags[:, 1:]])
    b_d, b_r = np.linalg.lstsq(x_d, d_lags[:, 0])[0], np.linalg.lstsq(x_r, r_lags[:, 0])[0]
    v_d, v_r = np.mean((d_lags[:, 0] - x_d @ b_d) ** 2), np.mean((r_lags[:, 0] - x_r @ b_r) ** 2)
    z = np.exp(-2j * np.pi * np.outer(cycles_per_sample, np.arange(order + 1)))
    a_dd, a_dr = z[:, 1:] @ b_d[:order], z[:, 1:] @ b_d[order:]
    a_rd, a_rr = z @ b_r[: order + 1], z[:, 1:] @ b_r[order + 1 :]

    def coherence(a_dr, a_rd):
        s_dd = abs(1 - a_rr) ** 2 * v_d + abs(a_dr) ** 2 * v_r
        s_rr = abs(a_rd) ** 2 * v_d + abs(1 - a_dd) ** 2 * v_r
        s_dr = (1 - a_rr) * np.conj(a_rd) * v_d + a_dr * np.conj(1 - a_dd) * v_r
        return abs(s_dr) ** 2 / (s_dd * s_rr)

    causal = coherence(0, a_rd), coherence(a_dr, 0)
    gains = abs(a_rd / (1 - a_rr)), abs(a_dr / (1 - a_dd))
    return np.array([coherence(a_dr, a_rd), *causal, *gains]), int(whole.sum())


def closed_loop_series(coefficients, variances, length, rng):
    """A realisation of `x[t] = sum(k=0..p) A[k] x[t-k] + w[t]`, as `[channel, time]`."""
    a = np.asarray(coefficients, dtype=float)
    order, settle = len(a) - 1, 500
    mixing = np.linalg.inv(np.eye(2) - a[0])
    past = np.hstack(mixing @ a[:0:-1])
    x = rng.normal(size=(length + settle, 2)) * np.sqrt(variances) @ mixing.T
    for t in range(order, len(x)):
        x[t] += past @ x[t - order : t].ravel()
    return x[settle:].T


# y1[t] = -0.7 y2[t-2] + w1, y2[t] = 0.7 y1[t] + w2: the system of Porta et al. that Fonseca uses
PORTA = ([[[0, 0], [0.7, 0]], [[0, 0], [0, 0]], [[0, -0.7], [0, 0]]], [1, 0.2])
