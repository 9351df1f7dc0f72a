"""Reads a text table in two passes: the time column when it is opened, the signals later."""

import math
import re
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from stream_adapters.files.delimited.cells import ClockParser, open_text
from stream_adapters.files.delimited.layout import UNNAMED, find_layout
from stream_adapters.files.delimited.opensignals import OpenSignals, read_opensignals
from stream_adapters.files.delimited.rows import Rows
from stream_adapters.files.delimited.time_column import (
    RATE_AGREEMENT,
    find_time_column,
    holds_clock,
    start_time,
    time_unit_s,
)
from stream_adapters.files.delimited.timeline import Stamps, Timeline
from stream_adapters.files.reader import Signal, cut, interleave, unix_time
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk

HEAD_CHARACTERS = 1 << 20
HEAD_LINES = 2000


def _head(path: Path) -> list[str]:
    """The first whole lines, enough of them with numbers to show what the table is like."""
    with open_text(path) as file:
        lines = file.read(HEAD_CHARACTERS).split("\n")
    numbered = (index for index, line in enumerate(lines) if re.search(r"\d", line))
    end = next(islice(numbered, HEAD_LINES, None), max(1, len(lines) - 1))
    return [line + "\n" for line in lines[:end]]


def _stride(cells: Sequence[str]) -> int:
    """Every how many rows a slower signal has a value; 1 unless that is regular."""
    steps = np.diff([i for i, cell in enumerate(cells) if any(map(str.isdigit, cell))])
    if len(steps) < 3:
        return 1
    usual = int(np.median(steps))
    return usual if np.mean(steps == usual) > 0.9 else 1


class TextReader:
    def __init__(self, path: Path, rate: float | None, timezone: str) -> None:
        head = _head(path)
        device = read_opensignals(head)
        layout = find_layout(
            ["\n" if device and line.startswith(("# ", '"# ')) else line for line in head]
        )
        self._layout = layout = device.apply(layout) if device else layout
        self.warnings: list[str] = []
        self.start: float | None = None
        column = 0 if device else find_time_column(layout)
        self._rows = Rows(path, layout, self.warnings, timed=column is not None)
        if device:
            self._timeline = self._counted(device, timezone)
        elif column is not None:
            self._timeline = self._stamped(column, rate, timezone)
        else:
            self._timeline = self._untimed(rate)
        self.duration_s = self._timeline.duration_s
        self._strides = [_stride(cells) for cells in layout.sample]
        signals = [
            Signal(label, self._timeline.fs / stride, unit)
            for label, unit, stride in zip(layout.labels, layout.units, self._strides, strict=True)
        ]
        ends_in_separator = signals[-1].label.startswith(UNNAMED) and not any(layout.sample[-1])
        self.signals: Sequence[Signal] = signals[:-1] if ends_in_separator else signals

    def _untimed(self, rate: float | None) -> Timeline:
        stated = self._layout.stated_hz
        if rate and stated and not math.isclose(rate, stated, rel_tol=RATE_AGREEMENT):
            self.warnings.append(f"it states {stated:g} Hz, but --rate {rate:g} is used")
        if not (fs := rate or stated):
            raise InputError(
                "it has no time column, so its sampling rate is unknown: give --rate HZ"
            )
        return Timeline(fs, self._rows.count_lines(), [(0, 0.0)])

    def _counted(self, device: OpenSignals, timezone: str) -> Timeline:
        self.start = unix_time(device.began, timezone) if device.began else None
        counters = (block[:, 0] for block in self._rows.blocks([0]))
        stamps = Stamps(device.unwrapped(counters))
        if not math.isclose(stamps.period, 1):
            raise InputError("its sample counter nSeq does not count: export it again")
        return stamps.timeline(1 / device.fs)

    def _stamped(self, column: int, rate: float | None, timezone: str) -> Timeline:
        layout = self._layout
        parser = ClockParser(timezone) if holds_clock(layout, column) else None
        stamps = Stamps(block[:, 0] for block in self._rows.blocks([column], parser))
        unit_s = time_unit_s(layout, column, stamps.first, stamps.period, rate or layout.stated_hz)
        timeline = stamps.timeline(unit_s)
        if rate and not math.isclose(rate, timeline.fs, rel_tol=RATE_AGREEMENT):
            raise InputError(
                f"its column {layout.labels[column]!r} gives {timeline.fs:g} Hz, but --rate says "
                f"{rate:g}: leave out --rate, or delete the column, or mend its unit"
            )
        self.start = start_time(layout, stamps.first, unit_s, timezone, self.warnings)
        return timeline

    def read(self, chosen: Mapping[Channel, int], seconds: float) -> Iterator[Chunk]:
        fs, runs = self._timeline.fs, self._timeline.runs
        run_rows = [row for row, _ in runs]
        done = 0
        for block in self._rows.blocks(list(chosen.values())):
            end = done + len(block)
            inside = run_rows[bisect_right(run_rows, done) : bisect_right(run_rows, end - 1)]
            for first, last in pairwise([done, *inside, end]):
                run_row, run_t = runs[bisect_right(run_rows, first) - 1]
                chunks = []
                for (role, column), values in zip(chosen.items(), block.T, strict=True):
                    stride, samples = self._strides[column], values[first - done : last - done]
                    filled = np.flatnonzero(~np.isnan(samples[: 100 * stride]))
                    skip = int(filled[0]) % stride if len(filled) else 0
                    t = run_t + (first + skip - run_row) / fs
                    chunks.append(Chunk(role, t, fs / stride, samples[skip::stride].copy()))
                yield from interleave(cut(chunk, seconds) for chunk in chunks)
            done = end
