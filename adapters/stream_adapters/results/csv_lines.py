"""Prints columns as CSV lines, a whole column at a time, since a day has two million cells.

There are two things to print: a number, and a word from a vocabulary. Text, flags and even clock
times are words, for a page of rows holds few different ones. NaN is an empty cell.

Every piece of a cell is four bytes looked up in a table, padded with NUL where it is shorter. So
all lines of a page have one length, until the padding is dropped at the end.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream_engine.arrays import Floats

Pieces: TypeAlias = NDArray[np.uint32]
Integers: TypeAlias = NDArray[np.int64]

SIGNIFICANT_DIGITS = 10
_PLAIN_FROM, _PLAIN_TO = 1e-6, 1e10  # outside these, a number gets an exponent
_SMALLEST = 1e-300  # below this, scaling by a power of ten would overflow
_MOST_DECIMALS = 15  # ten digits of the smallest plain number
_POWERS = 10 ** np.arange(_MOST_DECIMALS + 1, dtype=np.int64)
_GROUP = 10_000  # four digits


@dataclass(frozen=True, slots=True)
class Cells:
    """One column of a page, or one part of a column."""

    values: Floats
    decimals: int | None = None
    """None is for `SIGNIFICANT_DIGITS`."""
    words: Sequence[str] = ()
    """If there are any, each value is an index into these."""


def csv_lines(columns: Sequence[Sequence[Cells]]) -> bytes:
    """The lines of a page. A cell is its column's parts end to end; only the first needs any."""
    rows = len(columns[0][0].values)
    pieces: list[Pieces] = []
    commas = ""
    for column in columns:
        for part in column:
            pieces += _on_every_line(commas, rows)
            pieces += _words(part.values, part.words) if part.words else _numbers(part)
            commas = ""
        commas += ","
    pieces += _on_every_line(commas[:-1] + "\n", rows)
    return np.array(pieces).T.tobytes().translate(None, b"\0")


def _table(words: Sequence[str]) -> Pieces:
    """A row of pieces for each word."""
    encoded = [word.encode() for word in words]
    width = -(-max(map(len, encoded)) // 4) or 1
    return np.array(encoded, f"S{4 * width}").view(np.uint32).reshape(len(words), width)


def _on_every_line(text: str, rows: int) -> list[Pieces]:
    return [np.full(rows, piece) for piece in _table([text])[0]] if text else []


def _words(codes: Floats, words: Sequence[str]) -> list[Pieces]:
    indices = np.where(np.isfinite(codes), codes, len(words)).astype(np.intp)
    return list(_table([*words, ""])[indices].T)


@cache
def _digit_tables() -> tuple[Pieces, Pieces, Pieces, Pieces]:
    """Digits of a whole part's higher and last groups, and a fraction's first and later ones.

    The first half of each table has no zeros on its outer side. The second half, for a group
    with more digits beyond it, has them all.
    """
    full = [f"{group:04}" for group in range(_GROUP)]
    pointed = [f".{digits[1:]}" for digits in full[:1000]]
    return (
        _table([digits.lstrip("0") for digits in full] + full).ravel(),
        _table([digits.lstrip("0") or "0" for digits in full] + full).ravel(),
        _table([digits.rstrip("0").rstrip(".") for digits in pointed] + pointed).ravel(),
        _table([digits.rstrip("0") for digits in full] + full).ravel(),
    )


def _numbers(cells: Cells) -> Iterator[Pieces]:
    """Sign, whole part, fraction and exponent, each only if some row needs it."""
    present = np.isfinite(cells.values)
    size = np.abs(cells.values)
    nonzero = present & (size >= _SMALLEST)
    size = np.where(nonzero, size, 1.0)
    magnitude = np.floor(np.log10(size)).astype(np.int64)
    decimals = np.maximum(SIGNIFICANT_DIGITS - 1 - magnitude, 0)
    extreme = size >= _PLAIN_TO
    if cells.decimals is None:
        extreme |= size < _PLAIN_FROM
    else:
        decimals[:] = cells.decimals
    exponents = magnitude[extreme].tolist()
    if exponents:
        size[extreme] /= [10.0**exponent for exponent in exponents]
        decimals[extreme] = SIGNIFICANT_DIGITS - 1

    scale = _POWERS[decimals]
    scaled = (size * scale + 0.5).astype(np.int64) * nonzero
    whole, fraction = np.divmod(scaled, scale)
    if (negative := (cells.values < 0) & (scaled > 0)).any():
        yield _table(["-"])[0] * negative
    *higher, last = reversed(list(_whole_part(whole)))
    yield from higher
    yield last * present
    yield from _fraction(fraction * _POWERS[_MOST_DECIMALS - decimals])
    if exponents:
        codes = np.where(extreme, extreme.cumsum() - 1, np.nan)
        yield from _words(codes, [f"e{exponent}" for exponent in exponents])


def _whole_part(whole: Integers) -> Iterator[Pieces]:
    """From the units upwards."""
    higher, table, _, _ = _digit_tables()
    while whole.max() >= _GROUP:
        above = whole // _GROUP
        yield table[whole - _GROUP * above + _GROUP * (above > 0)]
        whole, table = above, higher
    yield table[whole]


def _fraction(rest: Integers) -> Iterator[Pieces]:
    """From the point onwards, given as a number of `_MOST_DECIMALS` digits."""
    _, _, table, later = _digit_tables()
    unit = _GROUP**3
    while rest.any():
        group = rest // unit
        rest = rest - unit * group
        yield table[group + len(table) // 2 * (rest > 0)]
        unit, table = unit // _GROUP, later
