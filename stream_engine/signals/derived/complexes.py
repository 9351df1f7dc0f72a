"""The shape of a QRS complex: the ECG at fixed distances from the beat, less a local baseline.

Each point is interpolated at its exact time, so it does not matter where the beat fell between two
samples. No filter with a memory is used, since that would carry the last interval into the shape.
"""

import math
from functools import lru_cache

import numpy as np

from stream_engine.arrays import Floats

POINTS_S = np.linspace(-0.06, 0.06, 13)  # clear of the P wave, and of the T wave at rest
BASELINE = np.vander(POINTS_S, 2)  # a level and a slope
CUTOFF_HZ = 38.0  # with the window below, little of the mains is left
HIGHEST_SHARE = 0.38  # of the sampling rate, so that interpolation stays true
FILTER_REACH_S = 0.09
KAISER_BETA = 6.2
TIME_STEP_S = 2e-4  # how finely a beat is placed between two samples
REACH_S = POINTS_S[-1] + FILTER_REACH_S

_APART = np.subtract.outer(*[np.arange(len(POINTS_S))] * 2)
_SINC_SLOPES: Floats = (-1.0) ** _APART / np.where(_APART, _APART, np.inf)


@lru_cache(maxsize=8)
def _weights(fs: float) -> Floats:
    """`[position between two samples, point, sample]`."""
    reach = math.ceil(REACH_S * fs)
    positions = np.linspace(0, 1, math.ceil(1 / (fs * TIME_STEP_S)) + 1)
    lag_s = (np.arange(1 - reach, reach + 1) - positions[:, None, None]) / fs - POINTS_S[:, None]
    inside = np.maximum(0, 1 - (lag_s / FILTER_REACH_S) ** 2)
    taps = np.sinc(2 * min(CUTOFF_HZ, HIGHEST_SHARE * fs) * lag_s)
    taps *= np.i0(KAISER_BETA * np.sqrt(inside)) - 1
    taps /= taps.sum(axis=2, keepdims=True)
    return np.asarray(taps - BASELINE @ np.linalg.pinv(BASELINE) @ taps)


def slope_of(shape: Floats) -> Floats:
    """A shape's derivative, up to a constant and a scale. Differences are too coarse for it."""
    return _SINC_SLOPES @ (shape - np.linspace(shape[0], shape[-1], len(shape)))


class Complexes:
    """Keeps the last few seconds of an ECG, and cuts shapes out of them."""

    def __init__(self, fs: float, t0: float) -> None:
        self._fs, self._t0 = fs, t0
        self._weights = _weights(fs)
        self._held: Floats = np.empty(0)
        self._first = 0  # the sample number of `_held[0]`

    def extend(self, samples: Floats) -> None:
        self._held = np.concatenate((self._held, samples))

    def forget(self, until: float) -> None:
        """No beat before this time will be asked for."""
        first = max(self._first, int((until - REACH_S - self._t0) * self._fs) - 2)
        self._held, self._first = self._held[first - self._first :].copy(), first

    def shape_at(self, t: float) -> Floats | None:
        """None if any of its samples is missing."""
        positions, _, width = self._weights.shape
        whole, part = divmod((t - self._t0) * self._fs, 1)
        start = int(whole) + 1 - width // 2 - self._first
        if not 0 <= start <= len(self._held) - width:
            return None
        samples = self._held[start : start + width]
        shape: Floats = self._weights[round(part * (positions - 1))] @ (samples - samples[0])
        return shape if shape @ shape > 0 else None
