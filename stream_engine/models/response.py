"""How the heart period answers flow, beat by beat. This model is ours, and in none of the papers.

    NN[i] = mean + sum(lag) h[lag] * (flow + k |flow|)(midpoint[i] - lag) + noise[i]

The noise is autoregressive over beats, and is whitened by Cochrane-Orcutt passes. The gains for
inflow and outflow are in the ratio (1 + k) to (1 - k), so `k` is the asymmetry. It is read from
the part of `|flow|`, passed through a smooth `h`, that no linear response to flow could produce.
"""

import math
from dataclasses import dataclass

import numpy as np

from stream_engine.arrays import Flags, Floats
from stream_engine.jit import summing_kernel
from stream_engine.models.least_squares import regress, whole_rows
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
_PLAIN, _SMOOTH, _LIGHT = (weight * _BENDS + RIDGE * np.eye(LAGS) for weight in (0, SMOOTH, LIGHT))
_NN, _FLOW, _RECTIFIED = 0, slice(1, LAGS + 1), slice(LAGS + 1, None)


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
    table = np.vstack([nn_ms, _lagged(flow, midpoints), _lagged(np.abs(flow), midpoints)])
    good = np.isfinite(table[_FLOW].sum(axis=0) + nn_ms)
    rows = whole_rows(good, NOISE_ORDER)
    if np.count_nonzero(rows) < FEWEST_ROWS:
        return None
    mean_ms = float(nn_ms[good].mean())
    table[_NN] -= mean_ms
    with np.errstate(divide="ignore", invalid="ignore"):
        response = _fit(bridge(flow), table, rows, mean_ms)
    return response if math.isfinite(response.asymmetry_se + response.strength) else None


def _fit(flow: Floats, table: Floats, rows: Flags, mean_ms: float) -> Response:
    """`table` has a column a beat: the interval, lagged flow, and lagged `|flow|`."""
    runs = np.flatnonzero(rows) + np.arange(-NOISE_ORDER, 1)[:, None]
    noise_filter = np.zeros(NOISE_ORDER)
    for _ in range(PASSES):
        white = _whitened(table[: _FLOW.stop], rows, noise_filter)
        plain = regress(white[_FLOW], white[_NN, None], _PLAIN)[0]
        noise_filter = _autoregression((table[_NN] - plain @ table[_FLOW])[runs])
    k = 0.0
    for last in (False, True):  # the second round frees `h` and the noise of the asymmetry itself
        white = _whitened(table, rows, noise_filter)
        x, rectified, y = white[_FLOW], white[_RECTIFIED], white[_NN]
        guess = min(max(k, -LARGEST_FIRST_GUESS), LARGEST_FIRST_GUESS)
        h = regress(x + guess * rectified, y[None], _SMOOTH)[0]
        term = h @ rectified
        of_term, of_y = regress(x, np.array([term, y]), _LIGHT)
        novel = term - of_term @ x
        k = float(novel @ y / (novel @ term))
        plain = of_y - k * of_term
        if not last:
            noise_ms = table[_NN] - plain @ table[_FLOW] - k * h @ table[_RECTIFIED]
            noise_filter = _autoregression(noise_ms[runs])
    errors = (y - plain @ x - k * term)[rows]
    errors *= np.sqrt(len(errors) / (len(errors) - LAGS - NOISE_ORDER - 2))
    # White's estimate, since the heart's own noise is not equally large throughout a breath.
    se = np.linalg.norm(novel[rows] * errors) / abs(novel @ term)
    unexplained = y - of_y @ x
    explained = (y @ y - unexplained @ unexplained) * len(errors) / (errors @ errors)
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


@summing_kernel
def _lagged(series: Floats, positions: Floats) -> Floats:
    """The series at every lag before each position, the longest first, by cubic interpolation.

    A column that would reach beyond the series is NaN.
    """
    lagged = np.empty((LAGS, len(positions)))
    for beat, position in enumerate(positions):
        inside = REACH - 1 <= position < len(series) + FIRST_LAG - 2
        index = int(position) if inside else REACH
        u = position - index if inside else np.nan
        a, b = -u * (u - 1) * (u - 2) / 6, (u + 1) * (u - 1) * (u - 2) / 2
        c, d = -u * (u + 1) * (u - 2) / 2, u * (u + 1) * (u - 1) / 6
        x = series[index - LAST_LAG - 1 :]
        for lag in range(LAGS):
            lagged[lag, beat] = a * x[lag] + b * x[lag + 1] + c * x[lag + 2] + d * x[lag + 3]
    return lagged


def _filtered(series: Floats, response: Floats) -> Floats:
    held = np.full(LAST_LAG, series[0]), series, np.full(-FIRST_LAG, series[-1])
    return np.correlate(np.concatenate(held), response)


@summing_kernel
def _whitened(table: Floats, rows: Flags, noise_filter: Floats) -> Floats:
    """Each value less what the beats before it predict, and less the mean; 0 outside the rows."""
    white, chosen = np.zeros(table.shape), rows[NOISE_ORDER:]
    for i in range(len(table)):
        values, line = table[i], white[i, NOISE_ORDER:]
        total = count = 0.0
        for beat in range(len(line)):
            rest = values[beat + NOISE_ORDER]
            for lag in range(NOISE_ORDER):
                rest -= noise_filter[lag] * values[beat + lag]
            line[beat] = rest
            total += rest if chosen[beat] else 0.0
            count += chosen[beat]
        for beat in range(len(line)):
            line[beat] = line[beat] - total / count if chosen[beat] else 0.0
    return white


def _autoregression(runs: Floats) -> Floats:
    """The filter that predicts the last row of `[lag, beat]` from the others."""
    runs = runs - runs.sum(axis=1, keepdims=True) / runs.shape[1]
    coefficients: Floats = regress(runs[:-1], runs[-1:], np.zeros((NOISE_ORDER, NOISE_ORDER)))[0]
    return coefficients
