"""Turns the lines of a table into numbers, a block at a time.

A tidy block goes through NumPy's parser at once, and any other cell by cell. Both keep the same
rows whichever columns are asked for, so that row numbers agree between two passes over a file.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from stream_adapters.files.delimited.cells import SWAP_MARKS, is_value, number, open_text
from stream_adapters.files.delimited.layout import Layout, Row, split_rows
from stream_adapters.host.text import printable
from stream_engine.arrays import Floats
from stream_engine.errors import InputError

BLOCK_CHARACTERS = 1 << 21
MAX_UNREADABLE_SHARE = 0.01  # more than this is a way of writing numbers, not a few bad cells
MAX_CELL_LINES = 20  # a longer cell is a stray quotation mark that has swallowed rows
FOOTER_LINES = 10
_TOTALS = re.compile(r"\W*(grand )?(totals?|sum|summe|mean|average|count|min|max)\b", re.IGNORECASE)

Parser = Callable[[str], float | None]


def _with_nans(text: str, separator: str) -> str:
    """The rows with 'nan' in their empty cells."""
    text = f"\n{text}\n"
    for empty in (separator * 2, separator * 2, f"{separator}\n", f"\n{separator}"):
        text = text.replace(empty, "nan".join(empty))
    return text


class Rows:
    """The rows of one table. Without a time column, rows of bare separators are missing samples."""

    def __init__(self, path: Path, layout: Layout, warnings: list[str], *, timed: bool) -> None:
        self._path = path
        self._layout = layout
        self._warnings = warnings
        self._timed = timed
        self._warned = False

    def _lines(self) -> Iterator[tuple[int, list[str]]]:
        """Blocks of lines, each with the number of its first line."""
        first = self._layout.skip_lines + 1
        with open_text(self._path) as file:
            for _ in islice(file, self._layout.skip_lines):
                pass
            lines = file.readlines(BLOCK_CHARACTERS)
            while following := file.readlines(BLOCK_CHARACTERS):
                yield first, lines
                first, lines = first + len(lines), following
        while lines and not re.search(r"\w", lines[-1]):
            lines.pop()
        footer = [line for line in lines[-FOOTER_LINES:] if not _TOTALS.match(line)]
        yield first, lines[:-FOOTER_LINES] + footer

    def count_lines(self) -> int:
        return sum(len(lines) for _, lines in self._lines())

    def blocks(self, columns: Sequence[int], parser: Parser | None = None) -> Iterator[Floats]:
        """The values of some columns, a row for each sample. `parser` reads clock times."""
        commas = self._layout.decimal_commas
        parsers = [parser or partial(number, decimal_comma=commas[i]) for i in columns]
        for first, lines in self._lines():
            block = self._tidy(lines, columns, parser)
            if block is None:
                block = self._untidy(first, lines, columns, parsers)
            block[np.isinf(block)] = np.nan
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
        if any(map(is_value, cells[width:])) or (shifted and row.line < line_count - 1):
            raise InputError(
                f"line {line} has {len(cells)} cells where the table has {width} columns: "
                "mend or delete that line"
            )
        return True
