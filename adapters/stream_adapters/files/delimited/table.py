"""Reads a text table in two passes: the time column when it is opened, the signals later."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, zip_longest
from pathlib import Path

import numpy as np

from stream_adapters.files.delimited.bids import read_events
from stream_adapters.files.delimited.cells import ClockParser
from stream_adapters.files.delimited.device import Device
from stream_adapters.files.delimited.layout import UNNAMED, Layout
from stream_adapters.files.delimited.opensignals import unwrapped
from stream_adapters.files.delimited.rows import TOP, Parser, Place, Rows
from stream_adapters.files.delimited.time_column import (
    find_time_column,
    holds_clock,
    stamp_doubt_s,
    start_time,
    time_unit_s,
)
from stream_adapters.files.delimited.timeline import Stamps, Timeline
from stream_adapters.files.reader import (
    WHOLE,
    Mark,
    Reader,
    Signal,
    Span,
    cut,
    interleave,
    is_near,
    unix_time,
)
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk


def _stride(cells: Sequence[str]) -> int:
    """Every how many rows a slower signal has a value; 1 unless that is regular."""
    steps = np.diff([i for i, cell in enumerate(cells) if any(map(str.isdigit, cell))])
    if len(steps) < 3:
        return 1
    usual = int(np.median(steps))
    return usual if np.mean(steps == usual) > 0.9 else 1


class Table:
    """Rows as signals, once it has been given their timeline."""

    timeline: Timeline

    def __init__(
        self, path: Path, layout: Layout, warnings: list[str], *, timed: bool, place: Place = TOP
    ) -> None:
        self.layout = layout
        self.rows = Rows(path, layout, warnings, timed=timed, place=place)
        self._strides = [_stride(cells) for cells in layout.sample]

    def stamps(self, column: int, parser: Parser | None = None) -> Stamps:
        return Stamps(block[:, 0] for block in self.rows.blocks([column], parser))

    def signals(self) -> list[Signal]:
        layout = self.layout
        signals = [
            Signal(label, self.timeline.fs / stride, unit, alias=alias or "")
            for (label, unit, stride), alias in zip_longest(
                zip(layout.labels, layout.units, self._strides, strict=True), layout.aliases
            )
        ]
        ends_in_separator = signals[-1].label.startswith(UNNAMED) and not any(layout.sample[-1])
        return signals[:-1] if ends_in_separator else signals

    def read(self, chosen: Mapping[Channel, int], seconds: float, span: Span) -> Iterator[Chunk]:
        timeline = self.timeline
        if span.end <= 0 or span.begin > timeline.duration_s:
            return
        place = self.rows.place_before(timeline.row_before(span.begin))
        run_rows, done = [row for row, _ in timeline.runs], place.row
        for block in self.rows.blocks(list(chosen.values()), place=place):
            end = done + len(block)
            inside = run_rows[bisect_right(run_rows, done) : bisect_right(run_rows, end - 1)]
            for first, last in pairwise([done, *inside, end]):
                chunks = []
                for (role, column), values in zip(chosen.items(), block.T, strict=True):
                    stride, samples = self._strides[column], values[first - done : last - done]
                    filled = np.flatnonzero(~np.isnan(samples[: 100 * stride]))
                    skip = int(filled[0]) % stride if len(filled) else 0
                    t = timeline.time_of(first) + skip / timeline.fs
                    chunks.append(
                        Chunk(role, t, timeline.fs / stride, samples[skip::stride].copy())
                    )
                yield from interleave(cut(chunk, seconds) for chunk in chunks)
            done = end
            if timeline.time_of(done) >= span.end:
                return


class TextReader(Reader):
    """One table. `insist` refuses a `rate` that its time column contradicts."""

    def __init__(
        self,
        path: Path,
        layout: Layout,
        device: Device | None,
        rate: float | None,
        timezone: str,
        *,
        insist: bool,
    ) -> None:
        self._path, self._device = path, device
        self.warnings = list(device.warnings if device else ())
        column = None if device else find_time_column(layout)
        is_counted = bool(device and device.has_counter)
        timed = is_counted or column is not None
        self._table = table = Table(path, layout, self.warnings, timed=timed)
        if device:
            self.start = unix_time(device.began, timezone) if device.began else None
            self.clock_s = device.clock_s
        if is_counted:
            table.timeline = self._counted()
        elif column is not None:
            table.timeline = self._stamped(column, rate, timezone, insist)
        else:
            table.timeline = self._untimed(rate if insist or not layout.stated_hz else None)
        self.duration_s = table.timeline.duration_s
        self.signals = table.signals()

    def _untimed(self, rate: float | None) -> Timeline:
        stated = self._table.layout.stated_hz
        if rate and stated and not is_near(rate, stated):
            self.warnings.append(f"it states {stated:g} Hz, but --rate {rate:g} is used")
        if not 0 < (fs := rate or stated or 0) < math.inf:
            hint = ". If it lists beat intervals, put a line with RR above them"
            raise InputError(
                "it has no time column, so its sampling rate is unknown: give --rate HZ"
                + hint * (len(self._table.layout.labels) == 1)
            )
        return Timeline(fs, self._table.rows.count_lines(), [(0, 0.0)])

    def _counted(self) -> Timeline:
        stamps = Stamps(unwrapped(block[:, 0] for block in self._table.rows.blocks([0])))
        fs = self._table.layout.stated_hz
        if not (fs and is_near(stamps.period, 1)):
            raise InputError("its sample counter nSeq does not count: export it again")
        return stamps.timeline(1 / fs)

    def _stamped(self, column: int, rate: float | None, timezone: str, insist: bool) -> Timeline:
        layout = self._table.layout
        parser = ClockParser(timezone) if holds_clock(layout, column) else None
        stamps = self._table.stamps(column, parser)
        unit_s = time_unit_s(layout, column, stamps.first, stamps.period, rate or layout.stated_hz)
        timeline = stamps.timeline(unit_s)
        if rate and insist and not is_near(rate, timeline.fs):
            raise InputError(
                f"its column {layout.labels[column]!r} gives {timeline.fs:g} Hz, but --rate says "
                f"{rate:g}: leave out --rate, or delete the column, or mend its unit"
            )
        early_s = (stamps.burst_rows - 1) / timeline.fs  # a burst is stamped when it has all come
        start = start_time(layout, stamps.first, unit_s, timezone, self.warnings)
        self.start = None if start is None else start - early_s
        self.clock_s = stamps.first * unit_s - early_s
        self.start_doubt_s = stamp_doubt_s(layout)
        return timeline

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        return self._table.read(chosen, seconds, span)

    def marks(self) -> list[Mark]:
        scan_s = self._device.clock_s if self._device else None
        return [] if scan_s is None else read_events(self._path, scan_s)
