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
from stream_engine.jit import summing_kernel, summing_subkernel
from stream_engine.models.least_squares import regress, whole_rows
from stream_engine.models.preprocess import finite_extent
from stream_engine.models.products import whole_vectors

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
_NO_PENALTY = np.zeros((NOISE_ORDER, NOISE_ORDER))
# A fit's table has a column a beat, and in its rows lagged flow, the interval, lagged `|flow|`.
NN, RECTIFIED = LAGS, LAGS + 1


@dataclass(frozen=True, eq=False)
class Response:
    asymmetry: float
    asymmetry_se: float
    """From the noise alone."""
    strength: float
    """By how many standard deviations flow explains more of the intervals than chance would."""
    mean_ms: float
    flow: Floats
    weights: Floats
    """Of lagged flow and `|flow|` in the heart period, placed as in a fit's table."""
    noise_filter: Floats
    """The autoregression's coefficients, oldest beat first."""
    innovations_ms: Floats
    known: Flags
    """For each interval, whether it and all the flow that it answers were measured."""

    @property
    def driven_ms(self) -> Floats:
        """The change of heart period that the flow calls for, at each of its samples.

        Missing flow counts as none: a line across the gap would be a breath deeper than any.
        """
        driven_ms = _driven(np.where(np.isfinite(self.flow), self.flow, 0.0), self.weights)
        return _centred(driven_ms, np.isfinite(driven_ms))[0]


def fit_response(flow: Floats, midpoints: Floats, nn_ms: Floats) -> Response | None:
    """Fit consecutive intervals, whose midpoints are fractional indices into `flow`.

    NaN marks a bad interval or missing flow. None means too few whole rows, or a singular fit.
    """
    if finite_extent(flow)[2] <= LAGS + 3 or len(nn_ms) <= NOISE_ORDER:
        return None
    flow, _ = _centred(flow, np.isfinite(flow))
    table, known, mean_ms = _table(flow, midpoints, nn_ms)
    rows = whole_rows(known, NOISE_ORDER)
    if np.count_nonzero(rows) < FEWEST_ROWS:
        return None
    k, se, strength, weights, noise_filter, errors = _fit(table, rows)
    if not math.isfinite(se + strength):
        return None
    own = noise_filter, errors[rows]
    return Response(k, se, strength, mean_ms, flow, weights, *own, known[: len(nn_ms)])


@summing_kernel
def _centred(series: Floats, chosen: Flags) -> tuple[Floats, float]:
    """The series less the mean of its chosen values, and that mean."""
    total, count, centred = 0.0, 0, np.empty(len(series))
    for t in range(len(series)):
        total += series[t] if chosen[t] else 0.0
        count += chosen[t]
    for t in range(len(series)):
        centred[t] = series[t] - total / count
    return centred, total / count


@summing_kernel
def _table(flow: Floats, midpoints: Floats, nn_ms: Floats) -> tuple[Floats, Flags, float]:
    """The table of a fit, which columns are whole, and the mean that was taken from its intervals.

    Flow is taken at every lag before each midpoint, the longest first, by cubic interpolation.
    """
    table = np.zeros((2 * LAGS + 1, whole_vectors(len(midpoints))))
    good = np.zeros(table.shape[1], np.bool_)
    for beat, position in enumerate(midpoints):
        inside = REACH - 1 <= position < len(flow) + FIRST_LAG - 2
        index = int(position) if inside else REACH
        u = position - index if inside else np.nan
        a, b = -u * (u - 1) * (u - 2) / 6, (u + 1) * (u - 1) * (u - 2) / 2
        c, d = -u * (u + 1) * (u - 2) / 2, u * (u + 1) * (u - 1) / 6
        near, total = flow[index - LAST_LAG - 1 :], nn_ms[beat]
        for lag in range(LAGS):
            w, x, y, z = near[lag], near[lag + 1], near[lag + 2], near[lag + 3]
            table[lag, beat] = a * w + b * x + c * y + d * z
            table[RECTIFIED + lag, beat] = a * abs(w) + b * abs(x) + c * abs(y) + d * abs(z)
            total += table[lag, beat]
        good[beat] = np.isfinite(total)
    deviations, mean_ms = _centred(nn_ms, good)
    for beat, deviation in enumerate(deviations):
        table[NN, beat] = deviation
    return table, good, mean_ms


