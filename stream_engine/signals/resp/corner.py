"""The corner at which air at rest begins to move, by least squares.

Flow that rises evenly from rest draws a line and then a parabola in volume. Fitting the two needs
no smoothing, so it spreads no onset into the hold before it, and it uses every sample, so it finds
the start of a slow breath that is still under the noise. Run backwards, it finds where flow ended.
"""

import math

from stream_engine.jit import subkernel
from stream_engine.signals.resp.trace import RING, Record

COEFFICIENTS = 3  # the line's level and slope, and the parabola's size
SLOPE_SHARE = 0.4  # only so much of a slope is believed, since air at rest should have none
FLATTENING = 0.04  # real flow flattens as it rises, which puts the corner this much too far out


@subkernel
def fit_corner(trace: Record, zero: float, rest: int, flank: int) -> tuple[float, float, float]:
    """The corner between the samples `rest` and `flank`, its standard error, and the RMS misfit.

    Volume is counted from `flank`. With the corner `m` samples from there, the parabola is
    (m - j)^2 at sample j, so each candidate's fit follows from running sums.
    """
    count, step = abs(flank - rest) + 1, 1 if rest > flank else -1
    if count <= COEFFICIENTS:
        return (rest + flank) / 2, float(count), 0.0
    middle, spread = (count - 1) / 2, count * (count**2 - 1) / 12 / SLOPE_SHARE
    volume = total = moment = square = 0.0
    for j in range(1, count):
        volume += _moved(trace, flank + step * j, step) - zero
        total, moment, square = total + volume, moment + (j - middle) * volume, square + volume**2
    mean, slope = total / count, moment / spread
    volume = sum0 = sum1 = sum2 = squares = cubes = fourths = 0.0
    best = before = after = last = corner = 0.0
    for j in range(count):
        left, m = volume - mean - slope * (j - middle), j + 1.0
        sum0, sum1, sum2 = sum0 + left, sum1 + j * left, sum2 + j * j * left
        squares, cubes, fourths = squares + m**2, cubes + m**3, fourths + m**4
        size = fourths - squares**2 / count - ((m - middle) * squares - cubes) ** 2 / spread
        gain = (m * m * sum0 - 2 * m * sum1 + sum2) ** 2 / size
        if gain > best and m < count:
            best, before, corner = gain, last, m
        elif m == corner + 1:
            after = gain
        last = gain
        volume += _moved(trace, flank + step * (j + 1), step) - zero
    bend = 2 * best - before - after
    if not bend > 0:
        return float(rest), float(count), 0.0
    shift = min(0.5, (after - before) / (2 * bend))
    residual = square - total * mean - moment * slope - best - bend * shift**2 / 2
    variance = max(0.0, residual) / (count - COEFFICIENTS)
    place = flank + step * (corner + shift) * (1 - FLATTENING)
    return place, math.sqrt(2 * variance / bend), math.sqrt(variance)


@subkernel
def _moved(trace: Record, n: int, step: int) -> float:
    return float(trace.flow[n & RING] + trace.flow[(n - step) & RING]) / 2
