"""The terminal's modes and its keyboard, which Windows has its own ways to."""

import asyncio
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

PLAIN_TERMS = ("linux", "vt100", "vt102", "vt220", "ansi")  # their fonts have no Braille
POLL_S = 0.05  # Windows cannot wait for a key and for sockets at once
_ESCAPE_CODES = 0x1 | 0x4  # ENABLE_PROCESSED_OUTPUT and ENABLE_VIRTUAL_TERMINAL_PROCESSING
_SCAN_CODES = dict(zip(b"HPMKIQGO", ("A", "B", "C", "D", "5~", "6~", "H", "F"), strict=True))
"""Windows's arrows, page keys, Home and End, and the ends of the sequences that others send."""


@contextmanager
def escape_codes(descriptor: int) -> Iterator[bool]:
    """Have the terminal obey escape codes while the block lasts, and tell whether it does."""
    if sys.platform == "win32":
        import ctypes
        import msvcrt

        system, mode = ctypes.windll.kernel32, ctypes.c_uint()
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))
        is_console = system.GetConsoleMode(handle, ctypes.pointer(mode))
        try:
            yield bool(is_console and system.SetConsoleMode(handle, mode.value | _ESCAPE_CODES))
        finally:
            if is_console:
                system.SetConsoleMode(handle, mode.value)
    else:
        yield os.environ.get("TERM") != "dumb"


def has_braille() -> bool:
    """Whether the terminal's font and locale are likely to show all that a dashboard draws."""
    if sys.platform == "win32":  # the old console window sets neither
        return "WT_SESSION" in os.environ or "TERM_PROGRAM" in os.environ
    locale = os.environ.get("LC_ALL") or os.environ.get("LANG")
    return locale not in ("C", "POSIX") and os.environ.get("TERM") not in PLAIN_TERMS


@contextmanager
def keyboard(on_typed: Callable[[str], None]) -> Iterator[None]:
    """Deliver keys as they are pressed, on the running loop, as a terminal would send them."""
    if sys.stdin is None or not sys.stdin.isatty():
        yield
    else:
        with _polled_keys(on_typed), _raw_keys(sys.stdin.fileno(), on_typed):
            yield


@contextmanager
def _polled_keys(on_typed: Callable[[str], None]) -> Iterator[None]:
    if sys.platform == "win32":
        import msvcrt

        encoding = os.device_encoding(0) or "ascii"

        async def poll() -> None:
            while True:
                while msvcrt.kbhit():
                    key = msvcrt.getch()
                    if key not in b"\x00\xe0":
                        on_typed(key.decode(encoding, "ignore"))
                    elif msvcrt.kbhit() and (end := _SCAN_CODES.get(msvcrt.getch()[0])):
                        on_typed(f"\x1b[{end}")
                await asyncio.sleep(POLL_S)

        polling = asyncio.create_task(poll())
        try:
            yield
        finally:
            polling.cancel()
    else:
        yield


@contextmanager
def _raw_keys(descriptor: int, on_typed: Callable[[str], None]) -> Iterator[None]:
    """Control keys are delivered too.

    Ctrl-Z or Ctrl-S would leave a frozen picture that looks live. With Ctrl-C as a key, the
    terminal can be given back before a slow stop tempts anyone to force it.
    """
    if sys.platform == "win32" or _is_background_job(descriptor):
        yield
    else:
        import termios

        loop = asyncio.get_running_loop()

        def read() -> None:
            typed = b""
            with suppress(OSError):
                typed = os.read(descriptor, 1024)
            if not typed:
                loop.remove_reader(descriptor)
            on_typed(typed.decode(errors="ignore"))

        saved, modes = termios.tcgetattr(descriptor), termios.tcgetattr(descriptor)
        modes[0] &= ~termios.IXON
        modes[3] &= ~(termios.ECHO | termios.ICANON | termios.ISIG)
        modes[6][termios.VMIN], modes[6][termios.VTIME] = 1, 0
        termios.tcsetattr(descriptor, termios.TCSANOW, modes)
        loop.add_reader(descriptor, read)
        try:
            yield
        finally:
            loop.remove_reader(descriptor)
            with suppress(termios.error):
                termios.tcsetattr(descriptor, termios.TCSANOW, saved)


def _is_background_job(descriptor: int) -> bool:
    """One that touched the terminal's modes would be stopped by the system."""
    if sys.platform != "win32":
        with suppress(OSError):  # not the controlling terminal, so there is no job control
            return os.tcgetpgrp(descriptor) != os.getpgrp()
    return False
