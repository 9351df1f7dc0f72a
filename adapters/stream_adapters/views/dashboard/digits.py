"""Numbers that can be read across a room."""

from functools import lru_cache

import numpy as np

_PIXELS = {
    "0": "### #.# #.# #.# ###",
    "1": ".#. ##. .#. .#. ###",
    "2": "### ..# ### #.. ###",
    "3": "### ..# ### ..# ###",
    "4": "#.# #.# ### ..# ..#",
    "5": "### #.. ### ..# ###",
    "6": "### #.. ### #.# ###",
    "7": "### ..# ..# ..# ..#",
    "8": "### #.# ### #.# ###",
    "9": "### #.# ### ..# ###",
    "-": "... ... ### ... ...",
    ".": ". . . . #",
}
_SEVEN_SEGMENTS = {
    "0": (" _ ", "| |", "|_|"),
    "1": ("   ", "  |", "  |"),
    "2": (" _ ", " _|", "|_ "),
    "3": (" _ ", " _|", " _|"),
    "4": ("   ", "|_|", "  |"),
    "5": (" _ ", "|_ ", " _|"),
    "6": (" _ ", "|_ ", "|_|"),
    "7": (" _ ", "  |", "  |"),
    "8": (" _ ", "|_|", "|_|"),
    "9": (" _ ", "|_|", " _|"),
    "-": ("   ", "---", "   "),
    ".": (" ", " ", "."),
}


def digit_rows(scale: int) -> int:
    """The height of a number: five pixels, each `scale` half rows high."""
    return (5 * scale + 1) // 2


@lru_cache(maxsize=256)
def big_number(text: str, scale: int, unicode: bool) -> list[str]:
    """The rows that spell a number with pixels `scale` columns wide."""
    if scale == 1 and not unicode:
        return [" ".join(row) for row in zip(*(_SEVEN_SEGMENTS[c] for c in text), strict=True)]
    blocks = np.array(list(" ▀▄█" if unicode else " ###"))
    letters = []
    for character in text:
        pixels = np.array([[c == "#" for c in row] for row in _PIXELS[character].split()], int)
        halves = pixels.repeat(scale, axis=0).repeat(scale, axis=1)
        halves = np.pad(halves, ((len(halves) % 2, 0), (0, 0)))
        letters.append(["".join(row) for row in blocks[halves[::2] + 2 * halves[1::2]]])
    return [(" " * max(1, scale - 1)).join(row) for row in zip(*letters, strict=True)]
