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
from stream_engine.jit import kernel, subkernel
from stream_engine.signals.dot import dot

WORK_HZ = 16.0  # 16 samples in the fastest breath
MIN_BLOCK_HZ = 64.0  # keeps the aliases of 50 and 60 Hz mains out of the breathing band
SINC_LOBES = 3  # flat to a quarter of the lower rate, for under a second's wait at 3.5 Hz
KAISER_BETA = 5.0  # side lobes near -54 dB
TABLE_HZ = 4096.0  # times are rounded to a quarter of a millisecond
BLOCKS_AT_ONCE = 256  # summed before any is filtered, so that each loop is a tight one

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
        self._recent = np.zeros(taps + BLOCKS_AT_ONCE)  # the last `taps` blocks, and then new ones
        block_t = t0 + (size - 1) / 2 / fs
        position = (first / WORK_HZ - block_t) * fs / size
        self._state = np.array([(size, fs / size, block_t, 0, 0, 0, first, position)], _STATE)
        self._per_sample = WORK_HZ / fs
        self.wait_s = (taps // 2 * size + size / 2 - 0.5) / fs
        """The longest time by which the output trails the input."""

    def push(self, samples: Floats) -> Floats:
        out = np.empty(int(len(samples) * self._per_sample) + 8)
        return out[: _resample(self._state, self._weights, self._recent, samples, out)]


@kernel
def _resample(states: Any, weights: Floats, recent: Floats, samples: Floats, out: Floats) -> int:
    state = states[0]
    rows, taps = weights.shape
    size, position, count = state.block_size, state.position, 0
    for first in range(0, len(samples), size * BLOCKS_AT_ONCE):
        new = _sum_blocks(state, samples[first : first + size * BLOCKS_AT_ONCE], recent[taps:])
        if new and not state.blocks:
            recent[:taps] = recent[taps]
        oldest = state.blocks - taps  # the number of `recent[0]`
        state.blocks += new
        while position < state.blocks - taps // 2:
            whole = math.floor(position)
            row = int((position - whole) * (rows - 1) + 0.5)
            start = max(whole + taps // 2, 0) + 1 - taps - oldest
            centre = recent[start + taps // 2]
            out[count] = (centre + dot(weights, row * taps, recent, start, taps, centre)) / size
            count += 1
            state.next += 1
            position = (state.next / WORK_HZ - state.first_block_t) * state.block_hz
        for k in range(taps):
            recent[k] = recent[new + k]
    state.position = position
    return count


@subkernel
def _sum_blocks(state: Any, samples: Floats, sums: Floats) -> int:
    """Put the sums of the blocks that these samples finish in `sums`, and give their number."""
    size, total, filled, count = state.block_size, state.total, state.filled, 0
    for sample in samples:
        total += sample
        filled += 1
        if filled == size:
            sums[np.uint64(count)] = total
            total, filled, count = 0.0, 0, count + 1
    state.total, state.filled = total, filled
    return count
