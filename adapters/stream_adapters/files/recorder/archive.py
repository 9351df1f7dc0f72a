"""One subject's series of files, and which of them each piece of signal goes in.

An EDF file fixes its channels, rates and scales when it begins, so a piece that does not fit
needs another file, as does each new hour. While a file is young its samples are also held in
memory, and it is written afresh instead: a late channel or a better idea of the signal's size then
costs nothing. Samples stay on the grids that the monitor puts them on.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from heapq import merge
from operator import attrgetter
from pathlib import Path

import numpy as np

from stream_adapters.files.recorder.scaling import Extent, Scale, Swing
from stream_adapters.files.recorder.volume import Grid, Owner, Piece, Volume
from stream_engine.arrays import Floats
from stream_engine.events import INPUTS, Channel, Chunk
from stream_engine.track import GRID_TOLERANCE_S, LARGEST_SAMPLE, LONGEST_FILL_S, RATE_TOLERANCE

FILE_S = 3600.0
YOUNG_S = 120.0
PIECE_S = 4.0  # about a breath, so that a piece shows the signal's swing
OPEN_FILES = 8  # a channel that lags by more files than this gets one of its own


@dataclass
class _Stream:
    """What is known of one channel."""

    grid: Grid
    end: int = 0
    """The index of the next sample."""
    swing: Swing = field(default_factory=Swing)
    last: Piece | None = None
    volume: Volume | None = None

    def runs(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Grid, int, Floats]]:
        """The chunks' samples without repeats, joined where they follow on."""
        placed: list[tuple[Grid, int, list[Floats]]] = []
        for chunk in chunks:
            t_end = self.grid.time(self.end)
            repeated = max(0, math.ceil((t_end - chunk.t) * chunk.fs - 0.5))
            if repeated >= len(chunk.samples):
                continue
            t = chunk.t + repeated / chunk.fs
            first = max(self.end, self.grid.nearest(t))
            is_off_grid = first > self.end and (
                t - t_end > LONGEST_FILL_S or abs(self.grid.time(first) - t) > GRID_TOLERANCE_S
            )
            if is_off_grid or abs(chunk.fs / self.grid.fs - 1) > RATE_TOLERANCE:
                self.grid, first = Grid(t, chunk.fs), 0
            if not placed or placed[-1][0] != self.grid or first != self.end:
                placed.append((self.grid, first, []))
            placed[-1][2].append(chunk.samples[repeated:])
            self.end = first + len(chunk.samples) - repeated
        return ((grid, first, np.concatenate(parts, dtype=float)) for grid, first, parts in placed)


