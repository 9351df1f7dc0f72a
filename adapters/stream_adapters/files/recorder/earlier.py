"""The files that a subject already has: what they hold, their notes, and their dates."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from stream_adapters.files.edf_header import EdfHeader, read_header
from stream_adapters.files.reader import Mark
from stream_adapters.files.recorded import (
    LABELS,
    RecordedReader,
    signal_timing,
    subject_start,
    timing_note,
)
from stream_adapters.files.recorded_marks import (
    doubt_in,
    doubt_label,
    encode_marks,
    holds_marks,
    read_marks,
)
from stream_adapters.files.recorder.volume import Owner
from stream_adapters.results.store.folder import replacing
from stream_engine.clock.coverage import Coverage
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk
from stream_engine.ports import Moved

READ_S = 600.0
JOIN_HZ = 4.0  # stretches are joined where the analyses' own series cannot tell them apart


class Recorded:
    """Which of a subject's samples are in its files. One is read only when its time comes up."""

    def __init__(self, folder: Path, start: float) -> None:
        self._covered: defaultdict[Channel, Coverage] = defaultdict(Coverage)
        self._unread = {path: _span(header) for path, header in _series(folder, start)}

    def take_new(self, chunks: Iterable[Chunk]) -> list[Chunk]:
        """The samples that no file holds. They count as held from now on."""
        new: list[Chunk] = []
        for chunk in chunks:
            for path, (begin, end) in list(self._unread.items()):
                if chunk.t < end and chunk.t_end > begin:
                    self._read(path)
            new += self._covered[chunk.channel].new_parts(chunk)
            self._covered[chunk.channel].add(chunk.t, chunk.t_end, chunk.fs)
        return new

    def _read(self, path: Path) -> None:
        del self._unread[path]
        with suppress(InputError, OSError):
            reader = RecordedReader([path])
            labels = [signal.label for signal in reader.signals]
            chosen = {c: labels.index(label) for c, label in LABELS.items() if label in labels}
            for chunk in reader.read(chosen, READ_S):
                self._covered[chunk.channel].add(chunk.t, chunk.t_end, chunk.fs)


class Notes:
    """A subject's file of annotations, which is made when there is a first one."""

    def __init__(self, folder: Path, owner: Owner) -> None:
        self._folder, self._owner = folder, owner
        self._path: Path | None = None
        self._marks: set[Mark] = set()
        self._doubts: defaultdict[str, Coverage] = defaultdict(Coverage)
        for path, header in _series(folder, owner.start):
            if holds_marks(header):
                self._path = path
                self._take(read_marks(path, header))

    def add(self, marks: Iterable[Mark], chunks: Iterable[Chunk] = ()) -> None:
        """Note the marks, and those of the chunks whose time is a guess."""
        doubts = (
            Mark(chunk.t, chunk.t_end - chunk.t, doubt_label(LABELS[chunk.channel], uncertainty_s))
            for chunk in chunks
            if (uncertainty_s := chunk.uncertainty_s)
        )
        if new := [*marks, *doubts]:
            self._take(new)
            self._write()

    def _take(self, marks: Iterable[Mark]) -> None:
        for mark in marks:
            if doubt_in(mark):
                self._doubts[mark.label].add(mark.onset_s, mark.onset_s + mark.duration_s, JOIN_HZ)
            else:
                self._marks.add(mark)

    def _write(self) -> None:
        owner, marks = self._owner, list(self._marks)
        for label, stretches in self._doubts.items():
            marks += (Mark(begin, end - begin, label) for begin, end in stretches)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._path = self._path or owner.free_path(self._folder, 0.0, "_marks")
        with replacing(self._path) as file:
            file.write(encode_marks(marks, owner.clock_time(0), owner.patient, owner.note(0)))


def redate(folder: Path, owner: Owner, moved: Moved) -> None:
    """Give the files of the former origin the headers and names of the new one."""
    for path, header in list(_series(folder, moved.start)):
        if holds_marks(header):
            marks = read_marks(path, header)
            Notes(folder, owner).add(m._replace(onset_s=m.onset_s + moved.back_s) for m in marks)
            path.unlink()
            continue
        signals = tuple(
            replace(signal, transducer=timing_note(timing[0] + moved.back_s, timing[1]))
            if (timing := signal_timing(signal))
            else signal
            for signal in header.signals
        )
        t = _span(header)[0] + moved.back_s
        dated = replace(header, signals=signals, began=owner.clock_time(t), recording=owner.note(t))
        with path.open("r+b") as file:
            file.write(dated.encode())
        if not moved.back_s:
            path.rename(owner.free_path(folder, t))


def _series(folder: Path, start: float) -> Iterator[tuple[Path, EdfHeader]]:
    for path in folder.glob("*.edf"):
        with suppress(InputError, OSError):
            if subject_start(header := read_header(path)) == start:
                yield path, header


def _span(header: EdfHeader) -> tuple[float, float]:
    times = [timing[0] for signal in header.signals if (timing := signal_timing(signal))]
    length_s = (header.records + 1) * header.record_s
    return min(times, default=math.inf), max(times, default=-math.inf) + length_s
