"""From beats and flow to the evenly sampled, zero-mean series that the models take."""

import numpy as np
from numpy.typing import ArrayLike

from stream_engine.arrays import Floats
from stream_engine.errors import InputError
from stream_engine.jit import kernel, subkernel, summing_kernel, summing_subkernel

PAD = 9  # samples mirrored at each end, as scipy.signal.filtfilt does for a second-order filter
SPLINE_RUN = 4  # points made at once, and overwritten if too many: an exact count mispredicts


def highpass(series: ArrayLike, corner_hz: float = 0.05, fs: float = 4.0) -> Floats:
    """Second-order Butterworth, forward and backward. NaN stretches are bridged, then put back."""
    x = np.array(series, dtype=float)
    if x.ndim != 1 or len(x) <= PAD or not 0 < corner_hz < fs / 2:
        raise InputError(f"highpass needs a series of over {PAD} samples and a corner below fs/2")
    bridged = bridge(x)
    return np.where(np.isfinite(x), highpass_pair(bridged, bridged, corner_hz / fs)[0], np.nan)


def detrend(series: Floats) -> Floats:
    """The series less its least-squares line, along the last axis."""
    rows = np.ascontiguousarray(series).reshape(-1, series.shape[-1])
    return _detrend_rows(rows).reshape(series.shape)


@summing_kernel
def _detrend_rows(rows: Floats) -> Floats:
    flat, count = np.empty(rows.shape), rows.shape[1]
    middle, squares = (count - 1) / 2, count * (count**2 - 1) / 12
    for i in range(len(rows)):
        total = moment = 0.0
        for t in range(count):
            total += rows[i, t]
            moment += rows[i, t] * (t - middle)
        for t in range(count):
            flat[i, t] = rows[i, t] - total / count - moment / squares * (t - middle)
    return flat


@kernel
def bridge(series: Floats) -> Floats:
    """A copy with straight lines across NaN stretches, and the end values held beyond them."""
    bridged, (first, stop, count) = series.copy(), finite_extent(series)
    for t in range(first):
        bridged[t] = series[first] if count else 0.0
    for t in range(stop, len(series)):
        bridged[t] = series[stop - 1]
    last = first
    for t in range(first + 1, stop if count < stop - first else 0):
        if np.isfinite(series[t]):
            before = series[last]
            for gap in range(last + 1, t):
                bridged[gap] = before + (series[t] - before) * (gap - last) / (t - last)
            last = t
    return bridged


@subkernel
def _padded(series: Floats) -> Floats:
    n = len(series)
    x = np.empty(n + 2 * PAD)
    middle = x[PAD:]
    for t in range(n):
        middle[t] = series[t]
    for k in range(1, PAD + 1):
        x[PAD - k] = 2 * series[0] - series[k]
        x[PAD + n - 1 + k] = 2 * series[n - 1] - series[n - 1 - k]
    return x


@summing_kernel
def highpass_pair(first: Floats, second: Floats, corner: float) -> tuple[Floats, Floats]:
    """`highpass` for two series without gaps; `corner` is in cycles a sample.

    Each step waits for the one before, so a second series costs almost nothing.
    """
    warped = np.tan(np.pi * corner)
    gain = 1 / (1 + np.sqrt(2) * warped + warped**2)
    a1, a2 = 2 * (warped**2 - 1) * gain, (1 - np.sqrt(2) * warped + warped**2) * gain
    one, two = _padded(first), _padded(second)
    for step in (1, -1):
        x, u = one[::step], two[::step]
        x1, x2, y1, y2 = x[0], x[0], 0.0, 0.0
        u1, u2, v1, v2 = u[0], u[0], 0.0, 0.0
        for t in range(len(x)):
            x0, u0 = x[t], u[t]
            x[t] = y0 = gain * (x0 - 2 * x1 + x2) - a2 * y2 - a1 * y1
            u[t] = v0 = gain * (u0 - 2 * u1 + u2) - a2 * v2 - a1 * v1
            x2, x1, y2, y1 = x1, x0, y1, y0
            u2, u1, v2, v1 = u1, u0, v1, v0
    return one[PAD:-PAD], two[PAD:-PAD]


