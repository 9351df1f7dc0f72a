"""Surrogate hearts that answer the real flow as the real heart does, and never act back on it.

Shifting or scrambling RR cuts both arms of the loop, and a measure of the heart's effect on the
breath is then compared with a world in which the breath has no effect on the heart either. These
hearts cut one arm only. Each times its own beats, because where a beat samples the breath is the
very thing that looks like the heart leading.
"""

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel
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
    rng = np.random.default_rng(seed)
    innovations = rng.choice(response.innovations_ms, (hearts, RUN_IN_BEATS + beats))
    noise_ms = autoregressive(innovations.T.copy(), stable(response.noise_filter))[RUN_IN_BEATS:]
    own_ms = noise_ms + (response.mean_ms - noise_ms.mean(axis=0))
    least_ms = SHORTEST_SHARE * response.mean_ms
    return _timed(response.driven_ms * driven, own_ms, first, fs / 1000, least_ms).T.copy()


def stable(coefficients: Floats) -> Floats:
    """An autoregression, oldest lag first, with its poles drawn inside the unit circle."""
    radius = np.abs(np.roots(np.append(1, -coefficients[::-1]))).max(initial=LARGEST_POLE)
    shrunk: Floats = coefficients * (LARGEST_POLE / radius) ** np.arange(len(coefficients), 0, -1)
    return shrunk


@kernel
def autoregressive(inputs: Floats, coefficients: Floats) -> Floats:
    """Each column through an autoregression whose oldest lag comes first."""
    outputs, order = inputs.copy(), len(coefficients)
    for t in range(len(outputs)):
        for lag in range(1, min(order, t) + 1):
            now, then, weight = outputs[t], outputs[t - lag], coefficients[order - lag]
            for column in range(len(now)):
                now[column] += weight * then[column]
    return outputs


@kernel
def _timed(
    driven_ms: Floats, own_ms: Floats, first: float, samples_per_ms: float, least_ms: float
) -> Floats:
    """Each interval is the drive at its own midpoint, found by iteration, plus the heart's own.

    They are `[beat, heart]`: hearts are innermost, since they do not wait for one another.
    """
    drive, rr_ms = cubics(driven_ms), own_ms.copy()
    position = np.full(own_ms.shape[1], first)
    for beat in range(len(own_ms)):
        rr, own = rr_ms[beat], own_ms[beat]
        for _ in range(3):
            for heart in range(len(rr)):
                midpoint = position[heart] + rr[heart] * (samples_per_ms / 2)
                rr[heart] = own[heart] + value_at(drive, midpoint)
        for heart in range(len(rr)):
            rr[heart] = max(rr[heart], least_ms)
            position[heart] += rr[heart] * samples_per_ms
    return rr_ms


@kernel
def on_grid(rr_ms: Floats, first_t: float, count: int, fs: float, corner: float) -> Floats:
    """Each heart as a window has the real one: by spline at `k / fs`, and high-passed."""
    grids = np.empty((len(rr_ms), count))
    t = np.empty(rr_ms.shape[1])
    for heart in range(len(rr_ms)):
        now = first_t
        for beat in range(len(t)):
            now += rr_ms[heart, beat] / 1000
            t[beat] = now
        grid = spline_on_grid(t, rr_ms[heart], 0, count, fs)
        for k in range(count):
            held = rr_ms[heart, 0 if k < count // 2 else -1]
            grids[heart, k] = grid[k] if np.isfinite(grid[k]) else held
    for heart in range(0, len(grids), 2):
        other = min(heart + 1, len(grids) - 1)
        one, two = highpass_pair(grids[heart], grids[other], corner)
        for k in range(count):
            grids[heart, k], grids[other, k] = one[k], two[k]
    return grids
