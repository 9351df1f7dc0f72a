"""The header of AcqKnowledge and Biopac Student Lab text.

It gives the interval and the number of channels, then a line each for every channel's name and
unit. A row of numbers such as CH1 follows, and then a row with each channel's count of samples.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import pairwise

from stream_adapters.files.delimited.device import Device

TITLE_LINES = 10
_INTERVAL = re.compile(r"(\d*[.,]?\d+(?:e-?\d+)?) ?(m|milli|[uµμ]|micro|)sec/sample", re.IGNORECASE)
_SCALES = {"": 1.0, "m": 1e-3, "milli": 1e-3}
_NUMBERS = re.compile(r'(\w+"?[\t,; ]+"?)?(CH ?\d+[\t,; "]*)+')
_COUNTS = re.compile(r'\d+( samples)?([\t,; "]+\d+( samples)?)*')


def _text(line: str) -> str:
    return line.strip().strip('\t,;" ')


def _are_counts(text: str) -> bool:
    """A first row of samples would begin with the time 0, or have a fraction somewhere."""
    return bool(_COUNTS.fullmatch(text)) and not text.startswith("0")


def without_counts(lines: Sequence[str]) -> list[str]:
    """The lines of a table that has lost the header above its CH1, with the counts blanked."""
    for at, (above, line) in enumerate(pairwise(lines[:TITLE_LINES]), 1):
        if _NUMBERS.fullmatch(_text(above)) and line[0] in "\t,;" and _are_counts(_text(line)):
            return [*lines[:at], "\n", *lines[at + 1 :]]
    return list(lines)


def read_acqknowledge(lines: Sequence[str]) -> Device | None:
    """The header, if the lines begin with one."""
    texts = [_text(line) for line in lines[:1000]]
    title = list(enumerate(texts[:TITLE_LINES]))
    interval = next(filter(None, (_INTERVAL.match(text) for _, text in title)), None)
    counted = [(i, m) for i, text in title if (m := re.fullmatch(r"(\d+) channels?", text))]
    if not interval or not counted:
        return None
    end, count = counted[0][0] + 1, int(counted[0][1][1])
    described = texts[end : end + 2 * count]
    end += 2 * count
    rest = [(i, text) for i, text in enumerate(texts[end : end + TITLE_LINES], end) if text]
    aliases, warnings = [], []
    if rest and _NUMBERS.fullmatch(rest[0][1]):
        aliases, end = re.findall(r"CH ?\d+", rest[0][1]), rest[0][0] + 1
        if len(rest) > 1 and _are_counts(rest[1][1]):
            end, sizes = rest[1][0] + 1, [int(n) for n in re.findall(r"\d+", rest[1][1])]
            if 1.5 * min(sizes) < max(sizes):
                warnings.append(
                    "its channels were sampled at different rates: check that the export gave "
                    "each a value in every row, or give the .acq file"
                )
    began = None
    for _, text in title:
        if text.startswith("Recording on:"):
            with suppress(ValueError):
                began = datetime.fromisoformat(text.partition(":")[2].strip())
    interval_s = float(interval[1].replace(",", ".")) * _SCALES.get(interval[2].lower(), 1e-6)
    return Device(
        header_lines=end,
        labels=described[::2],
        units=described[1::2],
        aliases=aliases,
        fs=float(f"{1 / interval_s:.6g}") if interval_s else None,
        began=began,
        warnings=warnings,
    )
