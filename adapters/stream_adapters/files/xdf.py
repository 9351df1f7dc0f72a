"""Reads LabRecorder's XDF through `pyxdf`, which holds the whole file in memory.

The stamps are the ones that LSL gave live, so they go through the same clock model. pyxdf's own
dejittering stays off, since it smooths dropouts away.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from stream_adapters.files.channels import role_of
from stream_adapters.files.reader import (
    Signal,
    import_extra,
    interleave,
    library_errors,
    logged_warnings,
    unix_time,
)
from stream_engine.clock import StreamClock
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk

MAX_CLOCK_WARNINGS = 3
GZIP_MAGIC = b"\x1f\x8b"


def _child(node: Any, *path: str) -> Any:
    """A descendant in pyxdf's tree of one-item lists, or '' if there is none."""
    for name in path:
        node = (node.get(name) or [""])[0] if isinstance(node, dict) else ""
    return node or ""


def _signals(stream: Any) -> Iterator[Signal]:
    info, stamps = stream["info"], stream["time_stamps"]
    name, count = _child(info, "name"), stream["time_series"].shape[1]
    span_s = float(stamps[-1] - stamps[0])
    fs = float(_child(info, "nominal_srate") or 0) or (len(stamps) - 1) / (span_s or np.inf)
    described = (_child(info, "desc", "channels") or {}).get("channel", [])
    for index, entry in enumerate([*described, *[None] * count][:count]):
        label = _child(entry, "label") or _child(entry, "name")
        hints = [_child(entry, "type"), *([_child(info, "type"), name] if count == 1 else [])]
        if not role_of(label) and (kind := next(filter(role_of, hints), "")):
            label = f"{label} {kind}".strip()
        yield Signal(label or str(index), fs, _child(entry, "unit"), name)


class XdfReader:
    def __init__(self, path: Path, timezone: str) -> None:
        pyxdf = import_extra("pyxdf", "xdf", "reading XDF")
        self.warnings: list[str] = []
        with path.open("rb") as file:
            if not file.read(4).startswith((b"XDF:", GZIP_MAGIC)):
                raise InputError("it does not begin like an XDF file: check its format")
        with library_errors("XDF"), logged_warnings("pyxdf", self.warnings):
            streams, header = pyxdf.load_xdf(str(path), dejitter_timestamps=False)
        streams = [
            stream
            for stream in streams
            if isinstance(stream["time_series"], np.ndarray) and len(stream["time_stamps"]) > 1
        ]
        if not streams:
            raise InputError("it holds no stream of samples: check what was recorded")
        self.signals: Sequence[Signal] = [s for stream in streams for s in _signals(stream)]
        self._columns = [(s, i) for s in streams for i in range(s["time_series"].shape[1])]
        self.duration_s = max(float(np.ptp(stream["time_stamps"])) for stream in streams)
        self.start: float | None = None
        with suppress(ValueError):
            began = datetime.fromisoformat(_child((header or {}).get("info"), "datetime"))
            self.start = unix_time(began, timezone)

    def _clocked(self, role: Channel, index: int, seconds: float) -> Iterator[Chunk]:
        stream, column = self._columns[index]
        stamps, values = stream["time_stamps"], stream["time_series"][:, column]
        clock = StreamClock(role, float(_child(stream["info"], "nominal_srate") or 0))
        size = max(1, round(seconds * self.signals[index].fs))

        def output() -> Iterator[Any]:
            for first in range(0, len(stamps), size):
                piece = slice(first, first + size)
                yield from clock.push_stamped(stamps[piece], values[piece].astype(np.float64))
            yield from clock.finish()

        said = 0
        for item in output():
            if isinstance(item, Chunk):
                yield item
            elif item.level != "info" and (said := said + 1) <= MAX_CLOCK_WARNINGS:
                self.warnings.append(item.message)

    def read(self, chosen: Mapping[Channel, int], seconds: float) -> Iterator[Chunk]:
        stamps = [self._columns[index][0]["time_stamps"] for index in chosen.values()]
        if max(t[0] for t in stamps) > min(t[-1] for t in stamps):
            raise InputError(
                "the chosen streams do not overlap in time: one may be stamped in Unix time or "
                "milliseconds instead of LSL time. Leave one out, as with --resp none"
            )
        origin = None
        for chunk in interleave(self._clocked(r, i, seconds) for r, i in chosen.items()):
            origin = chunk.t if origin is None else origin
            yield replace(chunk, t=float(chunk.t - origin), fs=float(chunk.fs))
