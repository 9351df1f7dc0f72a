"""Turns the lines of a table into numbers, a block at a time.

A tidy block goes through NumPy's parser at once, and any other cell by cell. Both keep the same
rows whichever columns are asked for, so that row numbers agree between two passes over a file.
Where each block begins is remembered, so a later pass can start near any row.
"""

import io
import math
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from stream_adapters.files.delimited.cells import SWAP_MARKS, is_value, number, open_text
from stream_adapters.files.delimited.layout import Layout, Row, split_rows
from stream_adapters.host.text import printable
from stream_engine.arrays import Floats
from stream_engine.errors import InputError

BLOCK_CHARACTERS = 1 << 21
MAX_UNREADABLE_SHARE = 0.01  # more than this is a way of writing numbers, not a few bad cells
MAX_CELL_LINES = 20  # a longer cell is a stray quotation mark that has swallowed rows
MAX_LINE_CHARACTERS = 1 << 20
FOOTER_LINES = 10
_TOTALS = re.compile(r"\W*(grand )?(totals?|sum|summe|mean|average|count|min|max)\b", re.IGNORECASE)

Parser = Callable[[str], float | None]


class Place(NamedTuple):
    """Where in a file some rows begin."""

    row: int
    line: int
    position: int
    characters: int
    """How many the table has from there on."""


TOP = Place(0, 1, 0, 1 << 62)


def _with_nans(text: str, separator: str) -> str:
    """The rows with 'nan' in their empty cells."""
    text = f"\n{text}\n"
    for empty in (separator * 2, separator * 2, f"{separator}\n", f"\n{separator}"):
        text = text.replace(empty, "nan".join(empty))
    return text


