"""The real terminal: taking it over, reading keys, writing frames, and giving it back.

Frames are written by a thread, so a terminal that stops reading (a frozen SSH session) holds up
only that thread. Frames are skipped until the last one is out.
"""

import asyncio
import os
import re
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from queue import SimpleQueue

import numpy as np
from numpy.typing import NDArray
from rich.console import COLOR_SYSTEMS, Console

from stream_adapters.host.console import escape_codes, has_braille, keyboard
from stream_adapters.host.pipe import write_all
from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.theme import ASCII, UNICODE

ENTER = "\x1b[?1049h\x1b[?25l\x1b[?7l"  # the other screen, no cursor, no wrapping
LEAVE = "\x1b[0m\x1b[2J\x1b[?7h\x1b[?25h\x1b[?1049l"  # wiped, or a resized tmux keeps part of it
LEAVE_WAIT_S = 3.0
DEFAULT_SIZE = (80, 24)

_KEY = re.compile(r"\x1b[\[O][0-9;]*[A-Za-z~]|.", re.DOTALL)
_SEQUENCES = {
    "A": "up",
    "B": "down",
    "C": "right",
    "D": "left",
    "5~": "page_up",
    "6~": "page_down",
    "H": "home",
    "1~": "home",
    "F": "end",
    "4~": "end",
}
_CONTROLS = {"\x03": "q", "\x1b": "escape", "\r": "enter", "\n": "enter", "\t": "tab"}
_CONTROLS |= {"k": "up", "j": "down"}


def has_terminal() -> bool:
    """Whether standard output can show a dashboard."""
    if sys.stdout is None or not sys.stdout.isatty():
        return False
    with escape_codes(sys.stdout.fileno()) as obeyed:
        return obeyed


def key_names(typed: str) -> list[str]:
    return [
        _SEQUENCES.get(key[2:], "") if len(key) > 1 else _CONTROLS.get(key, key.lower())
        for key in _KEY.findall(typed)
    ]


class Terminal:
    """Standard output as a screen, while the context lasts."""

    def __init__(
        self, on_key: Callable[[str], None], on_text: Callable[[str], bool] = lambda key: False
    ) -> None:
        """`on_text` is offered each key as it was typed, and says whether it has taken it."""
        self._descriptor = sys.stdout.fileno()
        with escape_codes(self._descriptor):  # or rich takes Windows for one of 16 colours
            console = Console()
        self.glyphs = UNICODE if console.encoding.startswith("utf") and has_braille() else ASCII
        self._colours = None if console.no_color else COLOR_SYSTEMS.get(console.color_system or "")
        self._on_key, self._on_text = on_key, on_text
        self._shown: NDArray[np.uint32] | None = None
        self._frames: SimpleQueue[str | None] = SimpleQueue()
        self._idle = threading.Event()
        self._writer = threading.Thread(target=self._write_frames, name="terminal", daemon=True)
        self._restore = ExitStack()

    async def __aenter__(self) -> "Terminal":
        sys.stdout.flush()
        self._restore.enter_context(keyboard(self._press))
        self._frames.put(ENTER)
        self._writer.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._frames.put(LEAVE)
        self._frames.put(None)
        self._restore.close()
        await asyncio.to_thread(self._writer.join, LEAVE_WAIT_S)

    def blank(self) -> Canvas:
        """An empty canvas of the terminal's present size."""
        width = height = 0
        with suppress(OSError):
            width, height = os.get_terminal_size(self._descriptor)
        return Canvas.blank(width or DEFAULT_SIZE[0], height or DEFAULT_SIZE[1], self.glyphs)

    def show(self, canvas: Canvas, *, whole: bool = False) -> None:
        """Send the rows that differ from the last frame's, or all of them."""
        if not self._idle.is_set():
            return
        shown, self._shown = self._shown, canvas.cells.copy()
        if whole or shown is None or shown.shape != canvas.cells.shape:
            rows = list(range(canvas.height))
        else:
            rows = np.flatnonzero((shown != canvas.cells).any(axis=(0, 2))).tolist()
        parts = []
        for y in rows:
            parts.append(f"\x1b[{y + 1};1H")
            for text, style, _ in canvas.segments(y):
                parts.append(style.render(text, color_system=self._colours) if style else text)
        if parts:
            self._idle.clear()
            self._frames.put("".join(parts))

    def _press(self, typed: str) -> None:
        for key in _KEY.findall(typed):
            if not self._on_text(key):
                self._on_key(*key_names(key))

    def _write_frames(self) -> None:
        with escape_codes(self._descriptor):
            while (frame := self._frames.get()) is not None:
                with suppress(OSError):  # the terminal has gone, but monitoring goes on
                    write_all(self._descriptor, frame.encode())
                self._idle.set()
