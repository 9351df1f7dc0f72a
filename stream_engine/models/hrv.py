"""Standard heart rate variability, as the 1996 Task Force defines it."""

from functools import lru_cache
from typing import TypeAlias

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel, summing_kernel

Plan: TypeAlias = tuple[Floats, Floats, Floats]

LF_HZ = (0.04, 0.15)
HF_HZ = (0.15, 0.4)
THINNING = 2  # every second sample of a 4 Hz spline holds these bands without aliasing


@kernel
def time_domain(nn_ms: Floats) -> tuple[float, float, float]:
    """Mean NN, SDNN and RMSSD. NaN marks other intervals, and no difference spans one."""
    count = pairs = 0
    total = squares = differences = 0.0
    for value in nn_ms:
        if np.isfinite(value):
            count += 1
            total += value
    mean = total / count
    for i, value in enumerate(nn_ms):
        if np.isfinite(value):
            squares += (value - mean) ** 2
            if i and np.isfinite(nn_ms[i - 1]):
                pairs += 1
                differences += (value - nn_ms[i - 1]) ** 2
    return mean, np.sqrt(squares / max(count - 1, 0)), np.sqrt(differences / pairs)


@lru_cache(maxsize=64)
def periodogram_plan(length: int, fs: float) -> Plan:
    """The taper, each bin's Goertzel coefficient, and each bin's share in both bands."""
    count = length // THINNING
    width_hz = fs / THINNING / count
    needed = (HF_HZ[1] - LF_HZ[0]) / width_hz + 3
    bins = int(LF_HZ[0] / width_hz) + np.arange(-(-needed // 16) * 16)  # whole vector registers
    shares = [
        np.clip(high / width_hz - bins + 0.5, 0, 1) - np.clip(low / width_hz - bins + 0.5, 0, 1)
        for low, high in (LF_HZ, HF_HZ)
    ]
    return np.hanning(count + 1)[:-1], 2 * np.cos(2 * np.pi * bins / count), np.array(shares)


@summing_kernel
def band_powers(rr_ms: Floats, bridged: Floats, mean_ms: float, plan: Plan) -> tuple[float, float]:
    """LF and HF power in ms^2, from the Hann periodogram of an evenly sampled series.

    `bridged` is `rr_ms` with lines across its NaN stretches. They add almost no power, so the
    result is scaled to the part that was measured.
    """
    taper, ringing, shares = plan
    newer, older = np.zeros(len(ringing)), np.zeros(len(ringing))
    measured = 0.0
    x = np.zeros(-(-len(taper) // 4) * 4)
    for t in range(len(taper)):
        x[t] = taper[t] * (bridged[THINNING * t] - mean_ms)
        measured += taper[t] ** 2 * np.isfinite(rr_ms[THINNING * t])
    for t in range(0, len(x), 4):  # four steps for each trip to memory
        x0, x1, x2, x3 = x[t], x[t + 1], x[t + 2], x[t + 3]
        for k in range(len(ringing)):
            first = x0 + ringing[k] * newer[k] - older[k]
            second = x1 + ringing[k] * first - newer[k]
            older[k] = third = x2 + ringing[k] * second - first
            newer[k] = x3 + ringing[k] * third - second
    lf = hf = 0.0
    for k in range(len(ringing)):
        power = newer[k] ** 2 + older[k] ** 2 - ringing[k] * newer[k] * older[k]
        lf += shares[0, k] * power
        hf += shares[1, k] * power
    scale = 2 / (len(taper) * measured)
    return lf * scale, hf * scale
