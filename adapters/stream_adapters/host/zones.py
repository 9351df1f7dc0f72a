"""The machine's time zone, by name, so that it can be stored with the results."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo, available_timezones

LOCALTIME = Path("/etc/localtime")
WEEK_S = 7 * 86_400  # clocks change on Sundays, so a weekly look tells the rules apart


def local_zone() -> str:
    """The zone's IANA name; failing that, a zone whose clocks agree with this machine's."""
    for name in _stated_names():
        with suppress(LookupError, ValueError, OSError):
            return ZoneInfo(name.rpartition("zoneinfo/")[2]).key
    return _zone_like_the_clock()


def stood_for(stored: str, zone: str) -> bool:
    """Whether `stored` may be the whole-hour offset that release 0.1.0 took for the local zone."""
    return zone == local_zone() and stored in map(_whole_hours, _offsets_s(zone, _this_year()))


def _stated_names() -> Iterator[str]:
    """Where `TZ` is set it rules the clock, even if it is no name, such as IST-5:30."""
    if stated := os.environ.get("TZ", "").lstrip(":"):
        yield stated
        yield str(Path(stated).resolve())
        return
    # The link comes first, because stores hold its name and the system may know the zone by two.
    yield str(LOCALTIME.resolve())
    from tzlocal import get_localzone_name

    name = None
    with suppress(LookupError, ValueError, OSError), warnings.catch_warnings(action="ignore"):
        name = get_localzone_name()
    # A container often has the host's clock rules beside its image's name for them.
    now = [int(time.time())]
    with suppress(LookupError, ValueError, OSError):
        if name and _offsets_s(name, now) == [time.localtime(now[0]).tm_gmtoff]:
            yield name


def _zone_like_the_clock() -> str:
    moments = _this_year()
    offsets_s = [time.localtime(moment).tm_gmtoff for moment in moments]
    nearest = _whole_hours(offsets_s[0])
    if _offsets_s(nearest, moments) == offsets_s:
        return nearest
    places = sorted(name for name in available_timezones() if "/" in name)
    return next((name for name in places if _offsets_s(name, moments) == offsets_s), nearest)


def _this_year() -> list[int]:
    return [int(time.time()) + week * WEEK_S for week in range(53)]


def _offsets_s(name: str, moments: list[int]) -> list[float]:
    offsets = (datetime.fromtimestamp(moment, ZoneInfo(name)).utcoffset() for moment in moments)
    return [offset.total_seconds() if offset else 0 for offset in offsets]


def _whole_hours(offset_s: float) -> str:
    hours_east = round(offset_s / 3600)
    return f"Etc/GMT{-hours_east:+d}" if hours_east else "UTC"