class Rows:
    """The rows of one table. Without a time column, rows of bare separators are missing samples."""

    def __init__(
        self, path: Path, layout: Layout, warnings: list[str], *, timed: bool, place: Place = TOP
    ) -> None:
        self._path = path
        self._layout = layout
        self._warnings = warnings
        self._timed = timed
        self._warned = False
        self._places = [place]

    def _take(self, file: TextIO, place: Place) -> tuple[list[str], Place]:
        """The next block of whole lines, and the place after it, though not yet its row."""
        text = file.read(min(BLOCK_CHARACTERS, place.characters))
        if len(text) < place.characters:
            text += (rest := file.readline(MAX_LINE_CHARACTERS))
            if len(rest) == MAX_LINE_CHARACTERS:
                raise InputError("a line is over a million characters long: save one sample a row")
        left = place.characters - len(text)
        if self._layout.comment and "#" in text:
            text = self._layout.comment.sub("", text)
        lines = io.StringIO(text).readlines()
        return lines, Place(0, place.line + len(lines), file.tell(), left)

    def _lines(self, place: Place) -> Iterator[tuple[int, list[str], Place | None]]:
        """Blocks of lines, each with the number of its first line and the place of the next."""
        with open_text(self._path) as file:
            file.seek(place.position)
            if place == self._places[0]:
                skip = self._layout.skip_lines
                skipped = sum(len(file.readline()) for _ in range(skip))
                place = place._replace(
                    line=place.line + skip, characters=place.characters - skipped
                )
            first, (lines, place) = place.line, self._take(file, place)
            while (following := self._take(file, place))[0]:
                yield first, lines, place
                first, (lines, place) = place.line, following
        while lines and not re.search(r"\w", lines[-1]):
            lines.pop()
        footer = [line for line in lines[-FOOTER_LINES:] if not _TOTALS.match(line)]
        yield first, lines[:-FOOTER_LINES] + footer, None

    def count_lines(self) -> int:
        return sum(len(lines) - lines.count("\n") for _, lines, _ in self._lines(self._places[0]))

    def place_before(self, row: int) -> Place:
        """The nearest place known, from which reading comes to this row."""
        return self._places[max(bisect_right(self._places, row, key=attrgetter("row")) - 1, 0)]

    def blocks(
        self, columns: Sequence[int], parser: Parser | None = None, place: Place | None = None
    ) -> Iterator[Floats]:
        """The values of some columns, a row for each sample. `parser` reads clock times."""
        commas, place = self._layout.decimal_commas, place or self._places[0]
        parsers = [parser or partial(number, decimal_comma=commas[i]) for i in columns]
        row = place.row
        for first, lines, following in self._lines(place):
            block = self._tidy(lines, columns, parser)
            if block is None:
                block = self._untidy(first, lines, columns, parsers)
            block[np.isinf(block)] = np.nan
            row += len(block)
            if following and following.line > self._places[-1].line:
                self._places.append(following._replace(row=row))
            yield block

    def _tidy(
        self, lines: list[str], columns: Sequence[int], parser: Parser | None
    ) -> Floats | None:
        """The block, if every line is a full row that gives one of the columns a value."""
        separator, width = self._layout.separator, len(self._layout.labels)
        lines = [line for line in lines if line != "\n"]
        text = "".join(lines)
        cells = len(text.split()) if separator == " " else text.count(separator) + len(lines)
        commas = {self._layout.decimal_commas[i] for i in columns}
        if cells != width * len(lines) or not text.strip() or len(commas) > 1:
            return None
        if commas == {True} and not parser:
            text, separator = text.translate(SWAP_MARKS), separator.translate(SWAP_MARKS)
        try:
            block = np.loadtxt(
                (text if separator == " " else _with_nans(text, separator)).split("\n"),
                object if parser else np.float64,
                comments=None,
                delimiter=separator.strip(" ") or None,
                usecols=columns,
                ndmin=2,
                quotechar='"',
            )
        except ValueError:
            return None
        if len(block) != len(lines):
            return None
        if parser is None:
            return None if np.isnan(block).all(axis=1).any() else block
        clocks = block.ravel().tolist()
        if not all(":" in cell and cell.lstrip(" '[")[0].isdigit() for cell in clocks):
            return None
        return np.array(list(map(parser, clocks)), np.float64).reshape(block.shape)

    def _untidy(
        self, first: int, lines: list[str], columns: Sequence[int], parsers: Sequence[Parser]
    ) -> Floats:
        values: list[float] = []
        unreadable: list[tuple[int, str]] = []
        rows = split_rows(lines, self._layout.separator)
        for line, cells in (row for row in rows if self._is_sample(first, row, len(lines))):
            for column, parser in zip(columns, parsers, strict=True):
                value = parser(cells[column]) if column < len(cells) else math.nan
                if value is None:
                    unreadable.append((first + line, cells[column]))
                values.append(math.nan if value is None else value)
        if unreadable:
            line, cell = unreadable[0]
            problem = f"line {line} holds '{printable(cell, 40)}', which is not a number or a time"
            if len(unreadable) > 1 + MAX_UNREADABLE_SHARE * len(values):
                raise InputError(
                    f"{problem}, and there are many like it: write plain numbers such as -1234.5"
                )
            if not self._warned:
                self._warned = True
                self._warnings.append(f"{problem}: such cells are taken as missing")
        return np.array(values).reshape(-1, len(columns))

    def _is_sample(self, first: int, row: Row, line_count: int) -> bool:
        line, cells, width = first + row.line, row.cells, len(self._layout.labels)
        if len(cells) <= width and max(cell.count("\n") for cell in cells) > MAX_CELL_LINES:
            raise InputError(f"the quotation mark in line {line} is never closed: remove it")
        if not "".join(cells).strip():
            return not self._timed
        if not any(map(is_value, cells)) or cells[0].startswith("# "):
            return False
        shifted = len(cells) < width and self._layout.separator == " "
        if any(map(is_value, cells[width:])):
            raise InputError(
                f"line {line} has {len(cells)} cells where the table has {width} columns. If some "
                "rows have a further column, name it in the header; if another table begins "
                "there, save each in a file of its own"
            )
        if shifted and row.line < line_count - 1:
            raise InputError(
                f"line {line} has {len(cells)} of {width} cells, and spaces do not show which are "
                "missing: export it with tabs or commas"
            )
        return True
