"""Finds a table's time column, its unit, and the date on which it begins."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from stream_adapters.files.delimited.cells import (
    DAY_S,
    HOUR_S,
    ClockParser,
    calendar_date,
    is_clock,
    number,
)
from stream_adapters.files.delimited.layout import TIME_NAME, Layout
from stream_adapters.files.intervals import ARRIVAL_S
from stream_adapters.files.labels import role_of
from stream_adapters.files.reader import RATE_AGREEMENT, unix_time
from stream_engine.arrays import Floats
from stream_engine.errors import InputError
from stream_engine.signals.stage import RATE_LIMITS_HZ

EVEN_ROWS = 100  # no signal rises evenly for this long
UNIX_TIMES = (5.9e8, 4e9)  # 1988 to 2096
SURE_UNIX_TIMES = (1.2e9, 2.5e9)  # beyond 2008 to 2049, a count from 1904, 1989 or 2001 fits better
POLAR_EPOCH = 946_684_800  # Polar counts nanoseconds from 2000
POLAR_TIMES = (6.05e8, 1.2e9)  # a Polar whose clock was never set begins on 1 January 2019
SPREADSHEET_DAYS = (32_000, 73_000)  # the same years, as a spreadsheet counts them
SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001

_UNITS_S = {
    r"ms|msecs?|milli(s|secs?|seconds?)": 1e-3,
    r"[uµμ]s|[uµμ]secs?|micro(s|secs?|seconds?)": 1e-6,
    r"ns|nano(s|seconds?)": 1e-9,
    r"s|secs?|seconds?|sekunden?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": float(HOUR_S),
}


def _first(cells: Sequence[str]) -> str:
    return next((cell for cell in cells if re.search(r"\d", cell)), "")


def holds_clock(layout: Layout, column: int) -> bool:
    cells = [cell for cell in layout.sample[column][:20] if cell.strip()]
    return 2 * sum(map(is_clock, cells)) > len(cells)


def unit_named_s(name: str) -> float | None:
    """The seconds in the unit that a column's name holds, if any."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())
    found = (s for pattern, s in _UNITS_S.items() for word in words if re.fullmatch(pattern, word))
    return next(found, None)


def _stated_unit_s(layout: Layout, column: int) -> float | None:
    return unit_named_s(f"{layout.labels[column]} {layout.units[column]}")


def numbers(layout: Layout, column: int) -> Floats:
    comma = layout.decimal_commas[column]
    return np.array([number(cell, decimal_comma=comma) for cell in layout.sample[column]], float)


def _is_even_seconds(t: Floats) -> bool:
    """Whether a column with no telling name rises as only the time of a waveform does."""
    steps = np.diff(t)
    if len(steps) < EVEN_ROWS or not 0 < steps[0] < 1 / RATE_LIMITS_HZ["resp"][0]:
        return False
    return bool(np.mean(np.abs(steps / np.median(steps[steps > 0]) - 1) < 0.6) > 0.99)


def _swings(values: Floats) -> bool:
    """Whether a column named like both a time and a signal goes up and down as a signal does."""
    return len(values) > 1 and bool(np.mean(np.diff(values) < 0) > 0.1)


def _advance(t: Floats) -> float:
    """How much a column grows in a row; 0 if it stands still or holds no numbers."""
    rows = np.flatnonzero(np.isfinite(t))
    if len(rows) < 2:
        return 0.0
    half = len(rows) // 2
    return float(np.median((t[rows[half:]][:half] - t[rows[:half]]) / (rows[half] - rows[0])))


def find_time_column(layout: Layout) -> int | None:
    """The best time column: numbers in a stated unit, then other numbers, then clock times."""
    columns = range(len(layout.labels))
    clocks = [i for i in columns if holds_clock(layout, i)]
    spaced = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label) for label in layout.labels]
    named = [i for i in columns if TIME_NAME.search(spaced[i]) and i not in clocks]
    named = [i for i in named if not (role_of(spaced[i]) and _swings(numbers(layout, i)))]
    if clocks:  # beside a clock, a column that falls back holds its milliseconds
        named = [i for i in named if not np.any(np.diff(numbers(layout, i)) < 0)]
    elif not named and not role_of(layout.labels[0]) and _is_even_seconds(numbers(layout, 0)):
        named = [0]
    steps = {i: step for i in named if (step := _advance(numbers(layout, i)))}
    best = min(steps, key=lambda i: _stated_unit_s(layout, i) is None, default=None)
    if best is None:
        return next(iter(clocks), None)
    for other, step in steps.items():
        ratios = (
            abs(step / steps[best]) * a / b for a in _UNITS_S.values() for b in _UNITS_S.values()
        )
        if all(abs(ratio - 1) > 10 * RATE_AGREEMENT for ratio in ratios):
            raise InputError(
                f"its columns {layout.labels[best]!r} and {layout.labels[other]!r} give different "
                "times for one row: save it with one time column, or as EDF"
            )
    return best


