import asyncio
import os
import pty
import sys

import pytest

from stream_adapters.host import console
from stream_adapters.views.dashboard.terminal import ENTER, LEAVE, Terminal, has_terminal
from tests.support import wait_until


@pytest.fixture
def attach(monkeypatch):
    """Makes a pseudo-terminal the standard input and output, and gives its far end."""
    ours, theirs = pty.openpty()
    with os.fdopen(theirs, "w", encoding="utf-8") as stream:

        def attach():
            monkeypatch.setattr(sys, "stdin", stream)
            monkeypatch.setattr(sys, "stdout", stream)
            return ours

        yield attach
    os.close(ours)


def test_the_windows_console_obeys_codes_gives_keys_and_is_left_as_it_was(windows, attach):
    screen, keys = attach(), []

    async def use():
        pressed = asyncio.Queue()
        async with asyncio.timeout(30), Terminal(pressed.put_nowait):
            windows.typed += b"\xe0H\x00Q\x00;\rQ"
            keys.extend([await pressed.get() for _ in range(4)])
            await asyncio.to_thread(wait_until, lambda: windows.mode & 0x4)

    assert has_terminal()
    asyncio.run(use())
    assert keys == ["up", "page_down", "enter", "q"]
    assert windows.mode == 0x3
    shown = ""
    while not shown.endswith(LEAVE):
        shown += os.read(screen, 1000).decode()
    assert shown == ENTER + LEAVE


def test_a_console_that_knows_no_escape_codes_gets_the_log(windows, attach):
    attach()
    windows.known_modes = 0x3
    assert not has_terminal()


def test_only_the_new_windows_terminals_get_braille(windows, monkeypatch):
    monkeypatch.delenv("TERM_PROGRAM", raising=False)
    monkeypatch.delenv("WT_SESSION", raising=False)
    assert not console.has_braille()
    monkeypatch.setenv("WT_SESSION", "1")
    assert console.has_braille()
