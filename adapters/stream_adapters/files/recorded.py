"""Joins the EDF+ files of `run --record` into one recording, on the live run's time axis.

The files are standard, and carry three things more in fields of free text and in their samples:
the Unix time of the subject's first sample; each signal's exact rate and first sample time, which
EDF can only round; and `MISSING` wherever there is no sample. Files may overlap in time, but each
sample stands in one of them only, so reading merges the samples that are present.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stream_adapters.files.edf import EdfReader
from stream_adapters.files.edf_header import EdfHeader, EdfSignal, read_header
from stream_adapters.files.reader import WHOLE, Mark, Reader, Signal, Span
from stream_adapters.files.recorded_marks import doubt_in, holds_marks, read_marks
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk

MISSING = -32768
MAX_RATE_ROUNDING = 0.01  # far more than a header ever needs, and less than any resampling
LABELS: dict[Channel, str] = {"ecg": "ECG", "resp": "Resp", "pressure": "ABP", "rr": "RR train"}

_NUMBER = r"(-?\d+\.?\d*(?:e[+-]\d+)?)"


def start_note(start: float) -> str:
    """The end of the header's recording field: the equipment, and then the subject's start."""
    return f"cardioresp start={float(start)!r}"


def subject_start(header: EdfHeader) -> float | None:
    """The start that a recorded file notes; None for any other, or one resampled since."""
    noted = re.search(f" cardioresp start={_NUMBER}$", header.recording)
    is_intact = all(
        (timing := signal_timing(s))
        and math.isclose(timing[1] * header.record_s, s.per_record, rel_tol=MAX_RATE_ROUNDING)
        for s in header.signals
        if not s.is_annotations
    )
    return float(noted[1]) if noted and is_intact else None


def timing_note(t: float, fs: float) -> str:
    """A signal's transducer field."""
    return f"t={float(t)!r} fs={float(fs)!r}"


def signal_timing(signal: EdfSignal) -> tuple[float, float] | None:
    """The time of its first sample and its rate, if they are noted."""
    noted = re.fullmatch(f"t={_NUMBER} fs={_NUMBER}", signal.transducer)
    return (float(noted[1]), float(noted[2])) if noted and float(noted[2]) > 0 else None


class _Part(NamedTuple):
    """One signal of one file."""

    file: EdfReader
    column: int
    t: float
    fs: float

    @property
    def per_record(self) -> int:
        return self.file.header.signals[self.column].per_record

    @property
    def t_end(self) -> float:
        return self.t + self.file.records * self.per_record / self.fs

    def chunks(self, role: Channel, begin: float, end: float) -> Iterator[Chunk]:
        """The runs of samples that are present between two times."""
        total = self.file.records * self.per_record
        first, last = (min(total, max(0, math.ceil((t - self.t) * self.fs))) for t in (begin, end))
        record, skip = divmod(first, self.per_record)
        if first == last:
            return
        records = self.file.load(record, math.ceil(last / self.per_record) - record)
        wanted = slice(skip, skip + last - first)
        samples = self.file.physical(records, self.column)[wanted]
        present = self.file.digital(records, self.column).ravel()[wanted] != MISSING
        for a, b in np.flatnonzero(np.diff(present, prepend=False, append=False)).reshape(-1, 2):
            yield Chunk(role, self.t + int(first + a) / self.fs, self.fs, samples[a:b])


class RecordedReader(Reader):
    def __init__(self, paths: Sequence[Path]) -> None:
        self.warnings: list[str] = []
        self.start: float | None = None
        self._marks: list[Mark] = []
        parts: dict[str, list[_Part]] = {label: [] for label in LABELS.values()}
        for path in paths:
            try:
                if holds_marks(header := read_header(path)):
                    self._marks += read_marks(path, header)
                    continue
                file = EdfReader(path, "UTC")
            except InputError as error:
                self.warnings.append(f"{path.name} is left out: {error}")
                continue
            self.warnings += [f"{path.name}: {warning}" for warning in file.warnings]
            self.start = subject_start(file.header)
            for column, signal in enumerate(file.header.signals):
                if timing := signal_timing(signal):
                    parts.setdefault(signal.label, []).append(_Part(file, column, *timing))
        self._doubts = [
            (doubt[0], mark.onset_s, mark.onset_s + mark.duration_s, doubt[1])
            for mark in self._marks
            if (doubt := doubt_in(mark))
        ]
        self._parts = [found for found in parts.values() if found]
        if not self._parts:
            raise InputError("the recording ended before its first samples were written")
        self.signals: Sequence[Signal] = [
            Signal(label, found[0].fs, is_intervals=label == LABELS["rr"])
            for label, found in parts.items()
            if found
        ]
        self.duration_s = max(part.t_end for found in self._parts for part in found)

    def marks(self) -> list[Mark]:
        return [mark for mark in self._marks if not doubt_in(mark)]

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        parts = [(role, part) for role, index in chosen.items() for part in self._parts[index]]
        end = span.begin
        while end < span.end and (parts := [(c, part) for c, part in parts if part.t_end > end]):
            begin = max(end, min(part.t for _, part in parts))
            end = min(begin + seconds, span.end)
            found = (
                c for role, part in parts if part.t < end for c in part.chunks(role, begin, end)
            )
            parted = (part for chunk in found for part in self._with_doubts(chunk))
            yield from sorted(parted, key=attrgetter("t"))

    def _with_doubts(self, chunk: Chunk) -> Iterator[Chunk]:
        from stream_engine.clock.coverage import part_of

        doubts = [
            (begin, end, uncertainty_s)
            for label, begin, end, uncertainty_s in self._doubts
            if label == LABELS[chunk.channel] and begin < chunk.t_end and end > chunk.t
        ]
        edges = {chunk.t, chunk.t_end, *(t for begin, end, _ in doubts for t in (begin, end))}
        for first, stop in pairwise(sorted(edges)):
            if len((part := part_of(chunk, first, stop)).samples):
                sizes = (s for begin, end, s in doubts if begin <= first < end)
                yield replace(part, uncertainty_s=max(sizes, default=0.0))
