"""The spectrum of a few dozen values, one for each beat, taken at the beats' true times."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream_engine.arrays import Flags, Floats

Spectra: TypeAlias = NDArray[np.complex128]

FRAME = 36  # beats, not seconds, so that chance behaves alike at every heart rate
NEAR_STEPS = 4  # on each side of a peak: one cycle a frame, which is its resolution
CYCLES_A_BEAT = np.arange(NEAR_STEPS, NEAR_STEPS * FRAME // 2 + 1) / (NEAR_STEPS * FRAME)
DRIFT_HZ = 0.15  # slow drift outweighs breathing, so power is played down below this
FUNDAMENTAL_SHARE = 0.6  # of its harmonic's power: some shapes turn twice in each breath


def transform_at(t: Floats, hertz: Floats) -> Spectra:
    """The matrix that detrends and tapers values at these times, and gives their spectrum."""
    t = t - t.mean()
    place = (t - t[0]) / (t[-1] - t[0])
    taper = np.sin(np.pi * np.minimum(0.5, 2 * np.minimum(place, 1 - place) + 0.05)) ** 2
    weight = (hertz**2 / (hertz**2 + DRIFT_HZ**2)) ** 0.25
    waves = np.exp(-2j * np.pi * np.outer(hertz, t)) * np.outer(weight, taper)
    return np.asarray(waves - waves.mean(axis=1, keepdims=True) - np.outer(waves @ t, t / (t @ t)))


def peak_of(power: Floats) -> tuple[int, Flags]:
    """The strongest rhythm, or a plain one at half its rate, and the steps near it."""
    peak = int(power.argmax())
    half = int(CYCLES_A_BEAT.searchsorted(CYCLES_A_BEAT[peak] / 2))
    if half >= 2:
        below = half - 2 + int(power[half - 2 : half + 3].argmax())
        if abs(below - half) < 2 and power[below] > FUNDAMENTAL_SHARE * power[peak]:
            peak = below
    return peak, np.abs(np.arange(len(power)) - peak) <= NEAR_STEPS
