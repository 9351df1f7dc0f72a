"""A rectangle of character cells.

All text reaches the screen through `Canvas.write`, which spells out control codes and knows no
markup, so nothing that a user or a remote service sends can be more than text. Drawing is clipped.
"""

import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray
from rich.cells import cell_len
from rich.segment import Segment

from stream_adapters.host.text import printable
from stream_adapters.views.dashboard.theme import Glyphs, Ink, Paper, style

CHARACTER, INK, PAPER = range(3)
FILLER = "\0"  # stands in the second cell of a wide character


@lru_cache(maxsize=1024)
def code_points(text: str, unicode: bool = True) -> NDArray[np.uint32]:
    """The text made safe, as one code point for each cell that it takes."""
    text = printable(text)
    if not unicode:
        text = text.encode("ascii", "backslashreplace").decode()
    elif not text.isascii():
        widths = ((c, cell_len(c)) for c in unicodedata.normalize("NFC", text))
        text = "".join(c + FILLER * (width - 1) for c, width in widths if width)
    return np.frombuffer(text.encode("utf-32-le"), "<u4")


class Canvas:
    """A view of cells. Its parts share them, so drawing on a part draws on the whole."""

    def __init__(self, cells: NDArray[np.uint32], glyphs: Glyphs) -> None:
        self.cells = cells
        self.glyphs = glyphs
        self.height: int = cells.shape[1]
        self.width: int = cells.shape[2]

    @classmethod
    def blank(cls, width: int, height: int, glyphs: Glyphs) -> "Canvas":
        canvas = cls(np.empty((3, height, width), "<u4"), glyphs)
        canvas.clear()
        return canvas

    def clear(self) -> None:
        self.cells[CHARACTER], self.cells[INK:] = ord(" "), 0

    def __getitem__(self, where: slice | tuple[slice, slice]) -> "Canvas":
        """The part at `[rows]` or `[rows, columns]`."""
        rows, columns = where if isinstance(where, tuple) else (where, slice(None))
        return Canvas(self.cells[:, rows, columns], self.glyphs)

    def rows(self, *shares: float) -> list["Canvas"]:
        """Parts one above another, with heights in these proportions."""
        return [self[top:bottom] for top, bottom in _cuts(self.height, shares)]

    def columns(self, *shares: float, gap: int = 2) -> list["Canvas"]:
        """Parts side by side, with widths in these proportions."""
        cuts = _cuts(self.width + gap, shares)
        return [self[:, left : max(left, right - gap)] for left, right in cuts]

    def measure(self, text: str) -> int:
        return len(code_points(text, self.glyphs.unicode))

    def write(self, x: int, y: int, text: str, ink: Ink = Ink.TEXT) -> int:
        """Put text on one row, and return the column after it."""
        codes = code_points(text, self.glyphs.unicode)
        end = min(x + len(codes), self.width)
        if 0 <= y < self.height and 0 <= x < end:
            self.cells[CHARACTER, y, x:end] = codes[: end - x]
            self.cells[INK, y, x:end] = int(ink)
            if x + len(codes) > end and codes[end - x] == ord(FILLER):
                self.cells[CHARACTER, y, end - 1] = ord(" ")  # half of a wide character
        return x + len(codes)

    def write_right(self, y: int, text: str, ink: Ink = Ink.TEXT) -> int:
        """Put text against the right edge, and return the column where it begins."""
        x = max(0, self.width - self.measure(text))
        self.write(x, y, text, ink)
        return x

    def paragraph(self, y: int, text: str, ink: Ink = Ink.MUTED) -> int:
        """Put wrapped text from row `y` down, and return the row after it."""
        lines = _wrapped(printable(text), max(1, self.width))
        for row, line in enumerate(lines, y):
            self.write(0, row, line, ink)
        return y + len(lines)

    def titled(self, title: str, note: str = "") -> "Canvas":
        """Draw a heading, with the note if there is room, and return what lies below it."""
        self.write(0, 0, self.glyphs.rule * self.width, Ink.FAINT)
        end = self.write(0, 0, f"{title} ", Ink.STRONG)
        if note and end + self.measure(note) < self.width:
            self.write(end, 0, f"{note} ", Ink.MUTED)
        return self[1:]

    def shade(self, paper: Paper) -> None:
        self.cells[PAPER] = int(paper)

    def fade(self) -> None:
        """Drain the colour from what is no longer current."""
        self.cells[INK] = int(Ink.FAINT)
        self.shade(Paper.PLAIN)

    def line(self, y: int) -> str:
        return str(self.cells[CHARACTER, y].tobytes(), "utf-32-le")

    def segments(self, y: int) -> Iterator[Segment]:
        """One row as runs of one style."""
        line, (inks, papers) = self.line(y), self.cells[INK:, y]
        changes = np.flatnonzero((inks[1:] != inks[:-1]) | (papers[1:] != papers[:-1])) + 1
        for left, right in pairwise([0, *changes.tolist(), self.width]):
            text = line[left:right].replace(FILLER, "")
            yield Segment(text, style(inks.item(left), papers.item(left)))

    def __str__(self) -> str:
        return "\n".join(self.line(y).replace(FILLER, "") for y in range(self.height))


def _cuts(size: int, shares: Sequence[float]) -> Iterator[tuple[int, int]]:
    total = sum(shares)
    return pairwise(round(size * edge / total) for edge in accumulate(shares, initial=0.0))


@lru_cache(maxsize=256)
def _wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width)