@summing_kernel
def _fit(table: Floats, rows: Flags) -> tuple[float, float, float, Floats, Floats, Floats]:
    """`k`, its error, the strength, the weight of each row of the table in the interval that the
    flow calls for, the noise filter, and the innovations."""
    noise_filter, weights = np.zeros(NOISE_ORDER), np.zeros(len(table))
    for _ in range(PASSES):
        plain = regress(_whitened(table[:RECTIFIED], rows, noise_filter), _PLAIN)[0]
        noise_filter = _autoregression(_less(table[NN], plain, table), rows)
    k = 0.0
    for last in (False, True):  # the second round frees `h` and the noise of the asymmetry itself
        white = _whitened(table, rows, noise_filter)
        h = _smooth_response(white, min(max(k, -LARGEST_FIRST_GUESS), LARGEST_FIRST_GUESS))
        y, term = white[NN], white[RECTIFIED]  # the term then takes the place of what it sums
        for beat, value in enumerate(_less(np.zeros(len(y)), h, white[RECTIFIED:])):
            term[beat] = -value
        of = regress(white[: RECTIFIED + 1], _LIGHT)
        unexplained, novel = _less(y, of[0], white), _less(term, of[1], white)
        k = _dot(novel, y) / _dot(novel, term)
        for lag in range(LAGS):
            weights[lag], weights[RECTIFIED + lag] = of[0, lag] - k * of[1, lag], k * h[lag]
        if not last:
            noise_filter = _autoregression(_less(table[NN], weights, table), rows)
    count, errors, scatter = rows.sum(), np.empty(len(y)), 0.0
    inflation = np.sqrt(count / (count - LAGS - NOISE_ORDER - 2))
    for beat in range(len(y)):
        errors[beat] = (unexplained[beat] - k * novel[beat]) * inflation
        # White's estimate, since the heart's own noise is not equally large throughout a breath.
        scatter += (novel[beat] * errors[beat]) ** 2
    explained = (_dot(y, y) - _dot(unexplained, unexplained)) * count / _dot(errors, errors)
    se, strength = np.sqrt(scatter) / abs(_dot(novel, term)), (explained - LAGS) / np.sqrt(2 * LAGS)
    return k, se, strength, weights, noise_filter, errors


@summing_subkernel
def _smooth_response(white: Floats, k: float) -> Floats:
    series = white[:RECTIFIED].copy()
    for lag in range(LAGS):
        for beat in range(series.shape[1]):
            series[lag, beat] += k * white[RECTIFIED + lag, beat]
    h: Floats = regress(series, _SMOOTH)[0]
    return h


@summing_subkernel
def _whitened(table: Floats, rows: Flags, noise_filter: Floats) -> Floats:
    """Each value less what the beats before it predict, and less the mean; 0 outside the rows."""
    white, chosen, count = np.zeros(table.shape), rows[NOISE_ORDER:], rows.sum()
    for i in range(len(table)):
        values, line, total = table[i], white[i, NOISE_ORDER:], 0.0
        for beat in range(len(line)):
            rest = values[beat + NOISE_ORDER]
            for lag in range(NOISE_ORDER):
                rest -= noise_filter[lag] * values[beat + lag]
            line[beat] = rest
            total += rest if chosen[beat] else 0.0
        for beat in range(len(line)):
            line[beat] = line[beat] - total / count if chosen[beat] else 0.0
    return white


@summing_subkernel
def _autoregression(noise: Floats, rows: Flags) -> Floats:
    """The filter that predicts the noise in the rows from the beats before them."""
    lagged, count = np.zeros((NOISE_ORDER + 1, len(noise))), rows.sum()
    for lag in range(NOISE_ORDER + 1):
        then, line, chosen, total = noise[lag:], lagged[lag], rows[NOISE_ORDER:], 0.0
        for beat in range(len(chosen)):
            total += then[beat] if chosen[beat] else 0.0
        for beat in range(len(chosen)):
            line[beat] = then[beat] - total / count if chosen[beat] else 0.0
    coefficients: Floats = regress(lagged, _NO_PENALTY)[0]
    return coefficients


@summing_kernel
def _driven(flow: Floats, weights: Floats) -> Floats:
    """What the weights make of the flow at each of its samples."""
    held = np.empty(len(flow) + LAGS - 1)
    for t in range(len(held)):
        held[t] = flow[min(max(t - LAST_LAG, 0), len(flow) - 1)]
    driven = np.zeros(len(flow))
    for lag in range(LAGS):
        then, plain, rectified = held[lag:], weights[lag], weights[RECTIFIED + lag]
        for t in range(len(flow)):
            driven[t] += plain * then[t] + rectified * abs(then[t])
    return driven


@summing_subkernel
def _less(series: Floats, weights: Floats, others: Floats) -> Floats:
    """`series - weights @ others[: len(weights)]`."""
    rest = series.copy()
    for i, weight in enumerate(weights):
        for t in range(len(rest)):
            rest[t] -= weight * others[i, t]
    return rest


@summing_subkernel
def _dot(x: Floats, y: Floats) -> float:
    total = 0.0
    for t in range(len(x)):
        total += x[t] * y[t]
    return total
