"""Surrogate hearts that answer the real flow as the real heart does, and never act back on it.

Shifting or scrambling RR cuts both arms of the loop, and a measure of the heart's effect on the
breath is then compared with a world in which the breath has no effect on the heart either. These
hearts cut one arm only. Each times its own beats, because where a beat samples the breath is the
very thing that looks like the heart leading.
"""

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel, subkernel
from stream_engine.models.preprocess import highpass_pair, spline_on_grid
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
    noise_ms = autoregressive(innovations, stable(response.noise_filter))[:, RUN_IN_BEATS:]
    own_ms = response.mean_ms + noise_ms - noise_ms.mean(axis=1, keepdims=True)
    least_ms = SHORTEST_SHARE * response.mean_ms
    return _timed(response.driven_ms * driven, own_ms, first, fs / 1000, least_ms)


def stable(coefficients: Floats) -> Floats:
    """An autoregression, oldest lag first, with its poles drawn inside the unit circle."""
    radius = np.abs(np.roots(np.append(1, -coefficients[::-1]))).max(initial=LARGEST_POLE)
    shrunk: Floats = coefficients * (LARGEST_POLE / radius) ** np.arange(len(coefficients), 0, -1)
    return shrunk


@kernel
def autoregressive(inputs: Floats, coefficients: Floats) -> Floats:
    """Each row through an autoregression whose oldest lag comes first."""
    outputs, order = inputs.copy(), len(coefficients)
    for row in outputs:
        for t in range(len(row)):
            for lag in range(1, min(order, t) + 1):
                row[t] += coefficients[order - lag] * row[t - lag]
    return outputs


@subkernel
def _value_at(series: Floats, position: float) -> float:
    position = min(max(position, 1.0), len(series) - 3.0)
    i = int(position)
    u = position - i
    near = (u + 1) * (u - 2) * ((u - 1) * series[i] - u * series[i + 1]) / 2
    far = u * (u - 1) * ((u + 1) * series[i + 2] - (u - 2) * series[i - 1]) / 6
    return float(near + far)


@kernel
def _timed(
    driven_ms: Floats, own_ms: Floats, first: float, samples_per_ms: float, least_ms: float
) -> Floats:
    """Each interval is the drive at its own midpoint, found by iteration, plus the heart's own."""
    rr_ms = np.empty(own_ms.shape)
    position = np.full(len(own_ms), first)
    for beat in range(own_ms.shape[1]):
        for heart in range(len(own_ms)):  # innermost, since these do not wait for one another
            rr = own = own_ms[heart, beat]
            for _ in range(3):
                rr = own + _value_at(driven_ms, position[heart] + rr * samples_per_ms / 2)
            rr_ms[heart, beat] = rr = max(rr, least_ms)
            position[heart] += rr * samples_per_ms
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
