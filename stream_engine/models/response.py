"""How the heart period answers flow, beat by beat. This model is ours, and in none of the papers.

    NN[i] = mean + sum(lag) h[lag] * (flow + k |flow|)(midpoint[i] - lag) + noise[i]

The noise is autoregressive over beats, and is whitened by Cochrane-Orcutt passes. The gains for
inflow and outflow are in the ratio (1 + k) to (1 - k), so `k` is the asymmetry. It is read from
the part of `|flow|`, passed through a smooth `h`, that no linear response to flow could produce.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_engine.arrays import Floats, Ints
from stream_engine.models.preprocess import bridge

# In samples at 4 Hz: -0.5 to 6 s. With steps of two samples, chance passes for a finding.
FIRST_LAG, LAST_LAG = -2, 24
LAGS = LAST_LAG - FIRST_LAG + 1
REACH = LAST_LAG + 2  # the samples of flow that an interval needs before its midpoint
NOISE_ORDER = 6
PASSES = 3
FEWEST_ROWS = 2 * (LAGS + NOISE_ORDER)
# Weights of a penalty on the bends of `h`, against the mean energy of a whitened regressor. The
# smooth `h` only aims the test. The light one guards lags that the breath hardly explores: ten
# times more of it begins to mistake a quick response for an asymmetric one.
SMOOTH, LIGHT = 1.0, 0.01
LARGEST_FIRST_GUESS = 0.5  # beyond this a first `k` is more likely noise than a help to `h`
RIDGE = 1e-9  # keeps the equations of a perfectly periodic flow solvable

_SECOND_DIFFERENCE = np.diff(np.eye(LAGS), 2, axis=0)
_BENDS = _SECOND_DIFFERENCE.T @ _SECOND_DIFFERENCE
_FLOW, _RECTIFIED, _NN = slice(LAGS), slice(LAGS, -1), -1


@dataclass(frozen=True, eq=False)
class Response:
    asymmetry: float
    asymmetry_se: float
    """From the noise alone."""
    strength: float
    """By how many standard deviations flow explains more of the intervals than chance would."""
    mean_ms: float
    driven_ms: Floats
    """The change of heart period that the flow calls for, at each of its samples."""
    noise_filter: Floats
    """The autoregression's coefficients, oldest beat first."""
    innovations_ms: Floats


def fit_response(flow: Floats, midpoints: Floats, nn_ms: Floats) -> Response | None:
    """Fit consecutive intervals, whose midpoints are fractional indices into `flow`.

    NaN marks a bad interval or missing flow. None means too few whole rows, or a singular fit.
    """
    present = np.isfinite(flow)
    if present.sum() <= LAGS + 3 or len(nn_ms) <= NOISE_ORDER:
        return None
    flow = flow - flow[present].mean()
    table = np.column_stack([_lagged(flow, midpoints), _lagged(np.abs(flow), midpoints), nn_ms])
    good = np.isfinite(table[:, 0] + table[:, _FLOW].sum(axis=1) + nn_ms)
    rows = np.flatnonzero(sliding_window_view(good, NOISE_ORDER + 1).all(axis=1))
    if len(rows) < FEWEST_ROWS:
        return None
    mean_ms = float(nn_ms[good].mean())
    table = np.where(good[:, None], table - table[good].mean(axis=0), 0.0)
    try:
        with np.errstate(divide="raise", invalid="raise"):
            return _fit(bridge(flow), table, rows, mean_ms)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


