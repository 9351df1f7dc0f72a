"""Reads LabRecorder's XDF through `pyxdf`, which holds the whole file in memory.

The stamps are the ones that LSL gave live, so they go through the same clock model. pyxdf's own
dejittering stays off, since it smooths dropouts away. A sender that restarts opens a new stream
under its old name, so streams of one name that follow each other are one signal with a gap.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from itertools import chain as in_turn
from pathlib import Path
from typing import Any

import numpy as np

from stream_adapters.files.intervals import chain, interval_signal, interval_unit_ms
from stream_adapters.files.labels import names_intervals, role_of
from stream_adapters.files.reader import (
    WHOLE,
    WHOLE_SECOND_S,
    Mark,
    Reader,
    Signal,
    Span,
    cut,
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
PUSHED_AT_ONCE = 8192
MOST_OVERLAP_S = 1.0  # of a stream with the one that it follows, from the error of their stamps
MOST_BUFFERED_S = (
    30.0  # a first stamp longer before the recorder's first contact is on another clock
)

Stream = Any


def _child(node: Any, *path: str) -> Any:
    """A descendant in pyxdf's tree of one-item lists, or '' if there is none."""
    for name in path:
        node = (node.get(name) or [""])[0] if isinstance(node, dict) else ""
    return node or ""


def _declared_hz(stream: Stream) -> float:
    return float(_child(stream["info"], "nominal_srate") or 0)


def _signals(stream: Stream) -> Iterator[Signal]:
    info, stamps = stream["info"], stream["time_stamps"]
    name, count = _child(info, "name"), stream["time_series"].shape[1]
    fs = _declared_hz(stream) or (len(stamps) - 1) / (float(stamps[-1] - stamps[0]) or np.inf)
    channels = _child(info, "desc", "channels")
    described = channels.get("channel", []) if isinstance(channels, dict) else []
    for index, entry in enumerate([*described, *[None] * count][:count]):
        label = _child(entry, "label") or _child(entry, "name")
        hints = [_child(entry, "type"), *([_child(info, "type"), name] if count == 1 else [])]
        if any(map(names_intervals, [label, *hints])) and (unit_ms := _beatwise_ms(stream, index)):
            yield interval_signal(label or "RR", unit_ms, name)
            continue
        if not role_of(label) and (kind := next(filter(role_of, hints), "")):
            label = f"{label} {kind}".strip()
        alias = "" if label else f"{name}:{index}"
        yield Signal(label or f"column {index}", fs, _child(entry, "unit"), name, alias)


def _beatwise_ms(stream: Stream, column: int) -> float | None:
    """The unit of a stream that has one interval a beat, and not the latest one at some rate."""
    values = stream["time_series"][:, column].astype(np.float64)
    with suppress(InputError):
        if (unit_ms := interval_unit_ms(values)) and chain(
            values * unit_ms, stream["time_stamps"], []
        ):
            return unit_ms
    return None


def _sequences(streams: Sequence[Stream]) -> list[list[Stream]]:
    """The streams, with those that follow each other under one name put together."""
    found: list[tuple[object, int, list[Stream]]] = []
    for place, stream in sorted(enumerate(streams), key=lambda pair: pair[1]["time_stamps"][0]):
        key = [(signal.name, signal.unit) for signal in _signals(stream)]
        begin = stream["time_stamps"][0] + MOST_OVERLAP_S
        ended = [s for k, _, s in found if k == key and s[-1]["time_stamps"][-1] < begin]
        source = _child(stream["info"], "source_id")
        ended.sort(key=lambda sequence: _child(sequence[-1]["info"], "source_id") != source)
        if ended:
            ended[0].append(stream)
        else:
            found.append((key, place, [stream]))
    return [sequence for _, _, sequence in sorted(found, key=lambda entry: entry[1])]


def _recorder_began(streams: Sequence[Stream]) -> float:
    """The LSL time that the header's date stands for: that of the first thing recorded."""
    firsts = [float(s["time_stamps"][0]) for s in streams if len(s["time_stamps"])]
    contacts = [
        float(s["clock_times"][0] + s["clock_values"][0])
        for s in streams
        if len(s.get("clock_times", ()))
    ]
    contact = min(contacts, default=min(firsts))
    return min(contact, *(t if t > contact - MOST_BUFFERED_S else contact for t in firsts))


