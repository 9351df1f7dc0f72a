"""The files that a subject already has: what they hold, and their dates if the origin changes."""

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
from stream_adapters.files.recorded_marks import encode_marks, holds_marks, read_marks
from stream_adapters.files.recorder.volume import Owner
from stream_adapters.results.store.folder import replacing
from stream_engine.clock.coverage import Coverage
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk
from stream_engine.ports import Moved

READ_S = 600.0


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


def add_marks(folder: Path, owner: Owner, marks: Iterable[Mark]) -> None:
    found = [(path, header) for path, header in _series(folder, owner.start) if holds_marks(header)]
    known = set(read_marks(*found[0]) if found else ())
    if new := set(marks) - known:
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(found[0][0] if found else owner.free_path(folder, 0.0, "_marks")) as file:
            file.write(encode_marks(known | new, owner.clock_time(0), owner.patient, owner.note(0)))


def redate(folder: Path, owner: Owner, moved: Moved) -> None:
    """Give the files of the former origin the headers and names of the new one."""
    for path, header in list(_series(folder, moved.start)):
        if holds_marks(header):
            marks = read_marks(path, header)
            add_marks(folder, owner, (m._replace(onset_s=m.onset_s + moved.back_s) for m in marks))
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