def _fit(flow: Floats, table: Floats, rows: Ints, mean_ms: float) -> Response:
    """`table` has a row a beat: lagged flow, lagged `|flow|`, and the interval."""
    linear = np.column_stack([table[:, _FLOW], table[:, _NN]])
    noise_filter = np.zeros(NOISE_ORDER)
    for _ in range(PASSES):
        white = _whitened(linear, rows, noise_filter)
        plain = _solved(white[:, _FLOW], white[:, _NN], 0.0)
        noise_filter = _autoregression(table[:, _NN] - table[:, _FLOW] @ plain, rows)
    k = 0.0
    for last in (False, True):  # the second round frees `h` and the noise of the asymmetry itself
        white = _whitened(table, rows, noise_filter)
        x, rectified, y = white[:, _FLOW], white[:, _RECTIFIED], white[:, _NN]
        guess = min(max(k, -LARGEST_FIRST_GUESS), LARGEST_FIRST_GUESS)
        h = _solved(x + guess * rectified, y, SMOOTH)
        term = rectified @ h
        of_term, of_y = _solved(x, np.column_stack([term, y]), LIGHT).T
        novel = term - x @ of_term
        k = float(novel @ y / (novel @ term))
        plain = of_y - k * of_term
        if not last:
            noise_ms = table[:, _NN] - table[:, _FLOW] @ plain - k * table[:, _RECTIFIED] @ h
            noise_filter = _autoregression(noise_ms, rows)
    errors = (y - x @ plain - k * term) * np.sqrt(len(y) / (len(y) - LAGS - NOISE_ORDER - 2))
    # White's estimate, since the heart's own noise is not equally large throughout a breath.
    se = np.linalg.norm(novel * errors) / abs(novel @ term)
    explained = (y @ y - np.sum((y - x @ of_y) ** 2)) / np.mean(errors**2)
    driven_ms = _filtered(flow, plain) + k * _filtered(np.abs(flow), h)
    return Response(
        asymmetry=k,
        asymmetry_se=float(se),
        strength=float((explained - LAGS) / np.sqrt(2 * LAGS)),
        mean_ms=mean_ms,
        driven_ms=driven_ms - driven_ms.mean(),
        noise_filter=noise_filter,
        innovations_ms=errors,
    )


def _lagged(series: Floats, positions: Floats) -> Floats:
    """The series at every lag before each position, the longest first, by cubic interpolation.

    A row that would reach beyond the series is NaN.
    """
    inside = (positions >= REACH - 1) & (positions < len(series) + FIRST_LAG - 2)
    index = np.where(inside, positions, REACH).astype(np.int64)
    u = np.where(inside, positions - index, np.nan)[:, None]
    around = sliding_window_view(series, LAGS + 3)[index - LAST_LAG - 1]
    lagged: Floats = (
        around[:, :-3] * (-u * (u - 1) * (u - 2) / 6)
        + around[:, 1:-2] * ((u + 1) * (u - 1) * (u - 2) / 2)
        + around[:, 2:-1] * (-u * (u + 1) * (u - 2) / 2)
        + around[:, 3:] * (u * (u + 1) * (u - 1) / 6)
    )
    return lagged


def _filtered(series: Floats, response: Floats) -> Floats:
    return np.correlate(np.pad(series, (LAST_LAG, -FIRST_LAG), "edge"), response)


def _whitened(table: Floats, rows: Ints, noise_filter: Floats) -> Floats:
    """The chosen rows less what the beats before them predict, and less their mean."""
    every = sliding_window_view(table, NOISE_ORDER + 1, axis=0) @ np.append(-noise_filter, 1)
    white: Floats = every[rows] - every[rows].mean(axis=0)
    return white


def _solved(regressors: Floats, targets: Floats, smoothing: float) -> Floats:
    gram = regressors.T @ regressors
    penalty = gram.trace() / LAGS * (smoothing * _BENDS + RIDGE * np.eye(LAGS))
    return np.asarray(np.linalg.solve(gram + penalty, regressors.T @ targets), np.float64)


def _autoregression(noise: Floats, rows: Ints) -> Floats:
    runs = sliding_window_view(noise, NOISE_ORDER + 1)[rows]
    runs = runs - runs.mean(axis=0)
    gram = runs.T @ runs
    return np.asarray(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), np.float64)