def _is_markers(stream: Stream) -> bool:
    kind = _child(stream["info"], "type").lower()
    return isinstance(stream["time_series"], list) or kind.startswith(
        ("marker", "event", "trigger")
    )


class XdfReader(Reader):
    def __init__(self, path: Path, timezone: str) -> None:
        pyxdf = import_extra("pyxdf", "xdf", "reading XDF")
        self.warnings = []
        with path.open("rb") as file:
            if file.read(4) != b"XDF:":
                raise InputError("it does not begin like an XDF file: check its format")
        with library_errors("XDF"), logged_warnings("pyxdf", self.warnings):
            streams, header = pyxdf.load_xdf(str(path), dejitter_timestamps=False)
        self._markers = [s for s in streams if _is_markers(s) and not _declared_hz(s)]
        sequences = _sequences(
            [
                s
                for s in streams
                if isinstance(s["time_series"], np.ndarray) and len(s["time_stamps"]) > 1
            ]
        )
        if not sequences:
            raise InputError("it holds no stream of samples: check what was recorded")
        self.signals = [signal for sequence in sequences for signal in _signals(sequence[0])]
        self._columns = [(s, i) for s in sequences for i in range(s[0]["time_series"].shape[1])]
        self._origin = _recorder_began(streams)
        self.duration_s = max(float(s[-1]["time_stamps"][-1]) for s in sequences) - self._origin
        self._timed: dict[tuple[Channel, int], list[Chunk]] = {}
        with suppress(ValueError):
            began = datetime.fromisoformat(_child((header or {}).get("info"), "datetime"))
            self.start, self.start_doubt_s = unix_time(began, timezone), WHOLE_SECOND_S

    def _clocked(self, role: Channel, stream: Stream, column: int) -> Iterator[Chunk]:
        stamps, values = stream["time_stamps"], stream["time_series"][:, column].astype(np.float64)
        if role == "rr":
            beats = chain(values * (interval_unit_ms(values) or 1), stamps, self.warnings)
            for c in in_turn(*(s.chunks(role, self.duration_s, WHOLE) for s in beats.stretches)):
                yield replace(c, t=c.t + beats.first_t, uncertainty_s=beats.doubt_s)
            return
        clock, said = StreamClock(role, _declared_hz(stream)), 0
        parts = (slice(at, at + PUSHED_AT_ONCE) for at in range(0, len(stamps), PUSHED_AT_ONCE))
        output = [item for p in parts for item in clock.push_stamped(stamps[p], values[p])]
        for item in (*output, *clock.finish()):
            if isinstance(item, Chunk):
                yield item
            elif item.level != "info" and (said := said + 1) <= MAX_CLOCK_WARNINGS:
                self.warnings.append(item.message)

    def _chunks(self, role: Channel, index: int) -> list[Chunk]:
        """A signal in true time. The clock must see it from its start, so the result is kept."""
        if (role, index) not in self._timed:
            sequence, column = self._columns[index]
            self._timed[role, index] = [
                replace(chunk, t=float(chunk.t - self._origin), fs=float(chunk.fs))
                for stream in sequence
                for chunk in self._clocked(role, stream, column)
            ]
        if not self._timed[role, index]:
            raise InputError(
                f"the stamps of {self.signals[index].name!r} are no times in seconds: leave it "
                "out, as with --resp none"
            )
        return self._timed[role, index]

    def extent(self, role: Channel, index: int) -> Span:
        chunks = self._chunks(role, index)
        return Span(chunks[0].t, chunks[-1].t_end)

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        begins, ends = zip(*(self.extent(role, i) for role, i in chosen.items()), strict=True)
        if max(begins) > min(ends):
            raise InputError(
                "the chosen streams do not overlap in time: one may be stamped in Unix time or "
                "milliseconds instead of LSL time. Leave one out, as with --resp none"
            )
        return interleave(
            (p for c in self._chunks(*pair) if c.t_end > span.begin for p in cut(c, seconds))
            for pair in chosen.items()
        )

    def marks(self) -> list[Mark]:
        return [
            Mark(float(t - self._origin), 0.0, " ".join(map(_marker_text, values)).strip())
            for stream in self._markers
            for t, values in zip(stream["time_stamps"], stream["time_series"], strict=True)
        ]


def _marker_text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"