def time_unit_s(
    layout: Layout, column: int, first: float, period: float, rate: float | None
) -> float:
    """The seconds in one unit of the column, from its name, its size or the rate it would give."""
    if holds_clock(layout, column):
        return 1.0
    if stated := _stated_unit_s(layout, column):
        return stated
    decimal = (1.0, 1e-3, 1e-6, 1e-9)
    low, high = RATE_LIMITS_HZ["resp"]
    if SPREADSHEET_DAYS[0] < first < SPREADSHEET_DAYS[1] and period < 1 / high:
        return float(DAY_S)
    possible = [unit for unit in decimal if low <= 1 / (period * unit) <= high]
    counts_rows = math.isclose(period, 1, rel_tol=1e-6)
    for unit in decimal:
        if UNIX_TIMES[0] < first * unit < UNIX_TIMES[1] and (unit in possible or counts_rows):
            return unit
    if rate is not None and counts_rows:
        return 1 / rate
    if counts_rows:
        raise InputError(
            f"{layout.labels[column]!r} rises by 1 in each row, which may be seconds, milliseconds "
            "or samples: give --rate, or put the unit in its name, as in time_ms"
        )
    fitting = [u for u in _UNITS_S.values() if rate and abs(rate * period * u - 1) < RATE_AGREEMENT]
    return (fitting or possible or decimal)[0]


def spreadsheet_time(days: float, timezone: str) -> float | None:
    """The Unix time of a spreadsheet's count of days, if it is of a likely year."""
    if not SPREADSHEET_DAYS[0] < days < SPREADSHEET_DAYS[1]:
        return None
    return round(unix_time(SPREADSHEET_EPOCH + timedelta(days=days), timezone), 3)


def stamp_doubt_s(layout: Layout) -> float:
    """How far the start may be off: a phone stamps on arrival, and a clock may show no fraction."""
    clocks = [i for i in range(len(layout.labels)) if holds_clock(layout, i)]
    is_coarse = clocks and not any(re.search(r":\d\d[.,]\d", c) for c in layout.sample[clocks[0]])
    return ARRIVAL_S if is_coarse or any("phone" in x.lower() for x in layout.labels) else 0.0


def _counted_start(seconds: float, unit_s: float, warnings: list[str]) -> float | None:
    if SURE_UNIX_TIMES[0] < seconds < SURE_UNIX_TIMES[1]:
        return seconds
    if unit_s == 1e-9 and POLAR_TIMES[0] < seconds < POLAR_TIMES[1]:
        return seconds + POLAR_EPOCH
    warnings.append(
        "its times count from a year that it does not state: give --start to get clock times"
    )
    return None


def start_time(
    layout: Layout, first: float, unit_s: float, timezone: str, warnings: list[str]
) -> float | None:
    """The Unix time of the first row, from a column of clock times or of large numbers."""
    clocks = [_first(c) for i, c in enumerate(layout.sample) if holds_clock(layout, i)]
    dates = [cell for cell in map(_first, layout.sample) if re.fullmatch(r"\d+([-/.]\w+){2}", cell)]
    for text in (*clocks, *(f"{day} {clock}" for day in dates for clock in clocks)):
        parser = ClockParser(timezone)
        if (seconds := parser(text)) is not None and parser.is_dated:
            return seconds
    if unit_s == DAY_S:
        return spreadsheet_time(first, timezone)
    if not clocks and UNIX_TIMES[0] < first * unit_s < UNIX_TIMES[1]:
        return _counted_start(first * unit_s, unit_s, warnings)
    if clocks and not re.match(r"\W*0+(:| day)", clocks[0]):
        written = " ".join([*(day for day in dates[:1] if not calendar_date(day)), clocks[0]])
        warnings.append(f"{written!r} gives no sure date: give --start to get clock times")
    return None
