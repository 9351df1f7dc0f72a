"""Reads marks from text: a table of onsets and labels, or a hypnogram of one stage a line."""

import math
import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from stream_adapters.files.delimited.cells import (
    DAY_S,
    ClockParser,
    has_decimal_comma,
    is_clock,
    is_value,
    number,
    open_text,
)
from stream_adapters.files.delimited.layout import SEPARATORS, Row, split_rows
from stream_adapters.files.delimited.time_column import (
    SURE_UNIX_TIMES,
    spreadsheet_time,
    unit_named_s,
)
from stream_adapters.files.labels import words
from stream_adapters.files.moments import next_on_the_clock
from stream_adapters.files.reader import Mark
from stream_adapters.host.text import printable
from stream_engine.errors import InputError

MAX_CHARACTERS = 1 << 24
TITLE_LINES = 50
EPOCH_S = 30.0
MOST_STAGES = 20  # more different lines are a list of something else
UNNAMED_EVENT = "event"

# For each column, the names that it may have, the surest first. A unit may follow.
_ONSET = (
    "onset",
    "t",
    "(start|begin)( ?time)?",
    "(elapsed|clock|date)? ?time( ?stamp| of day)?|clock",
)
_DURATION = ("dur(ation)?|length",)
_END = ("(end|stop)( ?time)?|offset|until",)
_EPOCH = ("epoch( number| no)?",)
_LABEL = (
    "trial ?type",
    "condition|label|(sleep )?stages?|hypnogram",
    "description|annotations?|(event|marker|mark)s?( ?(name|type))?",
    "phase|task|comment|name|text|value|type",
)
_UNIT = r"( (in )?(m?s|m?secs?|seconds?|min|minutes?|h+ m+ s+))?"
_STAGE = re.compile(r"((sleep[ _]?)?stage[ _]?)?(-?\d(\.0+)?|[nsr]\d?|n?rem\d?|w|wake|mt?|\?)")


class Axis(NamedTuple):
    """The recording on which clock times are to be placed."""

    start: float | None = None
    timezone: str = "UTC"
    duration_s: float = math.inf


def _column(header: Sequence[str], names: Sequence[str]) -> int | None:
    spelled = [words(cell) for cell in header]
    found = (i for n in names for i, c in enumerate(spelled) if re.fullmatch(f"({n}){_UNIT}", c))
    return next(found, None)


def _cell(row: Row, column: int) -> str:
    return row.cells[column].strip() if column < len(row.cells) else ""


def _label(text: str) -> str:
    """The text without the quote that kept a spreadsheet from running it."""
    return re.sub(r"^'(?=\s*[=+@-])", "", text)


def _unreadable(row: Row, column: int) -> InputError:
    return InputError(
        f"line {row.line + 1} holds '{printable(_cell(row, column), 40)}', which is not a time: "
        "write seconds, h:mm:ss, or a date such as 2026-03-14T23:30:00"
    )


def _seconds(rows: Sequence[Row], column: int, name: str, timezone: str) -> list[float]:
    """A column's times as they are written, with dates as Unix times. NaN where there is none."""
    comma = has_decimal_comma(_cell(row, column) for row in rows) or False
    unit_s, times = unit_named_s(name) or 1.0, []
    for row in rows:
        if is_clock(cell := _cell(row, column)):
            parser = ClockParser(timezone)
            value = parser(cell)
            value = None if re.search(r"\d[-/.]\w+[-/.]\d", cell) and not parser.is_dated else value
        else:
            value = number(cell, decimal_comma=comma)
            value = value and value * unit_s
        if value is None or math.isinf(value):
            raise _unreadable(row, column)
        times.append(value)
    return times


def _on_the_axis(rows: Sequence[Row], column: int, name: str, axis: Axis) -> list[float]:
    """A column's times as seconds into the recording, whether elapsed or by the clock."""
    times, start = _seconds(rows, column, name, axis.timezone), axis.start
    cells = [_cell(row, column) for row in rows]
    says_clock = re.search("clock|of day", name.lower()) or any(
        c[-2:] in ("AM", "PM") for c in cells
    )
    dates = [spreadsheet_time(t, axis.timezone) for t in times]
    if start and all(t and -DAY_S < t - start < axis.duration_s + DAY_S for t in dates):
        return [t - start for t in dates if t]
    is_dated = any(t > SURE_UNIX_TIMES[0] / 2 for t in times)
    if start is None and (is_dated or says_clock):
        raise InputError("it gives clock times, but the recording has no start: give --start")
    if start is None or not (is_dated or any(map(is_clock, cells))):
        return times
    if is_dated:
        return [t - start for t in times]
    # As a time of day, 23:30 is hours and minutes. One just before the start is not tomorrow's.
    of_day = [t * (60 if cell.count(":") == 1 else 1) for t, cell in zip(times, cells, strict=True)]
    early_s = min(max(DAY_S - axis.duration_s, 0) / 2, 7200)
    by_clock = [
        next_on_the_clock(t, start, -early_s, axis.timezone) if t >= 0 else t for t in of_day
    ]
    elapsed_fits, clock_fits = (
        sum(0 <= t <= axis.duration_s for t in reading) for reading in (times, by_clock)
    )
    if says_clock or clock_fits > elapsed_fits:
        return by_clock
    if (
        clock_fits == elapsed_fits > 0
        and by_clock != times
        and not re.search("onset|elapsed", name.lower())
    ):
        raise InputError(
            f"'{printable(cells[0], 20)}' may be a time of day or a time since the start: name "
            "that column 'clock time' or 'elapsed time'"
        )
    return times


