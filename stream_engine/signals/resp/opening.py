"""Wild samples at the very start, where there is nothing before them to judge them by.

A header row read as data, or an amplifier's first conversions, would set the scale of everything
after them. So the first moments are held back and judged as a whole. A few wild samples are
replaced, and a longer run of them is missing.
"""

import math

import numpy as np

from stream_engine.arrays import Floats

OPENING_S = 2.5  # a phase change in it is still reported within 3 s
WILD_S = 0.25  # this much of it may be wild,
FEWEST_WILD = 3  # or this many samples of a slow sensor
WILD_SPREADS = 10.0  # no breath goes this far beyond the rest in so short a time
JUMP_RANGES = 30.0  # a step this much larger than all that follows is the sensor coming on


class Opening:
    """Passes samples on, the first of them late and with wild ones replaced."""

    def __init__(self, fs: float) -> None:
        self._length = math.ceil(OPENING_S * fs)
        self._most_wild = max(FEWEST_WILD, math.ceil(WILD_S * fs))
        self._held: Floats | None = np.empty(0)

    def push(self, samples: Floats) -> Floats:
        if self._held is None:
            return samples
        self._held = np.concatenate([self._held, samples])
        return self.finish() if len(self._held) >= self._length else samples[:0]

    def finish(self) -> Floats:
        held, self._held = self._held, None
        if held is None:
            return np.empty(0)
        self._tame(held[: self._length])
        _drop_before_jump(held[: self._length])
        return held

    def _tame(self, samples: Floats) -> None:
        known = np.flatnonzero(np.isfinite(samples))
        if len(known) <= 2 * self._most_wild:
            return
        distance = np.abs(samples[known] - np.median(samples[known]))
        is_wild = distance / WILD_SPREADS > np.sort(distance)[-self._most_wild - 1]
        tame, wild = known[~is_wild], known[is_wild]
        wild = wild[wild < tame[-1]]  # what runs on to the end may be a breath that is beginning
        samples[wild] = np.interp(wild, tame, samples[tame])


def _drop_before_jump(samples: Floats) -> None:
    """Only the first half is judged, so that enough follows to judge by."""
    half, backwards = len(samples) // 2, samples[::-1]
    with np.errstate(invalid="ignore", over="ignore"):
        following = (np.fmax.accumulate(backwards) - np.fmin.accumulate(backwards))[::-1][1:]
        jumps = np.flatnonzero((np.abs(np.diff(samples)) > JUMP_RANGES * following)[:half])
    if len(jumps) and following[jumps[-1]] > 0:
        samples[: jumps[-1] + 1] = np.nan