@summing_subkernel
def _spline_pieces(t: Floats, y: Floats) -> Floats:
    """The natural cubic spline through each run of finite `y`: the factors of the first, second
    and third power of the time since each knot, as `[power - 1, knot]`."""
    pieces = np.zeros((3, len(t)))
    slope, square, cubic = pieces[0], pieces[1], pieces[2]
    upper, intervals = np.zeros(len(t)), len(t) - 1
    for i in range(intervals):
        slope[i] = (y[i + 1] - y[i]) / (t[i + 1] - t[i])
    inverse = solved = 0.0
    for i in range(1, intervals):
        before, after, bend = t[i] - t[i - 1], t[i + 1] - t[i], 3 * (slope[i] - slope[i - 1])
        inverse = 1 / (2 * (before + after) - before**2 * inverse) if np.isfinite(bend) else 0.0
        solved = (bend - before * solved) * inverse if np.isfinite(bend) else 0.0
        upper[i], square[i] = after * inverse, solved
    solved = 0.0
    for i in range(intervals - 1, 0, -1):
        square[i] = solved = square[i] - upper[i] * solved
    for i in range(intervals):
        width = t[i + 1] - t[i]
        slope[i] -= width * (2 * square[i] + square[i + 1]) / 3
        cubic[i] = (square[i + 1] - square[i]) / (3 * width)
    return pieces


@summing_kernel
def spline_on_grid(t: Floats, y: Floats, first: int, count: int, fs: float) -> Floats:
    """Cubic spline at `(first + k) / fs`; NaN outside the knots and next to a NaN knot."""
    pieces = _spline_pieces(t, y)
    grid, step = np.full(count + SPLINE_RUN, np.nan), 1 / fs
    k = max(0, int(np.ceil(t[0] * fs)) - first) if len(t) else 0
    for i in range(len(t) - 1):
        level, slope, square, cubic = y[i], pieces[0, i], pieces[1, i], pieces[2, i]
        stop = min(count, int(np.ceil(t[i + 1] * fs)) - first)
        for start in range(k, stop, SPLINE_RUN):
            offset = (first + start) * step - t[i]
            for j in range(SPLINE_RUN):
                dt = offset + j * step
                grid[np.uint64(start + j)] = level + dt * (slope + dt * (square + dt * cubic))
        k = max(k, stop)
    for j in range(k, count):
        grid[j] = np.nan
    return grid[:count]


@subkernel
def cubics(series: Floats) -> Floats:
    """From each sample to the next, the cubic through the four nearest, lowest power first."""
    pieces = np.full((len(series), 4), np.nan)
    for i in range(1, len(series) - 2):
        before, now, after, later = series[i - 1], series[i], series[i + 1], series[i + 2]
        square, cubic = (before + after) / 2 - now, (later - before) / 6 + (now - after) / 2
        pieces[i, 0], pieces[i, 1] = now, after - now - square - cubic
        pieces[i, 2], pieces[i, 3] = square, cubic
    return pieces


@summing_subkernel
def value_at(pieces: Floats, position: float) -> float:
    """The value of `cubics` at a fractional index, held where their ends leave off."""
    position = min(max(position, 1.0), len(pieces) - 3.0)
    u, i = position - np.floor(position), np.uint32(position)
    return float(pieces[i, 0] + u * (pieces[i, 1] + u * (pieces[i, 2] + u * pieces[i, 3])))


@kernel
def sample_at(series: Floats, positions: Floats) -> Floats:
    """Cubic interpolation at fractional indices."""
    pieces, values = cubics(series), np.empty(len(positions))
    for k, position in enumerate(positions):
        values[k] = value_at(pieces, position)
    return values


@summing_kernel
def finite_extent(series: Floats) -> tuple[int, int, int]:
    """The first and one past the last finite sample, and how many are finite."""
    first, stop, count = 0, len(series), 0
    while first < stop and not np.isfinite(series[first]):
        first += 1
    while stop > first and not np.isfinite(series[stop - 1]):
        stop -= 1
    for t in range(len(series)):
        count += np.isfinite(series[t])
    return first, stop, count
