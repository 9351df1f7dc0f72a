"""Any sensor rate in, one working rate out, with no delay.

Fast signals are first averaged in blocks, which costs one addition a sample. A windowed sinc,
tabulated for each fraction of a block, then gives the value at every time `n / WORK_HZ`. A missing
sample makes the values around it NaN. A constant signal stays exactly constant, which is how a
flat line is recognised later.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import summing_kernel

WORK_HZ = 16.0  # 16 samples in the fastest breath
MIN_BLOCK_HZ = 64.0  # keeps the aliases of 50 and 60 Hz mains out of the breathing band
SINC_LOBES = 3  # flat to a quarter of the lower rate, for under a second's wait at 3.5 Hz
KAISER_BETA = 5.0  # side lobes near -54 dB
TABLE_HZ = 4096.0  # times are rounded to a quarter of a millisecond

_STATE = np.dtype(
    [
        ("block_size", "i8"),
        ("block_hz", "f8"),
        ("first_block_t", "f8"),
        ("total", "f8"),  # of the block being filled
        ("filled", "i8"),
        ("blocks", "i8"),  # finished so far
        ("next", "i8"),  # index of the next working sample
        ("position", "f8"),  # its place among the blocks
    ]
)


def windowed_sinc(offsets: Floats, lobes: float) -> Floats:
    """Low-pass weights that sum to 1 along the last axis. `offsets` count the sinc's zeros."""
    inside = np.clip(1 - (offsets / lobes) ** 2, 0, None)
    weights: Floats = np.sinc(offsets) * np.i0(KAISER_BETA * np.sqrt(inside)) * (inside > 0)
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights


@lru_cache(maxsize=32)
def _weight_table(block_hz: float) -> Floats:
    stretch = max(1.0, block_hz / WORK_HZ)
    reach = math.ceil(SINC_LOBES * stretch)
    fractions = np.linspace(0, 1, math.ceil(TABLE_HZ / block_hz) + 1)
    offsets = np.arange(1 - reach, reach + 1) - fractions[:, None]
    return windowed_sinc(offsets / stretch, SINC_LOBES)


class Resampler:
    """Gives consecutive working samples, from index `first` on."""

    def __init__(self, fs: float, t0: float, first: int) -> None:
        size = max(1, int(fs / MIN_BLOCK_HZ))
        self._weights = _weight_table(fs / size)
        taps = self._weights.shape[1]
        self._recent = np.zeros(2 * taps)  # each block twice, so that the last `taps` lie in a row
        block_t = t0 + (size - 1) / 2 / fs
        position = (first / WORK_HZ - block_t) * fs / size
        self._state = np.array([(size, fs / size, block_t, 0, 0, 0, first, position)], _STATE)
        self._per_sample = WORK_HZ / fs
        self.wait_s = (taps // 2 * size + size / 2 - 0.5) / fs
        """The longest time by which the output trails the input."""

    def push(self, samples: Floats) -> Floats:
        out = np.empty(int(len(samples) * self._per_sample) + 8)
        return out[: _resample(self._state, self._weights, self._recent, samples, out)]


@summing_kernel
def _resample(states: Any, weights: Floats, recent: Floats, samples: Floats, out: Floats) -> int:
    state = states[0]
    rows, taps = weights.shape
    total, filled, blocks = state.total, state.filled, state.blocks
    size, slot, count, position = state.block_size, blocks % taps, 0, state.position
    for sample in samples:
        total += sample
        filled += 1
        if filled < size:
            continue
        if blocks == 0:
            for k in range(2 * taps):
                recent[k] = total
        recent[slot] = recent[slot + taps] = total
        slot = slot + 1 if slot + 1 < taps else 0
        total, filled, blocks = 0.0, 0, blocks + 1
        while position < blocks - taps // 2:
            row = int((position - math.floor(position)) * (rows - 1) + 0.5)
            centre, change = recent[slot + taps // 2], 0.0
            for k in range(taps):
                change += weights[row, k] * (recent[np.uint64(slot + k)] - centre)
            out[count] = (centre + change) / size
            count += 1
            state.next += 1
            position = (state.next / WORK_HZ - state.first_block_t) * state.block_hz
    state.total, state.filled, state.blocks, state.position = total, filled, blocks, position
    return count