def _merged(stages: Sequence[tuple[float, str]]) -> list[Mark]:
    """One mark for each run of epochs in one stage."""
    runs = groupby(enumerate(stages), lambda entry: (entry[1][0] - entry[0], entry[1][1]))
    epochs = ((label, [epoch for _, (epoch, _) in run]) for (_, label), run in runs)
    return [Mark(run[0] * EPOCH_S, len(run) * EPOCH_S, label) for label, run in epochs]


def _table(header: Sequence[str], rows: Sequence[Row], axis: Axis) -> list[Mark]:
    onset, duration, end, epoch, label = (
        _column(header, names) for names in (_ONSET, _DURATION, _END, _EPOCH, _LABEL)
    )
    if label is None:
        worded = (i for row in rows[:1] for i, c in enumerate(row.cells) if c and not is_value(c))
        label = next(worded, None)
    labels = [UNNAMED_EVENT if label is None else _label(_cell(row, label)) for row in rows]
    if onset is None:
        assert epoch is not None
        counts = _seconds(rows, epoch, "", axis.timezone)
        first = 0 if 0 in counts else 1
        return _merged(
            [(n - first, text) for n, text in zip(counts, labels, strict=True) if n >= 0]
        )
    onsets = _on_the_axis(rows, onset, header[onset], axis)
    lengths = [EPOCH_S if epoch is not None else 0.0] * len(rows)
    if duration is not None:
        lengths = _seconds(rows, duration, header[duration], axis.timezone)
    elif end is not None:
        ends = _on_the_axis(rows, end, f"{header[end]} {header[onset]}", axis)
        lengths = [b - a for a, b in zip(onsets, ends, strict=True)]
    for row, length_s in zip(rows, lengths, strict=True):
        if length_s < 0:
            raise InputError(f"the mark in line {row.line + 1} ends before it begins: mend it")
    return [
        Mark(t, length_s if length_s > 0 else 0.0, text)
        for t, length_s, text in zip(onsets, lengths, labels, strict=True)
        if not math.isnan(t)
    ]


def _hypnogram(lines: Sequence[str]) -> list[Mark]:
    stages = [line.strip().strip("\"',;\x1a") for line in lines if not line.startswith("#")]
    while stages and not stages[-1]:
        stages.pop()
    known = [i for i, stage in enumerate(stages) if _STAGE.fullmatch(stage.lower())]
    top = next(
        (i for i, stage in enumerate(stages) if stage and _column([stage], _LABEL) is None), 0
    )
    if known:  # a title stands before the first stage, and only there
        top = next(
            i for i, s in enumerate(stages) if i == known[0] or (s and s in stages[known[0] :])
        )
    stages = stages[top:]
    if not any(stages[1::2]):
        stages = stages[::2]  # line ends that were converted twice
    if len(set(stages)) > MOST_STAGES or any(re.search(r"[\t,;|]|( .*){3}", s) for s in stages):
        raise InputError(
            "it has no header that names its columns: put a line such as onset,duration,label above"
        )
    if "" in stages:
        raise InputError(
            f"a blank line follows epoch {stages.index('')}, and may or may not be an epoch: "
            "delete it, or write ? in it"
        )
    return _merged(list(enumerate(stages)))


def read_mark_table(path: Path, axis: Axis) -> list[Mark]:
    with open_text(path) as file:
        text = file.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"it is past the limit of {MAX_CHARACTERS >> 20} MB for a file of marks")
    lines = [line + "\n" for line in text.split("\n")]
    for at, line in enumerate(lines[:TITLE_LINES]):
        for separator in SEPARATORS:
            header = next(split_rows([line.lstrip("#% ")], separator), Row(0, [])).cells
            named = [
                _column(header, names) for names in (_ONSET + _EPOCH, _DURATION + _END + _LABEL)
            ]
            if named[0] is not None and named[1] is not None:
                rows = split_rows(["\n"] * (at + 1) + lines[at + 1 :], separator)
                filled = [r for r in rows if "".join(r.cells).strip(" \x1a") and r.cells != header]
                return _table(header, [r for r in filled if not r.cells[0].startswith("# ")], axis)
    for separator in SEPARATORS:
        table = [r for r in split_rows(lines, separator) if r.cells[0][:1] != "#"]
        if table and all(is_value(r.cells[0]) and _cell(r, 1) for r in table[1:] or table):
            return _headless(table, axis)
    return _hypnogram(lines)


def _headless(rows: Sequence[Row], axis: Axis) -> list[Mark]:
    """Two columns are a time or an epoch's number, and a label. With more, the meaning is open."""
    has_header = _column(rows[0].cells[:1], _ONSET + _EPOCH) is not None
    header, rows = (rows[0].cells[0] if has_header else "time"), rows[has_header:]
    if any(_cell(row, 2) for row in rows):
        raise InputError(
            "its columns are not named as marks: put a line such as onset,duration,label or "
            "start,end,label above them"
        )
    counts = [_cell(row, 0) for row in rows]
    if not has_header and any(counts == [str(i + k) for i in range(len(rows))] for k in (0, 1)):
        header = "epoch" if len(rows) > 1 else header
    return _table([header, "label"], rows, axis)
