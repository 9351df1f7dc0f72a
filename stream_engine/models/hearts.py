"""Surrogate hearts that answer the real flow as the real heart does, and never act back on it.

Shifting or scrambling RR cuts both arms of the loop, and a measure of the heart's effect on the
breath is then compared with a world in which the breath has no effect on the heart either. These
hearts cut one arm only. Each times its own beats, because where a beat samples the breath is the
very thing that looks like the heart leading.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from stream_engine.arrays import Floats, Ints
from stream_engine.jit import kernel, subkernel, summing_subkernel
from stream_engine.models.coupling import largest_root
from stream_engine.models.preprocess import cubics, highpass_pair, spline_on_grid, value_at
from stream_engine.models.response import Response

RUN_IN_BEATS = 50  # lets the noise forget that it began at rest
LARGEST_POLE = 0.99  # least squares may put a slow drift outside the unit circle
SHORTEST_SHARE = 0.25  # of the mean interval; only keeps time moving forward


def surrogate_intervals(
    response: Response, first: float, fs: float, shape: tuple[int, int], seed: int, *, driven: bool
) -> Floats:
    """Intervals in ms as `[heart, beat]`, from a beat at the fractional index `first` of the flow.

    Unless `driven`, the hearts have the real one's own variation and do not answer the flow at all.
    """
    hearts, beats = shape
    draws = _draws(seed, (hearts * (RUN_IN_BEATS + beats)).bit_length())
    own = response.mean_ms, response.noise_filter, response.innovations_ms
    return _intervals(response.driven_ms * driven, *own, draws, shape, first, fs / 1000)


@lru_cache(maxsize=2)
def _draws(seed: int, bits: int) -> NDArray[np.uint32]:
    """Every test begins at the same seed, so its first `2**bits` random numbers are kept."""
    return np.random.default_rng(seed).integers(0, 2**32, 1 << bits, np.uint32)


@kernel
def _intervals(
    driven_ms: Floats,
    mean_ms: float,
    noise_filter: Floats,
    innovations_ms: Floats,
    draws: NDArray[np.uint32],
    shape: tuple[int, int],
    first: float,
    samples_per_ms: float,
) -> Floats:
    """On the way, hearts are innermost, since they do not wait for one another."""
    hearts, beats = shape
    noise_ms = np.empty((RUN_IN_BEATS + beats, hearts))
    for beat in range(len(noise_ms)):
        for heart in range(hearts):
            draw = np.int64(draws[np.uint64(heart * len(noise_ms) + beat)])
            noise_ms[beat, heart] = innovations_ms[np.uint64(draw * len(innovations_ms) >> 32)]
    _autoregress(noise_ms, _stable(noise_filter))
    own_ms = noise_ms[RUN_IN_BEATS:]
    _centre(own_ms, mean_ms)
    return _timed(driven_ms, own_ms, first, samples_per_ms, SHORTEST_SHARE * mean_ms)


@subkernel
def _stable(coefficients: Floats) -> Floats:
    """An autoregression, oldest lag first, with its poles drawn inside the unit circle."""
    order = len(coefficients)
    polynomial, shrunk = np.ones(order + 1), np.empty(order)
    for lag in range(1, order + 1):
        polynomial[lag] = -coefficients[order - lag]
    factor = min(1.0, LARGEST_POLE / largest_root(polynomial))
    for lag in range(1, order + 1):
        shrunk[order - lag] = coefficients[order - lag] * factor**lag
    return shrunk


@summing_subkernel
def _autoregress(series: Floats, coefficients: Floats) -> None:
    """Pass each column through an autoregression whose oldest lag comes first."""
    order = len(coefficients)
    for t in range(len(series)):
        for lag in range(1, min(order, t) + 1):
            now, then, weight = series[t], series[t - lag], coefficients[order - lag]
            for column in range(len(now)):
                now[column] += weight * then[column]


@subkernel
def _centre(series: Floats, mean: float) -> None:
    """Give each column this mean."""
    totals = np.zeros(series.shape[1])
    for t in range(len(series)):
        for column in range(len(totals)):
            totals[column] += series[t, column]
    for t in range(len(series)):
        for column in range(len(totals)):
            series[t, column] += mean - totals[column] / len(series)


@summing_subkernel
def _timed(
    driven_ms: Floats, own_ms: Floats, first: float, samples_per_ms: float, least_ms: float
) -> Floats:
    """Each interval is the drive at its own midpoint, found by iteration, plus the heart's own."""
    beats, hearts = own_ms.shape
    drive, rr_ms, position = cubics(driven_ms), np.empty((hearts, beats)), np.full(hearts, first)
    for beat in range(beats):
        own, rr = own_ms[beat], own_ms[beat].copy()
        for _ in range(3):
            for heart in range(hearts):
                midpoint = position[heart] + rr[heart] * (samples_per_ms / 2)
                rr[heart] = own[heart] + value_at(drive, midpoint)
        for heart in range(hearts):
            rr_ms[heart, beat] = max(rr[heart], least_ms)
            position[heart] += rr_ms[heart, beat] * samples_per_ms
    return rr_ms


@kernel
def on_grid(rr_ms: Floats, first_t: float, edges: Ints, fs: float, corner: float) -> Floats:
    """Each heart as a window has the real one: by spline at `k / fs`, and high-passed from each
    of the `edges` to the next."""
    count = edges[-1]
    grids = np.empty((len(rr_ms), count))
    for heart in range(0, len(grids), 2):
        other = min(heart + 1, len(grids) - 1)
        one = _resampled(rr_ms[heart], first_t, count, fs)
        two = _resampled(rr_ms[other], first_t, count, fs)
        for piece in range(len(edges) - 1):
            first, stop = edges[piece], edges[piece + 1]
            high_one, high_two = highpass_pair(one[first:stop], two[first:stop], corner)
            for k in range(stop - first):
                grids[heart, np.uint64(first + k)] = high_one[k]
            for k in range(stop - first):
                grids[other, np.uint64(first + k)] = high_two[k]
    return grids


@summing_subkernel
def _resampled(rr_ms: Floats, first_t: float, count: int, fs: float) -> Floats:
    """The first and the last interval are held beyond the beats."""
    t, now = np.empty(len(rr_ms)), first_t
    for beat in range(len(t)):
        t[beat] = now = now + rr_ms[beat] / 1000
    grid, early, late = spline_on_grid(t, rr_ms, 0, count, fs), rr_ms[0], rr_ms[-1]
    for k in range(count):
        held = early if k < count // 2 else late
        grid[k] = grid[k] if np.isfinite(grid[k]) else held
    return grid
