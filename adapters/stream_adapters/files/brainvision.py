"""Reads BrainVision recordings: a header (.vhdr), binary samples (.eeg) and markers (.vmrk).

A pause of the recorder leaves no trace in the samples. It is a 'New Segment' marker with a date.
"""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from stream_adapters.files.arrays import ArrayReader, Frames, Stretch
from stream_adapters.files.reader import (
    Mark,
    Signal,
    library_errors,
    place_blocks,
    unix_time,
)
from stream_engine.errors import InputError

MAX_TEXT_BYTES = 1 << 26
NEW_SEGMENT = "New Segment"
_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}


def _sections(path: Path) -> dict[str, dict[str, str]]:
    """The keys of each section. It is no INI file: its last section is free text."""
    with path.open("rb") as file:
        raw = file.read(MAX_TEXT_BYTES)
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    sections: dict[str, dict[str, str]] = defaultdict(dict)
    section = ""
    for line in map(str.strip, text.splitlines()):
        if line.startswith("["):
            section = line.strip("[]").lower()
        elif entry := re.fullmatch(r"(\w+)\s*=\s*(.*)", line):
            sections[section][entry[1].lower()] = entry[2]
    return sections


def _fields(entry: str, count: int) -> list[str]:
    return [text.replace(r"\1", ",").strip() for text in (entry.split(",") + [""] * count)[:count]]


def companions(header: Path) -> tuple[Path, Path]:
    """The files of samples and of markers. A renamed set still has the old names inside."""
    common = _sections(header)["common infos"]

    def find(key: str, suffix: str) -> Path:
        named = header.parent / PureWindowsPath(common.get(key) or "?").name
        beside = header.with_suffix(named.suffix or suffix)
        return beside if beside.is_file() or key not in common else named

    return find("datafile", ".eeg"), find("markerfile", ".vmrk")


class BrainVisionReader(ArrayReader):
    def __init__(self, path: Path, timezone: str) -> None:
        sections = _sections(path)
        common = sections["common infos"]
        if common.get("dataformat", "BINARY").upper() != "BINARY":
            raise InputError("its samples are stored as text: export them in binary form")
        data, marker_file = companions(path)
        with library_errors("BrainVision"):
            self._fs = fs = round(1e6 / float(common["samplinginterval"]), 6)
            binary = sections["binary infos"]
            order = ">" if binary.get("usebigendianorder", "").upper() == "YES" else "<"
            dtype = np.dtype(order + _TYPES[binary.get("binaryformat", "INT_16").upper()])
            width = int(common["numberofchannels"])
            described = [_fields(sections["channel infos"][f"ch{i + 1}"], 4) for i in range(width)]
            scales = [float(step or 1) for _, _, step, _ in described]
            frames = Frames(data, 0, dtype, width)
            count = frames.count
            entries = _sections(marker_file)["marker infos"] if marker_file.is_file() else {}
            self._markers = [
                (int(position) - 1, int(size or 0), kind, text, date)
                for kind, text, position, size, _, date in (_fields(e, 6) for e in entries.values())
            ]
        if common.get("dataorientation", "").upper() == "VECTORIZED":
            offsets = (i * count * dtype.itemsize for i in range(width))
            loads = [replace(frames, offset=offset, width=1).column(0) for offset in offsets]
        else:
            loads = [frames.column(i) for i in range(width)]
        starts = {0: None} | self._segment_starts(count, timezone)
        self._firsts = sorted(starts)
        parts = list(zip(self._firsts, [*self._firsts[1:], count], strict=True))
        faults: list[str] = []
        self._times = place_blocks([(starts[a], (b - a) / fs) for a, b in parts], faults)
        super().__init__(
            [
                (
                    Signal(name, fs, unit or "µV"),
                    [
                        Stretch(0.0, fs, count, load, scale).part(a, b, t)
                        for (a, b), t in zip(parts, self._times, strict=True)
                    ],
                )
                for (name, _, _, unit), load, scale in zip(described, loads, scales, strict=True)
            ]
        )
        self.start = starts[0]
        self.warnings += faults
        if "markerfile" in common and not marker_file.is_file():
            self.warnings.append(f"{marker_file.name} is missing, so its start and pauses are lost")

    def _segment_starts(self, count: int, timezone: str) -> dict[int, float | None]:
        starts: dict[int, float | None] = {}
        for position, _, kind, _, date in self._markers:
            if kind == NEW_SEGMENT and 0 <= position < count:
                starts[position] = None
                with suppress(ValueError):
                    began = datetime.strptime(date, "%Y%m%d%H%M%S%f")  # noqa: DTZ007
                    starts[position] = unix_time(began, timezone)
        return starts

    def marks(self) -> list[Mark]:
        marks = []
        for position, size, kind, text, _ in self._markers:
            if kind != NEW_SEGMENT and position >= 0:
                block = int(np.searchsorted(self._firsts, position, "right")) - 1
                onset_s = self._times[block] + (position - self._firsts[block]) / self._fs
                marks.append(Mark(onset_s, size / self._fs if size > 1 else 0.0, text or kind))
        return marks
