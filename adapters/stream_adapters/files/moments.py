"""Reads the times that a user gives for a part of a recording, and names a file's zone."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo, available_timezones

from stream_adapters.files.reader import unix_time
from stream_adapters.host.text import printable
from stream_engine.errors import InputError

_CLOCK = re.compile(r"(T?)(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


def next_on_the_clock(clock_s: float, start: float, after_s: float, timezone: str) -> float:
    """When the clock first shows this time of day, from `after_s` into the recording on."""
    day = datetime.fromtimestamp(start + after_s, ZoneInfo(timezone)).date()
    shown = (datetime.combine(day, time()) + timedelta(days, clock_s) for days in range(3))
    return next(t for moment in shown if (t := unix_time(moment, timezone) - start) >= after_s)


def seconds_into(
    flag: str, text: str, start: float | None, duration_s: float, timezone: str, after_s: float = 0
) -> float:
    """Seconds, h:mm:ss, a time of day or a date and time, as seconds into the recording.

    h:mm:ss is a time of day only after a T, or where nothing else falls within the recording.
    """
    said = f"{flag} {printable(text, 40)}"
    with suppress(ValueError):
        if 0 <= (seconds := float(text)) < math.inf:
            return seconds
    if clock := _CLOCK.fullmatch(text.strip()):
        seconds = 3600 * int(clock[2]) + 60 * int(clock[3]) + float(clock[4] or 0)
        may_be_elapsed = bool(clock[4]) and not clock[1]
        if may_be_elapsed and (seconds <= duration_s or start is None or int(clock[2]) > 23):
            return seconds
        if start is not None:
            t = next_on_the_clock(seconds, start, after_s, timezone)
            if t <= duration_s or clock[1]:
                return t
            if may_be_elapsed:
                return seconds
            raise InputError(
                f"{said} is a time of day outside the recording: for a time since its start, "
                "write seconds or h:mm:ss"
            )
    else:
        try:
            moment = unix_time(datetime.fromisoformat(text.strip()), timezone)
        except (ValueError, OverflowError):
            raise InputError(
                f"{said} is not a time: write seconds, h:mm:ss, or a clock time such as 23:30 or "
                "2026-03-14T23:30"
            ) from None
        if start is not None:
            return moment - start
    raise InputError(
        f"{said} is a clock time, but the recording has no start: write seconds or h:mm:ss"
    )


def zone_at_offset(offset_s: float, moment: float, preferred: str) -> str:
    """The name of a zone that was so far ahead of UTC at a Unix time, or else the preferred one."""

    def names() -> Iterator[str]:
        yield preferred
        if not offset_s % 3600 and -12 <= offset_s / 3600 <= 14:
            yield f"Etc/GMT{-round(offset_s / 3600):+d}"
        yield from sorted(available_timezones())

    def fits(name: str) -> bool:
        return datetime.fromtimestamp(moment, ZoneInfo(name)).utcoffset() == timedelta(0, offset_s)

    return next(filter(fits, names()), preferred)
