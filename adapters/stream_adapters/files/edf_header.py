"""The header of EDF, EDF+ and BDF files (Kemp and Olivan, "European data format 'plus'").

It is fixed-width ASCII: 256 bytes about the file, then 256 for each signal, laid out field by
field. Data records follow, each holding a fixed number of samples of each signal in turn.
"""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate
from pathlib import Path
from typing import Any

from stream_engine.errors import InputError

BLOCK_BYTES = 256
EDF_MAGIC = b"0       "
BDF_MAGIC = b"\xffBIOSEMI"
RECORD_COUNT_AT = 236
NUMBER_WIDTH = 8
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
FIRST_YEAR = 1985  # two-digit years count from here

_FILE_WIDTHS = (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)
_SIGNAL_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)


@dataclass(frozen=True)
class EdfSignal:
    label: str
    per_record: int
    physical: tuple[float, float] = (-1.0, 1.0)
    digital: tuple[int, int] = (-32768, 32767)
    unit: str = ""
    transducer: str = ""

    @property
    def is_annotations(self) -> bool:
        return self.label in ("EDF Annotations", "BDF Annotations")

    @property
    def step(self) -> float:
        """The physical size of one digital unit."""
        return (self.physical[1] - self.physical[0]) / (self.digital[1] - self.digital[0])

    @property
    def zero(self) -> float:
        """The physical value of digital 0."""
        return self.physical[0] - self.digital[0] * self.step


@dataclass(frozen=True)
class EdfHeader:
    signals: tuple[EdfSignal, ...]
    record_s: float
    began: datetime | None
    """Local clock time, in whole seconds."""
    records: int = 0
    """As declared; -1 where the writer never closed the file."""
    variant: str = ""
    patient: str = "X X X X"
    recording: str = "Startdate X X X X"
    sample_bytes: int = 2

    @property
    def size(self) -> int:
        return BLOCK_BYTES * (1 + len(self.signals))

    @property
    def record_bytes(self) -> int:
        return self.sample_bytes * sum(signal.per_record for signal in self.signals)

    @property
    def utc_offset_s(self) -> int | None:
        """The zone of `began`, which Bittium's Faros notes as in TZ=+0200."""
        zone = re.search(r"(?<![A-Za-z])TZ=([+-])([01]\d):?([0-5]\d)", self.recording)
        return int(f"{zone[1]}60") * (60 * int(zone[2]) + int(zone[3])) if zone else None

    def columns(self, index: int) -> slice:
        """Where a signal's bytes lie in each record."""
        first = self.sample_bytes * sum(signal.per_record for signal in self.signals[:index])
        return slice(first, first + self.sample_bytes * self.signals[index].per_record)

    def encode(self) -> bytes:
        """The header of a 16-bit file. Numbers must come from `header_number`."""
        began = f"{self.began:%d.%m.%y %H.%M.%S}" if self.began else "01.01.85 00.00.00"
        about = ("0", self.patient, self.recording, *began.split(), self.size, self.variant)
        counts = (self.records, self.record_s, len(self.signals))
        fields: list[tuple[Any, int]] = list(zip((*about, *counts), _FILE_WIDTHS, strict=True))
        rows = [
            (s.label, s.transducer, s.unit, *s.physical, *s.digital, "", s.per_record, "")
            for s in self.signals
        ]
        fields += [(row[i], width) for i, width in enumerate(_SIGNAL_WIDTHS) for row in rows]
        texts = ((v if isinstance(v, str) else _spell(v), width) for v, width in fields)
        return "".join(text[:width].ljust(width) for text, width in texts).encode(
            "ascii", "replace"
        )


def _spell(number: float) -> str:
    plain = f"{number:.7f}".rstrip("0").rstrip(".")
    if len(plain) <= NUMBER_WIDTH and float(plain) == number:
        return plain
    mantissa, exponent = f"{number:.7e}".split("e")
    return f"{mantissa.rstrip('0').rstrip('.')}E{int(exponent)}"


def header_number(value: float, *, up: bool) -> float:
    """The nearest number above or below the value that fits a header's eight characters."""
    if value == 0:
        return 0.0
    magnitude = math.floor(math.log10(abs(value)))
    for exponent in range(magnitude - NUMBER_WIDTH + 1, magnitude + 1):
        scaled = round(value / 10.0**exponent, 6)
        number = float(f"{math.ceil(scaled) if up else math.floor(scaled)}e{exponent}")
        if len(_spell(number)) <= NUMBER_WIDTH:
            break
    return number


def _texts(raw: bytes, widths: list[int]) -> list[str]:
    ends = accumulate(widths)
    return [
        raw[end - width : end].decode("latin-1").strip(" \0")
        for end, width in zip(ends, widths, strict=True)
    ]


def _number(text: str, meaning: str) -> float:
    try:
        if math.isfinite(number := float(text.replace(",", "."))):
            return number
    except ValueError:
        pass
    raise InputError(f"its EDF header is damaged ({meaning} is {text!r}): export the file again")


def _began(date: str, time: str, recording: str) -> datetime | None:
    """The start, unless it is unreadable or the placeholder of an anonymised file."""
    try:
        day, month, year = map(int, re.split(r"\D+", date.replace("yy", "0")))
        hour, minute, second = map(int, re.split(r"\D+", time))
        year = FIRST_YEAR + (year - FIRST_YEAR) % 100
        if in_full := re.match(r"Startdate \d\d-\w{3}-(\d{4})", recording):
            year = int(in_full[1])
        if (year, month, day, hour, minute, second) == (FIRST_YEAR, 1, 1, 0, 0, 0):
            return None
        return datetime(year, month, day, hour, minute, second)  # noqa: DTZ001
    except ValueError:
        return None


def _signal(fields: list[str]) -> EdfSignal:
    label, transducer, unit, *limits, _, per_record, _ = fields
    try:
        low, high, digital_low, digital_high = (_number(limit, "a limit") for limit in limits)
    except InputError:  # it is refused only if it is used
        low = high = digital_low = digital_high = 0.0
    count = int(_number(per_record, f"the sample count of {label!r}"))
    if count < 0:
        raise InputError(f"its EDF header gives {label!r} {count} samples: export the file again")
    digital = (int(digital_low), int(digital_high))
    return EdfSignal(label, count, (low, high), digital, unit, transducer)


def read_header(path: Path) -> EdfHeader:
    with path.open("rb") as file:
        block = file.read(BLOCK_BYTES)
        if not block.startswith((EDF_MAGIC[:1], BDF_MAGIC)):
            raise InputError("it does not begin like an EDF or BDF file: check its format")
        if len(block) < BLOCK_BYTES:
            raise InputError("it ends inside its EDF header: copy or export the file again")
        fields = _texts(block, list(_FILE_WIDTHS))
        _, patient, recording, date, time, _, variant, records, record_s, signal_count = fields
        count = max(0, int(_number(signal_count, "the number of signals")))
        rest = file.read(BLOCK_BYTES * count)
    if len(rest) < BLOCK_BYTES * count:
        raise InputError("it ends inside its EDF header: copy or export the file again")
    fields = _texts(rest, [width for width in _SIGNAL_WIDTHS for _ in range(count)])
    return EdfHeader(
        signals=tuple(_signal(fields[index::count]) for index in range(count)),
        record_s=_number(record_s, "the length of a record"),
        began=_began(date, time, recording),
        records=int(_number(records, "the number of records")),
        variant=variant,
        patient=patient,
        recording=recording,
        sample_bytes=3 if block.startswith(BDF_MAGIC) else 2,
    )