class Archive:
    def __init__(self, folder: Path, owner: Owner) -> None:
        self._folder = folder
        self._owner = owner
        self._streams: dict[Channel, _Stream] = {}
        self._volumes: deque[Volume] = deque(maxlen=OPEN_FILES)
        self._young: list[Piece] = []
        """All that the newest file holds, or nothing once it has grown up."""
        self._unsynced: set[Volume] = set()

    def write(self, chunks: list[Chunk]) -> None:
        """Store the chunks. After an OSError some are lost, and later ones may be written."""
        channels = [self._pieces(c, [k for k in chunks if k.channel == c]) for c in INPUTS]
        for piece in merge(*channels, key=attrgetter("t")):
            stream = self._streams[piece.channel]
            stream.swing.add(piece.extent)
            stream.last = piece
            while len(piece.samples):
                piece = self._place(piece)

    def has_passed(self, chunk: Chunk) -> bool:
        """Whether it would drop this chunk, as lying before samples that it has written."""
        stream = self._streams.get(chunk.channel)
        return stream is not None and chunk.t < stream.grid.time(stream.end) - 0.5 / chunk.fs

    def sync(self) -> None:
        while self._unsynced:
            self._unsynced.pop().sync()

    def _pieces(self, channel: Channel, chunks: list[Chunk]) -> Iterator[Piece]:
        if not chunks:
            return
        stream = self._streams.setdefault(channel, _Stream(Grid(chunks[0].t, chunks[0].fs)))
        for grid, first, samples in stream.runs(chunks):
            samples[~(np.abs(samples) < LARGEST_SAMPLE)] = np.nan
            for part in np.array_split(samples, math.ceil(len(samples) / (PIECE_S * grid.fs))):
                if len(present := part[~np.isnan(part)]):
                    yield Piece(channel, grid, first, part, Extent.of(present))
                first += len(part)

    def _place(self, piece: Piece) -> Piece:
        """Write as much of the piece as belongs in one file, and return the rest."""
        stream = self._streams[piece.channel]
        volumes = list(self._volumes)
        volumes = volumes[volumes.index(stream.volume) :] if stream.volume in volumes else volumes
        volume = next((v for v in reversed(volumes) if self._takes(v, piece)), None)
        if volume is None:
            if not self._rewrite_young(piece):
                self._begin(piece)
            stream.volume = self._volumes[-1]
            return piece._replace(samples=piece.samples[:0])
        later = [v.t for v in volumes[volumes.index(volume) + 1 :] if piece.channel in v.slots]
        ends = (piece.grid.nearest(t) - piece.first for t in (volume.t + FILE_S, *later))
        size = min(end for end in ends if end > 0)
        head = piece._replace(samples=piece.samples[:size])
        try:
            volume.write(head)
        except FileNotFoundError:  # someone has moved the file away
            if volume is self._volumes[-1]:
                self._young = []
            self._volumes.remove(volume)
            self._unsynced.discard(volume)
            return piece
        stream.volume = volume
        self._unsynced.add(volume)
        if volume is self._volumes[-1] and self._young:
            self._young = [*self._young, head] if head.t < volume.t + YOUNG_S else []
        return piece._replace(first=piece.first + size, samples=piece.samples[size:])

    def _takes(self, volume: Volume, piece: Piece) -> bool:
        if piece.channel not in volume.slots:
            return False
        grid, scale = volume.slots[piece.channel]
        end = min(volume.t + FILE_S, volume.t_end + LONGEST_FILL_S)
        return (
            grid == piece.grid
            and grid.nearest(volume.t) <= piece.first < grid.nearest(end)
            and self._streams[piece.channel].swing.suits(scale, piece.extent)
        )

    def _slots(self, pieces: list[Piece]) -> dict[Channel, tuple[Grid, Scale]]:
        """Room for these pieces, and for the other channels that are running at that time."""
        slots = {}
        for channel in (channel for channel in INPUTS if channel in self._streams):
            stream = self._streams[channel]
            own = [piece for piece in pieces if piece.channel == channel]
            if not own and stream.last and abs(stream.last.t - pieces[-1].t) < YOUNG_S:
                own = [stream.last]
            if own:
                extent = reduce(Extent.union, (piece.extent for piece in own))
                slots[channel] = own[0].grid, stream.swing.scale_for(extent)
        return slots

    def _rewrite_young(self, piece: Piece) -> bool:
        """Write the newest file afresh with the piece in it, unless that would harm the rest."""
        if not self._young or abs(piece.t - self._volumes[-1].t) > YOUNG_S:
            return False
        old, pieces = self._volumes[-1], [*self._young, piece]
        slots = self._slots(pieces)
        grid, scale = slots[piece.channel]
        swing = self._streams[piece.channel].swing
        if grid != piece.grid or swing.is_coarse(scale, piece.extent):
            return False
        volume = Volume(old.path, self._owner, min(old.t, piece.t), slots)
        volume.create(pieces)
        self._volumes[-1], self._young = volume, pieces
        for stream in self._streams.values():
            stream.volume = volume if stream.volume is old else stream.volume
        return True

    def _begin(self, piece: Piece) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._owner.free_path(self._folder, piece.t)
        volume = Volume(path, self._owner, piece.t, self._slots([piece]))
        volume.create([piece])
        self._volumes.append(volume)
        self._young = [piece]
