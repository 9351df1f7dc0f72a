"""Reads LabChart text, which repeats a header of 'Key=' lines for each block of a recording.

Blocks may differ in rate and channels, and each says when it began. A comment ends the row at which
it was made, as '#* text' or with a channel's number in place of the star.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from stream_adapters.files.delimited.cells import number, open_text
from stream_adapters.files.delimited.device import Device
from stream_adapters.files.delimited.layout import split_rows
from stream_adapters.files.delimited.rows import MAX_LINE_CHARACTERS, Place
from stream_adapters.files.delimited.table import Table
from stream_adapters.files.delimited.time_column import (
    holds_clock,
    numbers,
    spreadsheet_time,
)
from stream_adapters.files.delimited.timeline import Timeline
from stream_adapters.files.reader import WHOLE, Mark, Reader, Signal, Span, is_near, place_blocks
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk

HEAD_ROWS = 200
_KEY = re.compile(r'[ "]*([A-Za-z][A-Za-z_ ]+)=(?:[ "]*([\t,;]))?(.*)')
_COMMENT = re.compile(r'[\t,; ]+"?#(?:\*|\d+) .*')
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60.0}


def _name(key: re.Match[str]) -> str:
    return re.sub("[_ ]", "", key[1].lower())


def is_labchart(head: Sequence[str]) -> bool:
    return any(key and _name(key) == "channeltitle" for key in map(_KEY.match, head[:HEAD_ROWS]))


@dataclass
class _Block:
    header: dict[str, list[str]]
    place: Place
    head: list[str] = field(default_factory=list)
    last_line: str = ""
    rows: int = 0
    characters: int = 0
    comments: list[tuple[int, str]] = field(default_factory=list)


def _cells(text: str, separator: str | None) -> list[str]:
    rows = split_rows([text], separator or "\t")
    return [cell.strip() for row in rows for cell in row.cells]


def _scan(path: Path) -> Iterator[_Block]:
    """One pass that finds the blocks, and keeps only their first rows and their comments."""
    header: dict[str, list[str]] = {}
    block: _Block | None = None
    with open_text(path) as file:
        place = None
        for count, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 2):
            if "=" in line and (key := _KEY.match(line)):
                if block and block.rows and "channeltitle" in header:
                    yield block
                    header = {}
                block, header[_name(key)] = None, _cells(key[3], key[2])
                place = Place(0, count, file.tell(), 0)
            elif place:
                block = block or _Block(header, place)
                block.characters += len(line)
                if "#" in line and (comment := _COMMENT.search(line)):
                    texts = re.split(r"#(?:\*|\d+) ", comment[0].rstrip('\t,;" '))[1:]
                    block.comments += [(block.rows, text.strip()) for text in texts]
                    line = line[: comment.start()] + "\n"
                if len(block.head) < HEAD_ROWS:
                    block.head.append(line)
                if not line.isspace():
                    block.rows, block.last_line = block.rows + 1, line
    if block:
        yield block


def _figure(text: str) -> float:
    return number(text.replace(",", ".")) or math.nan


def _device(header: Mapping[str, list[str]], rate: float | None) -> Device:
    size, _, unit = " ".join(header.get("interval", ())).strip().partition(" ")
    interval_s = _figure(size) * _SECONDS.get(unit.strip() or "s", math.nan)
    titles, ranges = (list(header.get(key, ())) for key in ("channeltitle", "range"))
    if not any(titles):
        raise InputError("a block's header lacks its ChannelTitle: export it again")
    if not (fs := float(f"{1 / interval_s:.6g}") if interval_s > 0 else rate):
        raise InputError("a block's header lacks its Interval: give --rate HZ")
    count = max(i + 1 for cells in (titles, ranges) for i, cell in enumerate(cells) if cell)
    titles, ranges, names = (
        (c + [""] * count)[:count] for c in (titles, ranges, header.get("unitname", []))
    )
    if "unitname" not in header:
        names = ["*"] * count
    units = [r.partition(" ")[2] if n == "*" else n for n, r in zip(names, ranges, strict=True)]
    return Device(header_lines=0, labels=titles, units=units, fs=fs, most_unnamed=2)


def _table(path: Path, block: _Block, rate: float | None, warnings: list[str]) -> Table:
    device = _device(block.header, rate)
    layout = replace(device.layout(block.head), comment=_COMMENT)
    place = block.place._replace(characters=block.characters)
    table = Table(path, layout, warnings, timed=False, place=place)
    assert device.fs is not None
    table.timeline = Timeline(device.fs, block.rows, [(0, 0.0)])
    if layout.labels[0] == "time" and layout.labels[1] != "time" and not holds_clock(layout, 0):
        last = _figure(next(split_rows([block.last_line], layout.separator)).cells[0])
        span_s = last - numbers(layout, 0)[0] + 1 / device.fs
        if block.rows > HEAD_ROWS and abs(span_s * device.fs - block.rows) > 2 + 1e-5 * block.rows:
            table.timeline = table.stamps(0).timeline(1.0)  # rows were left out, or blocks joined
            if not is_near(table.timeline.fs, device.fs):
                warnings.append(f"it states {device.fs:g} Hz, but its times are followed")
    return table


class LabChartReader(Reader):
    def __init__(self, path: Path, rate: float | None, timezone: str) -> None:
        self.warnings = []
        self._tables: list[Table] = []
        starts, comments = [], []
        for block in (block for block in _scan(path) if block.rows > 1):
            self._tables.append(_table(path, block, rate, self.warnings))
            days = _figure(next(iter(block.header.get("exceldatetime", ())), ""))
            starts.append(spreadsheet_time(days, timezone))
            comments.append(block.comments)
        if not self._tables:
            raise InputError("it holds no rows of numbers: check that the export finished")
        lengths_s = [table.timeline.duration_s for table in self._tables]
        self._times = place_blocks(list(zip(starts, lengths_s, strict=True)), self.warnings)
        self.start, self.duration_s = starts[0], self._times[-1] + lengths_s[-1]
        self._marks = [
            Mark(t + table.timeline.time_of(row), 0.0, text)
            for table, t, made in zip(self._tables, self._times, comments, strict=True)
            for row, text in made
        ]
        # A channel is known by its title, and by its turn among those of one title.
        known: dict[tuple[str, int], Signal] = {}
        self._columns: list[dict[tuple[str, int], int]] = []
        for table in self._tables:
            labels = table.layout.labels
            keys = {(label, labels[:i].count(label)): i for i, label in enumerate(labels)}
            signals = table.signals()
            self._columns.append({key: i for key, i in keys.items() if i < len(signals)})
            for key, column in self._columns[-1].items():
                known.setdefault(key, signals[column])
        self._keys, self.signals = list(known), list(known.values())

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        keys = {role: self._keys[index] for role, index in chosen.items()}
        for table, t, columns in zip(self._tables, self._times, self._columns, strict=True):
            if present := {role: columns[key] for role, key in keys.items() if key in columns}:
                for chunk in table.read(present, seconds, span.shifted(-t)):
                    yield replace(chunk, t=chunk.t + t)

    def marks(self) -> list[Mark]:
        return self._marks
