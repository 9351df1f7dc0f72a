"""Reads EDF, EDF+ and BDF a few records at a time, so that memory does not grow with the file.

In EDF+ each record's annotations open with its onset. The first onset is the fraction of a second
that the header's start lacks. In a discontinuous file (EDF+D) the others place the gaps.
"""

import re
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stream_adapters.files.arrays import MAX_READ_BYTES
from stream_adapters.files.edf_header import EdfHeader, read_header
from stream_adapters.files.reader import (
    WHOLE,
    WHOLE_SECOND_S,
    Mark,
    Reader,
    Signal,
    Span,
    cut,
    interleave,
    unix_time,
)
from stream_engine.arrays import Floats
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk

_ONSET = re.compile(rb"([+-]\d+\.?\d*)[\x14\x15]")
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")


class EdfReader(Reader):
    def __init__(self, path: Path, timezone: str) -> None:
        self.path = path
        self.header = header = read_header(path)
        self.warnings = []
        self._waveforms = [i for i, s in enumerate(header.signals) if not s.is_annotations]
        if header.record_s <= 0 or not any(header.signals[i].per_record for i in self._waveforms):
            raise InputError(
                "it holds annotations but no signals: give it with --marks, beside the recording"
            )
        self.signals = [
            Signal(s.label, round(s.per_record / header.record_s, 9), s.unit, sensor=s.transducer)
            for s in header.signals
            if not s.is_annotations
        ]
        self.records = self._count_records()
        self._first_onset = self._onset(0)
        last = self.records - 1
        self._has_gaps = header.variant[:5] in ("EDF+D", "BDF+D")
        last_t = self._onset(last) - self._first_onset if self._has_gaps else last * header.record_s
        self.duration_s = last_t + header.record_s
        self.utc_offset_s = header.utc_offset_s
        if (began := _header_start(header, timezone)) is not None:
            self.start = began + self._first_onset
            self.start_doubt_s = 0.0 if self._first_onset % 1 else WHOLE_SECOND_S

    def _count_records(self) -> int:
        declared = self.header.records
        present = (self.path.stat().st_size - self.header.size) // self.header.record_bytes
        if present < 1:
            raise InputError("it ends before its first samples: copy or export the file again")
        if present < declared:
            self.warnings.append(
                f"the file is truncated: it holds {present * self.header.record_s:g} s of the "
                f"{declared * self.header.record_s:g} s that its header declares"
            )
        elif 0 < declared < present:
            self.warnings.append(
                f"the file holds {present} records but declares {declared}: the rest are left out"
            )
            return declared
        return present

    def load(self, first: int, count: int) -> NDArray[np.uint8]:
        """The bytes of `count` records, one record a row."""
        size = self.header.record_bytes
        offset = self.header.size + first * size
        return np.fromfile(self.path, np.uint8, count * size, offset=offset).reshape(count, size)

    def digital(self, records: NDArray[np.uint8], index: int) -> NDArray[np.signedinteger]:
        """A signal's stored integers, one record a row."""
        raw = records[:, self.header.columns(self._waveforms[index])]
        if self.header.sample_bytes == 2:
            return raw.view("<i2")
        widened = np.zeros((len(raw), raw.shape[1] // 3, 4), np.uint8)
        widened[:, :, 1:] = raw.reshape(len(raw), -1, 3)
        return widened.view(np.dtype("<i4")).astype(np.int32)[:, :, 0] >> 8

    def physical(self, records: NDArray[np.uint8], index: int) -> Floats:
        signal = self.header.signals[self._waveforms[index]]
        if signal.digital[0] == signal.digital[1] or signal.step == 0:
            raise InputError(
                f"its header gives {signal.label!r} a blank or empty range: choose another "
                "channel, or export it again"
            )
        samples = self.digital(records, index).astype(np.float64).ravel()
        samples *= signal.step
        samples += signal.zero
        return samples

    def _onsets(self, records: NDArray[np.uint8]) -> Floats | None:
        index = next((i for i, s in enumerate(self.header.signals) if s.is_annotations), None)
        if index is None:
            return None
        found = [_ONSET.match(row.tobytes()) for row in records[:, self.header.columns(index)]]
        return np.array([float(match[1]) for match in found if match]) if all(found) else None

    def _onset(self, record: int) -> float:
        onsets = self._onsets(self.load(record, 1))
        return record * self.header.record_s if onsets is None else float(onsets[0])

    def _records_before(self, t: float) -> int:
        """How many records begin before a time."""
        if not self._has_gaps:
            return len(Span(end=t).indices(0.0, 1 / self.header.record_s, self.records))
        return bisect_left(range(self.records), t + self._first_onset, key=self._onset)

    def _runs(
        self, seconds: float, slack_s: float, span: Span
    ) -> Iterator[tuple[float, NDArray[np.uint8]]]:
        """Records that follow one another with no gap, and the time of the first."""
        record_s = self.header.record_s
        step = max(1, min(round(seconds / record_s), MAX_READ_BYTES // self.header.record_bytes))
        due = 0.0
        end = self._records_before(span.end)
        for first in range(max(self._records_before(span.begin) - 1, 0), end, step):
            records = self.load(first, min(step, end - first))
            if not self._has_gaps:
                yield first * record_s, records
                continue
            onsets = self._onsets(records)
            if onsets is None:
                raise InputError("it is EDF+D, but some records have no time: export it again")
            t = onsets - self._first_onset
            late_s = t - np.append(due, t[:-1] + record_s)
            if late_s.min() < -record_s / 2:
                raise InputError(
                    f"its records step back in time at {t[late_s.argmin()]:g} s: export it again"
                )
            due = t[-1] + record_s
            edges = np.flatnonzero(late_s[1:] > slack_s) + 1
            yield from zip(t[np.append(0, edges)].tolist(), np.split(records, edges), strict=True)

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        half_sample_s = 0.5 / max(self.signals[index].fs for index in chosen.values())
        for t, records in self._runs(seconds, half_sample_s, span):
            yield from interleave(
                cut(Chunk(role, t, self.signals[index].fs, self.physical(records, index)), seconds)
                for role, index in chosen.items()
            )

    def marks(self) -> list[Mark]:
        marks = _annotations(self.path, self.header, self.records)
        return [mark._replace(onset_s=mark.onset_s - self._first_onset) for mark in marks]


def _header_start(header: EdfHeader, timezone: str) -> float | None:
    offset_s = header.utc_offset_s
    if header.began is None:
        return None
    return unix_time(header.began, timezone if offset_s is None else "UTC") - (offset_s or 0)


def _annotations(path: Path, header: EdfHeader, count: int) -> Iterator[Mark]:
    """The annotations of so many records, timed from the header's start."""
    columns = [header.columns(i) for i, s in enumerate(header.signals) if s.is_annotations]
    size = header.record_bytes
    step = max(1, MAX_READ_BYTES // size)
    for first in range(0, count if columns else 0, step):
        raw = np.fromfile(
            path, np.uint8, min(step, count - first) * size, offset=header.size + first * size
        )
        lists = b"\0".join(row.tobytes() for c in columns for row in raw.reshape(-1, size)[:, c])
        for onset, length, texts in _ANNOTATION.findall(lists):
            labels = filter(None, texts.decode("utf-8", "replace").split("\x14"))
            yield from (Mark(float(onset), float(length or 0), label) for label in labels)


def read_annotations(path: Path, timezone: str) -> tuple[float | None, list[Mark]]:
    """The Unix start and the annotations of a file that need hold no signals, as a hypnogram."""
    header = read_header(path)
    count = (path.stat().st_size - header.size) // (header.record_bytes or 1)
    marks = list(_annotations(path, header, count)) if header.record_bytes else []
    return _header_start(header, timezone), marks
