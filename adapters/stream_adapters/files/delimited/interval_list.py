"""Reads a table that has one row a beat: intervals, intervals with their times, or beat times."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from stream_adapters.files.arrays import ArrayReader
from stream_adapters.files.delimited.cells import ClockParser
from stream_adapters.files.delimited.layout import TIME_NAME, UNNAMED, Layout
from stream_adapters.files.delimited.rows import Rows
from stream_adapters.files.delimited.time_column import (
    holds_clock,
    numbers,
    stamp_doubt_s,
    start_time,
)
from stream_adapters.files.intervals import (
    LEAST_COUNT,
    chain,
    interval_signal,
    interval_unit_ms,
    is_waveform,
)
from stream_adapters.files.labels import names_intervals, role_of
from stream_engine.arrays import Floats
from stream_engine.errors import InputError

STAMP_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9, 60.0, 86_400.0)
FIRST_BEAT_S = 10.0  # a first beat this early is timed from the start of the recording


class IntervalColumns(NamedTuple):
    intervals: int | None
    """None where they are the steps between the stamps."""
    unit_ms: float
    stamps: int | None
    stamp_unit_s: float


def _sample(layout: Layout, column: int) -> Floats:
    if not holds_clock(layout, column):
        return numbers(layout, column)
    return np.array(list(map(ClockParser("UTC"), layout.sample[column])), float)


def _stamp_unit_s(stamps: Floats, rr_s: float) -> float | None:
    """The unit in which a column advances by about one interval a row."""
    stamps = stamps[np.isfinite(stamps)]
    steps = np.diff(stamps)
    if len(steps) < LEAST_COUNT - 1 or np.mean(steps < 0) > 0.1 or np.ptp(steps) < 1e-3 * steps[0]:
        return None
    lag = min(8, len(steps))  # several beats may share the stamp of one packet
    advances = np.median(steps), np.median(stamps[lag:] - stamps[:-lag]) / lag
    return next((u for a in advances for u in STAMP_UNITS_S if 0.7 < a * u / rr_s < 1.5), None)


def find_intervals(layout: Layout, *, bare_too: bool) -> IntervalColumns | None:
    """The columns of a list of beats, if it is one. `bare_too` accepts one that has no names."""
    labels = layout.labels
    if any(map(role_of, labels)):
        return None
    samples = {i: _sample(layout, i) for i in range(len(labels))}
    samples = {i: s for i, s in samples.items() if np.isfinite(s).sum() >= LEAST_COUNT}
    sized = {i: unit for i, s in samples.items() if (unit := interval_unit_ms(s))}
    named = [i for i in sized if names_intervals(labels[i])]
    rising = [
        i for i, s in samples.items() if np.mean(np.diff(s) < 0) < 0.01 and np.nanmax(s) > s[0]
    ]
    # Over a lone column, any title passes for its name.
    bare = [
        i for i in sized if (labels[i].startswith(UNNAMED) or len(samples) == 1) and i not in rising
    ]
    if not named and (not bare_too or layout.stated_hz):
        return None
    if len(samples) == len(rising) == 1 and not any(map(names_intervals, labels)):
        steps = np.diff(samples[rising[0]])
        if (unit_ms := interval_unit_ms(steps)) and np.nanstd(steps) > 1e-3 * np.nanmean(steps):
            return IntervalColumns(None, unit_ms, rising[0], unit_ms / 1000)
    for column in named[:1] or bare:
        usual_s = float(np.nanmedian(samples[column][samples[column] > 0])) * sized[column] / 1000
        for other in sorted(samples.keys() - {column}, key=lambda i: holds_clock(layout, i)):
            if unit_s := _stamp_unit_s(samples[other], usual_s):
                return IntervalColumns(column, sized[column], other, unit_s)
        timed = [i for i in rising if holds_clock(layout, i) or TIME_NAME.search(labels[i])]
        if named and timed:
            raise InputError(
                f"its column {labels[timed[0]]!r} does not advance by {labels[column]!r}, so it is "
                "not one row a beat: export every interval"
            )
        counters = [i for i in rising if np.all(np.diff(samples[i]) == 1)]
        if named or (samples.keys() == {column, *counters} and not is_waveform(samples[column])):
            return IntervalColumns(column, sized[column], None, 1.0)
    return None


class IntervalReader(ArrayReader):
    def __init__(self, path: Path, layout: Layout, found: IntervalColumns, timezone: str) -> None:
        faults: list[str] = []
        rows = Rows(path, layout, faults, timed=True)

        def whole(column: int) -> Floats:
            parser = ClockParser(timezone) if holds_clock(layout, column) else None
            return np.concatenate([block[:, 0] for block in rows.blocks([column], parser)])

        stamps = None if found.stamps is None else whole(found.stamps)
        stamps_s = None if stamps is None else stamps * found.stamp_unit_s
        if found.intervals is not None:
            label = layout.labels[found.intervals]
            beats = chain(whole(found.intervals) * found.unit_ms, stamps_s, faults)
        else:
            assert stamps_s is not None
            label, stamps_s = "", stamps_s[np.isfinite(stamps_s)]
            beats = chain(np.diff(stamps_s) * 1000, stamps_s[1:], faults)
        lead_s = beats.first_t if 0 < beats.first_t < FIRST_BEAT_S else 0.0
        signal = interval_signal(label if names_intervals(label) else "RR", found.unit_ms)
        super().__init__([(signal, [s.part(0, s.count, s.t + lead_s) for s in beats.stretches])])
        self.warnings += faults
        if not names_intervals(label):
            what = "the times of beats" if found.intervals is None else "beat intervals"
            self.notes = [
                f"its numbers are taken as {what} in {signal.unit}. If they are samples of a "
                "waveform, give --rate"
            ]
        if stamps is not None:
            first = float(stamps[np.isfinite(stamps)][0])
            start = start_time(layout, first, found.stamp_unit_s, timezone, self.warnings)
            self.clock_s = beats.first_t - lead_s
            if start is not None:
                self.start = start + self.clock_s - first * found.stamp_unit_s
            self.start_doubt_s = max(beats.doubt_s, stamp_doubt_s(layout))
