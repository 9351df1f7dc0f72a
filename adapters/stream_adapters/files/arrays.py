"""The reading that all formats share whose samples lie in plain arrays, on disk or in memory."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_adapters.files.reader import WHOLE, Reader, Signal, Span, interleave
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk

MAX_READ_BYTES = 1 << 23  # keeps memory small when a file has hundreds of signals


@dataclass(frozen=True)
class Stretch:
    """Consecutive samples of one signal. `load` gives those in a slice."""

    t: float
    fs: float
    count: int
    load: Callable[[slice], NDArray[Any]]
    scale: float = 1.0

    @staticmethod
    def of(samples: NDArray[Any], fs: float, t: float = 0.0) -> "Stretch":
        return Stretch(t, fs, len(samples), samples.__getitem__)

    @property
    def t_end(self) -> float:
        return self.t + self.count / self.fs

    def part(self, first: int, last: int, t: float) -> "Stretch":
        """Some of the samples, placed at another time."""

        def load(wanted: slice) -> NDArray[Any]:
            return self.load(slice(first + wanted.start, first + wanted.stop))

        return replace(self, t=t, count=last - first, load=load)

    def chunks(self, role: Channel, seconds: float, span: Span) -> Iterator[Chunk]:
        within, size = span.indices(self.t, self.fs, self.count), max(1, round(seconds * self.fs))
        for first in within[::size]:
            samples = self.load(slice(first, min(first + size, within.stop))).astype(np.float64)
            yield Chunk(role, self.t + first / self.fs, self.fs, samples * self.scale)


@dataclass(frozen=True)
class Frames:
    """Samples on disk, one of each of `width` signals in turn."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    width: int

    @property
    def count(self) -> int:
        """The whole frames up to the end of the file."""
        return max(0, self.path.stat().st_size - self.offset) // (self.width * self.dtype.itemsize)

    def column(self, index: int) -> Callable[[slice], NDArray[Any]]:
        size = self.width * self.dtype.itemsize
        step = max(1, MAX_READ_BYTES // size)

        def piece(first: int, last: int) -> NDArray[Any]:
            count, offset = (last - first) * self.width, self.offset + first * size
            values = np.fromfile(self.path, self.dtype, count, offset=offset)
            return values[index :: self.width].copy()

        return lambda part: np.concatenate(
            [piece(at, min(at + step, part.stop)) for at in range(part.start, part.stop, step)]
        )


class ArrayReader(Reader):
    def __init__(self, tracks: Sequence[tuple[Signal, Sequence[Stretch]]]) -> None:
        filled = [(signal, [s for s in stretches if s.count]) for signal, stretches in tracks]
        self.signals = [signal for signal, stretches in filled if stretches]
        self._stretches = [stretches for _, stretches in filled if stretches]
        if not self.signals:
            raise InputError("it holds no samples: check that the export finished")
        self.duration_s = max(stretches[-1].t_end for stretches in self._stretches)
        self.warnings = []

    def extent(self, role: Channel, index: int) -> Span:
        return Span(0.0, self._stretches[index][-1].t_end)

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        def chunks(role: Channel, index: int) -> Iterator[Chunk]:
            for stretch in self._stretches[index]:
                yield from stretch.chunks(role, seconds, span)

        return interleave(chunks(role, index) for role, index in chosen.items())
