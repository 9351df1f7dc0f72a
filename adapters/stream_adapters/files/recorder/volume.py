"""One growing EDF+ file, valid after every write.

The file is continuous (EDF+C), since many programs refuse the other kind. It grows by blank
records, in which every sample is `MISSING`, and each channel then fills its own places. So one
channel may run ahead, stall, or deliver its backlog late without holding up another.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import BinaryIO, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from stream_adapters.files.edf_header import (
    MONTHS,
    NUMBER_WIDTH,
    RECORD_COUNT_AT,
    EdfHeader,
    EdfSignal,
)
from stream_adapters.files.recorded import LABELS, MISSING, start_note, timing_note
from stream_adapters.files.recorder.scaling import Extent, Scale
from stream_adapters.host.disk import flush_to_disk, replace_file
from stream_engine.arrays import Floats
from stream_engine.events import Channel

ANNOTATION_BYTES = 96  # a record's onset and two gaps
LONGEST_RECORD_S = 60
RATE_ERROR = 5e-6  # programs that go by the header's rounded rates are then 18 ms off in an hour


class Grid(NamedTuple):
    """Even sample times: sample k stands at `t0 + k / fs`."""

    t0: float
    fs: float

    def time(self, index: int) -> float:
        return self.t0 + index / self.fs

    def nearest(self, t: float) -> int:
        return round((t - self.t0) * self.fs)


class Piece(NamedTuple):
    """A few seconds of one channel."""

    channel: Channel
    grid: Grid
    first: int
    samples: Floats
    extent: Extent

    @property
    def t(self) -> float:
        return self.grid.time(self.first)


@dataclass(frozen=True)
class Owner:
    """Whose signals these are."""

    subject: str
    start: float
    zone: ZoneInfo

    @property
    def patient(self) -> str:
        return f"{self.subject.replace(' ', '_')} X X X"

    def clock_time(self, t: float) -> datetime:
        return datetime.fromtimestamp(self.start + t, self.zone)

    def note(self, t: float) -> str:
        """The recording field of a file that begins at `t`."""
        began = self.clock_time(t)
        date = f"{began.day:02}-{MONTHS[began.month - 1]}-{began.year}"
        return f"Startdate {date} X X {start_note(self.start)}"

    def free_path(self, folder: Path, t: float, ending: str = "") -> Path:
        """A name that no file has, for one that begins at `t`."""
        stem = f"{self.subject}_{self.clock_time(t):%Y%m%dT%H%M%S}{ending}".replace(":", "_")
        paths = (folder / (f"{stem}_{n}.edf" if n > 1 else f"{stem}.edf") for n in count(1))
        return next(path for path in paths if not path.exists())


def record_length(rates: Iterable[float]) -> float:
    """The shortest record, in whole seconds if that will do, with a whole count at each rate."""
    fs = np.array([*rates])
    counts = np.arange(math.ceil(fs.min()), math.ceil(LONGEST_RECORD_S * fs.min()))
    lengths = np.concatenate([np.arange(1, 5), np.round(counts / fs.min(), 5)])
    samples = np.outer(lengths, fs)
    errors = np.abs(np.rint(samples) / samples - 1).max(axis=1)
    return float(lengths[np.argmin(np.maximum(errors, RATE_ERROR))])


def _seconds(value: float) -> str:
    return f"{value:.6f}".rstrip("0").rstrip(".")


class Volume:
    def __init__(
        self, path: Path, owner: Owner, t: float, slots: Mapping[Channel, tuple[Grid, Scale]]
    ) -> None:
        """Lay out a file that begins at `t`. Nothing is written before `create`."""
        self.path = path
        self.t = t
        self.slots = slots
        self._records = 0
        self._filled = dict.fromkeys(slots, 0)
        began = owner.clock_time(t)
        self._first_onset_s = began.microsecond / 1e6
        record_s = record_length(grid.fs for grid, _ in slots.values())
        signals = [
            EdfSignal(
                LABELS[channel],
                round(grid.fs * record_s),
                (scale.low, scale.high),
                transducer=timing_note(grid.time(grid.nearest(t)), grid.fs),
            )
            for channel, (grid, scale) in slots.items()
        ]
        self._header = EdfHeader(
            (*signals, EdfSignal("EDF Annotations", ANNOTATION_BYTES // 2)),
            record_s,
            began,
            variant="EDF+C",
            patient=owner.patient,
            recording=owner.note(t),
        )

    @property
    def t_end(self) -> float:
        return self.t + self._records * self._header.record_s

    def create(self, pieces: Iterable[Piece]) -> None:
        """Write the file with its first samples. It appears, or replaces the old one, at once."""
        draft = self.path.with_name(f".{self.path.name}.part")
        try:
            with draft.open("w+b", buffering=0) as file:
                _write_at(file, 0, self._header.encode())
                for piece in pieces:
                    self._write(file, piece)
                flush_to_disk(file.fileno())
            replace_file(draft, self.path)
        finally:
            with suppress(OSError):
                draft.unlink()

    def write(self, piece: Piece) -> None:
        with self.path.open("r+b", buffering=0) as file:
            self._write(file, piece)

    def sync(self) -> None:
        """Wait until the disk has it, so that it outlives a power cut too."""
        with self.path.open("r+b", buffering=0) as file:
            flush_to_disk(file.fileno())

    def _offset(self, record: int) -> int:
        return self._header.size + record * self._header.record_bytes

    def _write(self, file: BinaryIO, piece: Piece) -> None:
        column = list(self.slots).index(piece.channel)
        signal = self._header.signals[column]
        present = np.flatnonzero(~np.isnan(piece.samples))
        if not len(present):
            return
        places = present + (piece.first - piece.grid.nearest(self.t))
        rows, cells = np.divmod(places, signal.per_record)
        first, size = int(rows[0]), int(rows[-1] - rows[0] + 1)
        self._grow(file, first + size)
        file.seek(self._offset(first))
        records = np.fromfile(file, np.uint8, size * self._header.record_bytes).reshape(size, -1)
        digital = np.rint((piece.samples[present] - signal.zero) / signal.step)
        records[:, self._header.columns(column)].view("<i2")[rows - first, cells] = digital

        skipped = np.diff(places, prepend=self._filled[piece.channel] - 1) - 1
        period_s = self._header.record_s / signal.per_record
        for i in np.flatnonzero(skipped > 0):
            onset = _seconds(self._first_onset_s + (places[i] - skipped[i]) * period_s)
            gap = f"+{onset}\x15{_seconds(skipped[i] * period_s)}\x14{signal.label} missing\x14"
            _annotate(records[rows[i] - first], gap)
        _write_at(file, self._offset(first), records.tobytes())
        self._filled[piece.channel] = int(places[-1]) + 1

    def _grow(self, file: BinaryIO, records: int) -> None:
        """Add blank records, and only then count them in the header."""
        if records <= self._records:
            return
        blank = np.full(self._header.record_bytes // 2, MISSING, "<i2").tobytes()[
            :-ANNOTATION_BYTES
        ]
        onsets = self._first_onset_s + np.arange(self._records, records) * self._header.record_s
        added = b"".join(
            blank + f"+{_seconds(onset)}\x14\x14".encode().ljust(ANNOTATION_BYTES, b"\0")
            for onset in onsets
        )
        try:
            _write_at(file, self._offset(self._records), added)
            _write_at(file, RECORD_COUNT_AT, str(records).ljust(NUMBER_WIDTH).encode())
        except OSError:
            file.truncate(self._offset(self._records))
            raise
        self._records = records


def _write_at(file: BinaryIO, offset: int, data: bytes) -> None:
    file.seek(offset)
    while data:  # a disk that is filling up takes a part, and refuses only the next write
        data = data[file.write(data) :]


def _annotate(record: NDArray[np.uint8], annotation: str) -> None:
    """Add an annotation if the record has room. The samples say that they are missing anyway."""
    text = record[-ANNOTATION_BYTES:].tobytes().rstrip(b"\0") + b"\0" + annotation.encode()
    if len(text) < ANNOTATION_BYTES:
        record[-ANNOTATION_BYTES:][: len(text)] = np.frombuffer(text, np.uint8)
