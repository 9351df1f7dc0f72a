"""Windows and macOS as far as they can be imitated here."""

import ctypes
import errno
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from stream_adapters.host import console, disk, names, stopping


class System:
    """`sys`, but for its platform. Only the modules of `host` are told this lie."""

    def __init__(self, platform):
        self.platform = platform

    def __getattr__(self, name):
        return getattr(sys, name)


class Kernel32:
    def __init__(self):
        self.mode, self.known_modes, self.handlers = 0x3, 0xF, []

    def GetConsoleMode(self, _handle, mode):
        mode.contents.value = self.mode
        return 1

    def SetConsoleMode(self, _handle, mode):
        if mode & ~self.known_modes:
            return 0
        self.mode = mode
        return 1

    def SetConsoleCtrlHandler(self, handler, add):
        (self.handlers.append if add else self.handlers.remove)(handler)


def pretend(monkeypatch, platform):
    for module in (console, disk, names, stopping):
        monkeypatch.setattr(module, "sys", System(platform))


@pytest.fixture
def macos(monkeypatch):
    pretend(monkeypatch, "darwin")


@pytest.fixture
def windows(monkeypatch):
    """Gives the console: its `mode`, its `handlers`, and the bytes `typed` at it."""
    pretend(monkeypatch, "win32")
    system = Kernel32()
    system.typed = typed = []
    runtime = SimpleNamespace(
        get_osfhandle=int, kbhit=lambda: bool(typed), getch=lambda: bytes([typed.pop(0)])
    )
    monkeypatch.setitem(sys.modules, "msvcrt", runtime)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=system), raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGUSR2, raising=False)
    return system


@pytest.fixture
def caseless(monkeypatch):
    """A file system that keeps letter case but ignores it, and allows no colon."""
    mkdir, exists = Path.mkdir, Path.exists

    def is_taken(path):
        return exists(path.parent) and any(
            entry.name.casefold() == path.name.casefold() for entry in path.parent.iterdir()
        )

    def make(path, *arguments, **options):
        if ":" in path.name:
            raise OSError(errno.EINVAL, "Invalid argument")
        if is_taken(path) and not options.get("exist_ok"):
            raise FileExistsError
        mkdir(path, *arguments, **options)

    monkeypatch.setattr(Path, "mkdir", make)
    monkeypatch.setattr(Path, "exists", is_taken)
