"""Mends holes of a sample or a few, which would otherwise each cost a gap of seconds.

A hole is filled from the cubic through the samples at its edges and one more on each side, as far
out as the hole is wide, so that noise is not magnified at high rates. Only samples that really
came are used, and a hole among many others stays open.
"""

import numpy as np

from stream_engine.arrays import Floats, Ints
from stream_engine.events import Channel

# A hole of one sample is always short enough, since the lowest rates allow for it.
LONGEST_HOLE_S: dict[Channel, float] = {
    "ecg": 0.012,  # even on the steepest part of a complex, the beat seldom moves by 2 ms
    "resp": 0.2,  # under the step of the analyses' grid
    "pressure": 0.025,  # a small part of the systolic wave's top
}


class HoleMender:
    """Passes samples on, and holds them back only while a hole waits for those after it."""

    def __init__(self, channel: Channel, fs: float) -> None:
        longest_s = LONGEST_HOLE_S.get(channel)
        self._longest = max(1, int(longest_s * fs + 1e-6)) if longest_s else 0
        self._reach = 2 * self._longest + 2
        self._raw: Floats = np.full(self._reach, np.nan)
        """The last `_reach` samples passed on, as they came, and then the held ones."""

    def push(self, samples: Floats, *, is_whole: bool = False) -> Floats:
        """The next samples that are ready. `is_whole` promises that none of these is NaN."""
        reach = self._reach
        if not self._longest:
            return samples
        if is_whole and len(self._raw) == reach:
            self._raw = np.concatenate((self._raw, samples[-reach:]))[-reach:]
            return samples
        raw = np.concatenate((self._raw, samples))
        mended = raw.copy()
        is_missing = np.isnan(raw)
        edges = np.flatnonzero(np.diff(is_missing, prepend=False, append=False))
        start, stop = edges[::2], edges[1::2]
        is_short = (start >= reach) & (stop - start <= self._longest)
        waits = is_short & (stop + reach > len(raw))
        ready = int(start[waits].min(initial=len(raw)))
        start, stop = start[is_short & ~waits], stop[is_short & ~waits]
        missing = np.concatenate(([0], is_missing.cumsum()))
        is_lone = missing[stop + reach] - missing[start - reach] <= 2 * self._longest
        if is_lone.any():
            _fill(mended, np.flatnonzero(~is_missing), start[is_lone], stop[is_lone])
        self._raw = raw[ready - reach :].copy()
        return mended[reach:ready]

    def finish(self) -> Floats:
        """What is held, with its holes left open."""
        return self._raw[self._reach :]


def _fill(samples: Floats, present: Ints, start: Ints, stop: Ints) -> None:
    width = stop - start
    first = present[present.searchsorted(start - width - 2, "right") - 1]
    last = present[present.searchsorted(stop + width + 1)]
    knots = np.repeat([first, start - 1, stop, last], width, axis=1)
    at = np.arange(width.sum()) + np.repeat(stop - width.cumsum(), width)
    level = samples[knots[1]]  # counted from an edge, a flat signal stays exactly flat
    samples[at] = level
    for k in (0, 2, 3):
        others = np.delete(knots, k, axis=0)
        samples[at] += (samples[knots[k]] - level) * ((at - others) / (knots[k] - others)).prod(0)
