"""Colours and characters. Colour only ever repeats what a word or a shape already says."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache

from rich.style import Style


class Ink(IntEnum):
    TEXT = 0
    STRONG = 1
    MUTED = 2
    FAINT = 3
    HEART = 4
    BREATH = 5
    INS = 6
    EXP = 7
    ALL = 8
    BAND = 9
    GOOD = 10
    WARNING = 11
    ERROR = 12


class Paper(IntEnum):
    PLAIN = 0
    BAR = 1
    INS = 2
    EXP = 3
    CHOSEN = 4
    ALARM = 5


_INKS = {
    Ink.TEXT: "#d0d0d0",
    Ink.STRONG: "bold #ffffff",
    Ink.MUTED: "#949494",
    Ink.FAINT: "#585858",
    Ink.HEART: "#5fd787",
    Ink.BREATH: "#eeeeee",
    Ink.INS: "#5fd7ff",
    Ink.EXP: "#ffaf5f",
    Ink.ALL: "#d7afff",
    Ink.BAND: "#5fafd7",
    Ink.GOOD: "#5fd787",
    Ink.WARNING: "#ffd75f",
    Ink.ERROR: "bold #ff5f5f",
}
_PAPERS = {
    Paper.PLAIN: "on #121212",
    Paper.BAR: "on #303030",
    Paper.INS: "on #005f87",
    Paper.EXP: "on #262626",
    Paper.CHOSEN: "bold on #444444",
    Paper.ALARM: "bold #ffffff on #af0000",
}


@cache
def style(ink: int, paper: int) -> Style:
    return Style.parse(f"{_INKS[Ink(ink)]} {_PAPERS[Paper(paper)]}")


@dataclass(frozen=True)
class Glyphs:
    """The characters of one kind of terminal."""

    unicode: bool
    dot_bits: tuple[tuple[int, ...], ...]
    """A plotting cell's dots, row by row, each as its bit in an index of `dots`."""
    dots: str
    rule: str
    bar: str
    track: str
    tick: str
    beat: str
    inspiration: str
    expiration: str
    arrow: str
    pointer: str
    live: str


UNICODE = Glyphs(
    unicode=True,
    dot_bits=((1, 8), (2, 16), (4, 32), (64, 128)),
    dots=" " + "".join(map(chr, range(0x2801, 0x2900))),  # Braille
    rule="─",
    bar="■",
    track="·",
    tick="│",
    beat="▴",
    inspiration="▀",
    expiration="─",
    arrow="→",
    pointer="▸",
    live="●",
)
ASCII = Glyphs(
    unicode=False,
    dot_bits=((1,), (2,), (4,)),
    dots=" '-'_:.|",
    rule="-",
    bar="#",
    track=".",
    tick="|",
    beat="^",
    inspiration="#",
    expiration="-",
    arrow=">",
    pointer=">",
    live="*",
)
