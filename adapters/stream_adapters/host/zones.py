"""The machine's time zone, by name, so that it can be stored with the results."""

import os
import time
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError


def local_zone() -> str:
    """The zone's IANA name; failing that, a zone with today's offset in whole hours."""
    linked = str(Path("/etc/localtime").resolve())
    for name in (os.environ.get("TZ", "").lstrip(":"), linked):
        key = name.rpartition("zoneinfo/")[2]
        try:
            return ZoneInfo(key).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            continue
    hours_east = round(time.localtime().tm_gmtoff / 3600)
    return f"Etc/GMT{-hours_east:+d}" if hours_east else "UTC"
