"""Decodes a text file and reads single cells: numbers, missing values and clock times."""

import codecs
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import TextIO
from zoneinfo import ZoneInfo

from stream_adapters.files.edf_header import MONTHS
from stream_adapters.files.packing import open_bytes
from stream_engine.errors import InputError

SNIFF_BYTES = 1 << 16
HOUR_S = 3600
DAY_S = 24 * HOUR_S
SWAP_MARKS = str.maketrans(",.", ".,")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a ZIP archive or a spreadsheet: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet: save the sheet as CSV",
    b"\x89HDF": "an HDF5 file, which is not read: export it as EDF or text",
    b"%PDF": "a PDF, which holds no samples: export the recording as EDF or text",
    b"BZh9": "packed with bzip2, and only gzip is read: unpack it",
    b"\xfd7zXZ": "packed with xz, and only gzip is read: unpack it",
}
_MISSING = re.compile(r"|-+|\.|\?|n/?a|<na>|nat|null|none|missing|#[\w/]+[!?]?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,'\s]\d{3})+(\.\d*)?")
_ONE_MARK_AND_THREE_DIGITS = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+")
_CLOCK = re.compile(
    r"[\s'\[]*(?:(?P<date>.+?)[ T_,]+)?(?:(?P<hour>\d{1,3}):)?(?P<minute>\d{1,2}):"
    r"(?P<second>\d\d(?:[.,:]\d+)?) ?(?P<half>[AaPp][Mm])? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?"
    r"(?: (?P<date_after>\d+/\d+/\d+))?[\s'\]]*"
)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[1::2].count(0) > 0.45 * len(head):
        return "utf-16-le"
    if head[::2].count(0) > 0.45 * len(head):
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # digits are the same in every code page, so only labels can suffer
    return "utf-8"


def open_text(path: Path) -> TextIO:
    """The file as text, with any kind of line end."""
    with open_bytes(path) as file:
        head = file.read(SNIFF_BYTES)
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(f"it is {what}")
    encoding = _encoding(head)
    controls = re.findall(r"[\0-\x08\x0e-\x19]", head.decode(encoding, "replace").rstrip("\0"))
    if len(controls) > 0.02 * len(head):
        raise InputError(
            "it is not in a format that can be read. Export it as EDF or text; BDF, WFDB, ISHNE, "
            "BIOPAC, BrainVision, XDF, WAV and MATLAB files are read too"
        )
    return io.TextIOWrapper(open_bytes(path), encoding, "replace")


def number(cell: str, *, decimal_comma: bool = False) -> float | None:
    """The cell's value: NaN if it says that there is none, None if it cannot be read."""
    text = cell.translate(SWAP_MARKS) if decimal_comma else cell
    try:
        return float(text)
    except ValueError:
        text = (
            unicodedata.normalize("NFKC", text)
            .strip()
            .strip("'\"\0")
            .replace("\N{MINUS SIGN}", "-")
        )
    if _MISSING.fullmatch(text):
        return math.nan
    try:
        grouped = _GROUPED.fullmatch(text)
        return float(re.sub(r"[,'\s]", "", text) if grouped else text.replace(",", "."))
    except ValueError:
        return None


def is_clock(cell: str) -> bool:
    return ":" in cell and _CLOCK.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether the cell holds a number, a clock time, or a word for a missing value."""
    return bool(cell.strip()) and (
        number(cell) is not None or number(cell, decimal_comma=True) is not None or is_clock(cell)
    )


def has_decimal_comma(cells: Iterable[str]) -> bool | None:
    """Whether a column's decimal mark is a comma; None if it shows no mark."""
    numbers = [cell.strip() for cell in cells if is_value(cell) and re.search(r"\d", cell)]
    marked = [cell for cell in numbers if "," in cell or "." in cell]
    if not marked:
        return None
    ends_in_comma = 2 * sum(cell.rfind(",") > cell.rfind(".") for cell in marked) > len(marked)
    # Beside 998, the mark in 1,002 can only stand between thousands.
    groups = all(map(_ONE_MARK_AND_THREE_DIGITS.fullmatch, marked)) and any(
        re.fullmatch(r"[+-]?\d{3}", cell) for cell in numbers
    )
    return ends_in_comma != groups


