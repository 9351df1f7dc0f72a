"""Prints columns as CSV lines in a compiled loop, since a day has two million cells.

The kernel knows two things: a number, and a word from a vocabulary. Text, flags and even clock
times are words, for a page of rows holds few different ones. NaN is an empty cell.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stream_engine.arrays import Floats
from stream_engine.jit import kernel, subkernel

SIGNIFICANT_DIGITS = 10
_SIGNIFICANT, _WORD = -1, -2  # the styles that are not a count of decimals
_PLAIN_FROM, _PLAIN_TO = 1e-6, 1e10  # outside these, a number gets an exponent
_SMALLEST = 1e-300  # below this, scaling by a power of ten would overflow
_NUMBER_BYTES = 24
_POWERS = 10.0 ** np.arange(17)
_TEN = np.uint64(10)
_ZERO, _POINT, _MINUS, _EXPONENT, _COMMA, _NEWLINE = b"0.-e,\n"


@dataclass(frozen=True, slots=True)
class Cells:
    """One column of a page, or one part of a column."""

    values: Floats
    decimals: int = _SIGNIFICANT
    words: Sequence[str] = ()
    """If there are any, each value is an index into these."""


def csv_lines(columns: Sequence[Sequence[Cells]]) -> bytes:
    """The lines of a page. A cell is its column's parts end to end; only the first needs any."""
    parts: list[Cells] = []
    commas: list[int] = []
    for column in columns:
        parts += column
        commas += [0] * len(column)
        commas[-1] += 1
    commas[-1] -= 1

    words: list[bytes] = []
    values = np.array([part.values for part in parts])
    room = len(columns) + _NUMBER_BYTES * len(parts)
    for index, part in enumerate(parts):
        if part.words:
            values[index] += len(words)
            words += map(str.encode, part.words)
            room += max(map(len, words[-len(part.words) :]))
    styles = np.array([_WORD if part.words else part.decimals for part in parts])
    letters = np.frombuffer(b"".join(words), np.uint8)
    edges = np.cumsum([0, *map(len, words)])
    out = np.empty(room * values.shape[1], np.uint8)
    return out[: _print_rows(out, values, styles, np.array(commas), letters, edges)].tobytes()


@kernel
def _print_rows(
    out: NDArray[np.uint8],
    values: Floats,
    styles: NDArray[np.int64],
    commas: NDArray[np.int64],
    letters: NDArray[np.uint8],
    edges: NDArray[np.int64],
) -> int:
    end = np.int64(0)
    for row in range(values.shape[1]):
        for part in range(values.shape[0]):
            value = values[part, row]
            if math.isfinite(value):
                if styles[part] == _WORD:
                    for letter in range(edges[int(value)], edges[int(value) + 1]):
                        out[end] = letters[letter]
                        end += 1
                else:
                    end = _print_number(out, end, value, styles[part])
            for _ in range(commas[part]):
                out[end] = _COMMA
                end += 1
        out[end] = _NEWLINE
        end += 1
    return int(end)


@subkernel
def _print_number(out: NDArray[np.uint8], end: np.int64, value: float, decimals: int) -> np.int64:
    size, exponent = abs(value), 0
    if size < _SMALLEST:
        decimals = 0
    elif size >= _PLAIN_TO or (size < _PLAIN_FROM and decimals == _SIGNIFICANT):
        exponent = math.floor(math.log10(size))
        value, decimals = value / 10.0 ** float(exponent), SIGNIFICANT_DIGITS - 1
    elif decimals == _SIGNIFICANT:
        decimals = max(SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(size)), 0)
    end = _print_fixed(out, end, value, decimals)
    if exponent:
        out[end] = _EXPONENT
        end = _print_fixed(out, end + 1, float(exponent), 0)
    return end


@subkernel
def _print_fixed(out: NDArray[np.uint8], end: np.int64, value: float, decimals: int) -> np.int64:
    """Print at `end`, rounded and with no trailing zeros, and give the new end."""
    scaled = np.floor(abs(value) * _POWERS[decimals] + 0.5)
    if value < 0 and scaled:
        out[end] = _MINUS
        end += 1
    count = decimals + 1
    while count < len(_POWERS) and scaled >= _POWERS[count]:
        count += 1
    point = end + count - decimals
    digits = np.uint64(scaled)  # unsigned, for a division that needs no correction
    for at in range(end + count, end - 1, -1):
        if at == point:
            out[at] = _POINT
        else:
            out[at] = _ZERO + np.int64(digits % _TEN)
            digits //= _TEN
    end += count
    while out[end] == _ZERO:
        end -= 1
    return end if end == point else end + 1
