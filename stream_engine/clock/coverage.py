"""Which stretches of time a channel has samples for."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator

from stream_engine.events import Chunk

ON_SAMPLE = 0.5  # a time belongs to the nearest sample


def part_of(chunk: Chunk, begin: float, end: float = math.inf) -> Chunk:
    """The chunk's samples from one time up to another. There may be none."""
    if begin <= chunk.t and end == math.inf:
        return chunk
    count = len(chunk.samples)
    first, stop = (
        math.ceil(min(max((t - chunk.t) * chunk.fs, 0), count) - ON_SAMPLE) for t in (begin, end)
    )
    if stop - first == count:
        return chunk
    t = chunk.t + first / chunk.fs
    return Chunk(chunk.channel, t, chunk.fs, chunk.samples[first:stop], chunk.uncertainty_s)


class Coverage:
    """Stretches in order, none touching another."""

    def __init__(self) -> None:
        self._begins: list[float] = []
        self._ends: list[float] = []

    def __iter__(self) -> Iterator[tuple[float, float]]:
        return zip(self._begins, self._ends, strict=True)

    @property
    def begin(self) -> float:
        return self._begins[0] if self._begins else math.inf

    @property
    def end(self) -> float:
        return self._ends[-1] if self._ends else -math.inf

    def add(self, begin: float, end: float, fs: float) -> None:
        """Cover a stretch, joining it to any that are less than a sample away."""
        first = bisect_left(self._ends, begin - ON_SAMPLE / fs)
        stop = bisect_right(self._begins, end + ON_SAMPLE / fs)
        if first < stop:
            begin, end = min(begin, self._begins[first]), max(end, self._ends[stop - 1])
        self._begins[first:stop], self._ends[first:stop] = [begin], [end]

    def holes(self, begin: float, end: float) -> Iterator[tuple[float, float]]:
        for k in range(bisect_right(self._ends, begin), bisect_left(self._begins, end)):
            if self._begins[k] > begin:
                yield begin, self._begins[k]
            begin = self._ends[k]
        if begin < end:
            yield begin, end

    def new_parts(self, chunk: Chunk) -> list[Chunk]:
        """The chunk's samples that fall where there are none yet."""
        parts = (part_of(chunk, *hole) for hole in self.holes(chunk.t, chunk.t_end))
        return [part for part in parts if len(part.samples)]

    def next_after(self, t: float) -> float:
        """The first covered moment from `t` on, or infinity."""
        k = bisect_right(self._ends, t)
        return max(t, self._begins[k]) if k < len(self._ends) else math.inf

    def last_before(self, t: float) -> float:
        """The last covered moment up to `t`, or `t` itself if there is none."""
        k = bisect_right(self._begins, t)
        return min(t, self._ends[k - 1]) if k else t

    def keep(self, begin: float, end: float) -> None:
        """Forget what lies outside these times."""
        kept = slice(bisect_right(self._ends, begin), bisect_left(self._begins, end))
        self._begins = [max(t, begin) for t in self._begins[kept]]
        self._ends = [min(t, end) for t in self._ends[kept]]

    def shift(self, by_s: float) -> None:
        self._begins = [t + by_s for t in self._begins]
        self._ends = [t + by_s for t in self._ends]