def calendar_date(text: str) -> date | None:
    """The date, if the text is one and leaves no doubt about the order of day and month."""
    parts = re.findall(r"\d+|[^\W\d_]{3,}", text)
    named = [MONTHS.index(part[:3].upper()) + 1 for part in parts if part[:3].upper() in MONTHS]
    figures = [int(part) for part in parts if part.isdecimal()]
    if named and len(figures) == 2:
        (day, year), month = figures[:: -1 if figures[0] > 31 else 1], named[0]
    elif len(figures) != 3:
        return None
    elif figures[0] > 31:
        year, month, day = figures
    elif figures[1] > 12:
        month, day, year = figures
    elif figures[0] > 12 or figures[0] == figures[1] or "." in text:
        day, month, year = figures
    else:
        return None
    try:
        return date(year + 2000 if year < 100 else year, month, day)
    except (ValueError, OverflowError):
        return None


class ClockParser:
    """Turns one column's clock times, given in order, into seconds.

    If the first cell has a sure date these are Unix times, right across a change of summer time.
    If not, they count from a midnight and run on past the next.
    """

    def __init__(self, timezone: str) -> None:
        self._zone = ZoneInfo(timezone)
        self.is_dated: bool | None = None
        self._minute: tuple[str | None, ...] = ()
        self._minute_s = -math.inf
        self._around_seconds = ("", "")
        self._day = date.min
        self._wrapped_s = 0

    def __call__(self, cell: str) -> float | None:
        before, after = self._around_seconds
        if before and cell.startswith(before) and cell.endswith(after):
            try:  # most cells differ from the last in their seconds only
                return self._minute_s + float(cell[len(before) : len(cell) - len(after)])
            except ValueError:
                pass
        match = _CLOCK.fullmatch(cell)
        if match and match["date"] and not match["hour"]:  # after a date, 10:30 is not mm:ss
            match = _CLOCK.fullmatch(
                f"{cell[: match.end('second')]}:00{cell[match.end('second') :]}"
            )
        if match is None:
            return math.nan if _MISSING.fullmatch(cell.strip()) else None
        minute = match.group("date", "date_after", "hour", "minute", "half", "zone")
        if minute != self._minute:
            try:
                self._minute_s = self._begin_minute(match)
            except (ValueError, OverflowError):
                return None
            self._minute = minute
        self._around_seconds = (
            match.string[: match.start("second")],
            match.string[match.end("second") :],
        )
        return self._minute_s + float(match["second"].replace(",", ".").replace(":", "."))

    def _begin_minute(self, match: re.Match[str]) -> float:
        written = match["date"] or match["date_after"] or ""
        day = calendar_date(written)
        if self.is_dated is None:
            self.is_dated = day is not None
        hour, minute = int(match["hour"] or 0), int(match["minute"])
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].lower() == "pm")
        if not self.is_dated:
            seconds = hour * HOUR_S + minute * 60 + self._wrapped_s
            wrap_s = DAY_S if match["hour"] else HOUR_S
            if seconds < self._minute_s - wrap_s / 2:
                self._wrapped_s += wrap_s
                return seconds + wrap_s
            return seconds
        # After 31/01 comes 01/02, which alone would be in doubt.
        is_new = self._minute and written not in self._minute[:2]
        self._day = day or self._day + timedelta(days=bool(is_new))
        moment = datetime.combine(self._day, time(hour, minute), self._zone)
        if zone := match["zone"]:
            naive = f"{moment:%Y-%m-%dT%H:%M}"
            return datetime.fromisoformat(naive + zone.replace("UTC", "Z")).timestamp()
        repeated = moment.timestamp() < self._minute_s - HOUR_S / 2
        return moment.replace(fold=int(repeated)).timestamp()
