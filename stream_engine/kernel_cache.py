"""The folders in which numba keeps compiled kernels. These are the only files the engine touches.

A kernel's machine code holds the constants and kernels of other modules too, but numba notices a
change to its own file only. So each module's kernels go in a folder that is named for the text of
that module and of all in the package that it imports, however indirectly.

Numba trusts what it finds there, and a damaged file would crash it or worse. So a folder is sealed
with a checksum, and emptied if it is found broken.
"""

import atexit
import hashlib
import inspect
import os
import pickletools
import re
import shutil
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numba
import numpy as np

KEPT_VERSIONS = 2  # of each module, so that going back to the last one compiles nothing
UNUSED_S = 90 * 86_400  # after this long, a folder is taken for that of a removed installation


def folder_for(function: Callable[..., Any]) -> Path | None:
    """The sound, writable folder for the kernels of its module, or None if there can be none."""
    return _folder(function.__module__, Path(inspect.getfile(function)))


@cache
def _folder(module: str, path: Path) -> Path | None:
    package = path.parents[max(module.count(".") - (path.stem != "__init__"), 0)]
    try:
        key = _key(sources_of(path, package))
    except OSError:
        return None
    for root in _roots(package):
        folder = root / f"{zlib.crc32(os.fsencode(path)):08x}-{key}"
        with suppress(OSError):
            is_new = not folder.is_dir()
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()  # which also marks it as just used
            if is_new:
                _remove_old(folder, path)
            _check(folder)
            atexit.register(_seal_new_files, folder)
            return folder
    return None


def sources_of(path: Path, package: Path) -> set[Path]:
    """The file, and every file of the package that it may draw on."""
    found, waiting = set(), [path]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += _imported(file, package)
    return found


@cache
def _imported(file: Path, package: Path) -> list[Path]:
    """Imports are all absolute, which the lint sees to. One of a folder stands for all in it."""
    # With the name first, the search need not try every line.
    statement = rf"{package.name}\b(?:(?<=from {package.name})|(?<=import {package.name}))([\w.]*)"
    files: list[Path] = []
    for name in re.findall(statement, file.read_text("utf-8")):
        target = package.joinpath(*name.split("."))
        files += (
            target.rglob("*.py") if target.is_dir() else target.parent.glob(f"{target.name}.py")
        )
    return files


def _key(files: set[Path]) -> str:
    tools = f"{sys.implementation.cache_tag} {numba.__version__} {np.__version__}".encode()
    return hashlib.sha256(tools + b"".join(map(_digest, sorted(files)))).hexdigest()[:16]


@cache
def _digest(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).digest()


def _roots(package: Path) -> Iterator[Path]:
    """Places for the folders, the best first."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "cardioresp-kernels")
    yield package / "__pycache__" / "kernels"
    own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    with suppress(RuntimeError):  # there is no home
        yield Path(own or Path.home() / ".cache", "cardioresp-kernels")
    if sys.platform != "win32":
        with suppress(OSError):
            shared = Path(tempfile.gettempdir(), f"cardioresp-kernels-{os.getuid()}")
            shared.mkdir(0o700, exist_ok=True)
            status = shared.lstat()
            # What is found there is run, so nobody else may have put it there.
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield shared


def _remove_old(folder: Path, source: Path) -> None:
    with suppress(OSError):  # another process is doing the same
        ages_s = {path: time.time() - path.stat().st_mtime for path in folder.parent.iterdir()}
        module = folder.name.partition("-")[0]
        versions = sorted(folder.parent.glob(f"{module}-*"), key=lambda path: ages_s.get(path, 0))
        unused = [path for path, age_s in ages_s.items() if age_s > UNUSED_S]
        for old in {*versions[KEPT_VERSIONS:], *unused} - {folder}:
            shutil.rmtree(old, ignore_errors=True)
        for released in source.parent.glob(f"__pycache__/{source.stem}.*.nb[ic]"):
            released.unlink()


def _check(folder: Path) -> None:
    """Seal the folder's files, or remove them if they are damaged.

    The seal is an empty file, named for a checksum of which files they are and one of what they
    hold. Numba never writes into a file, but puts a new one in its place, which has no seal yet
    and can only be checked for being whole.
    """
    files = sorted(folder.glob("*/*.nb[ic]"))
    try:
        identities = [(file.name, file.stat().st_ino) for file in files]
        contents = [file.read_bytes() for file in files]
    except FileNotFoundError:  # another process is emptying it
        return
    which = zlib.crc32(ascii(identities).encode())
    seal = folder / f"{which:08x}-{zlib.crc32(b''.join(contents)):08x}.seal"
    if seal.exists():
        return
    is_sound = not any(folder.glob(f"{which:08x}-*.seal")) and all(map(_is_whole, contents))
    for stale in [*folder.glob("*.seal"), *([] if is_sound else files)]:
        stale.unlink(missing_ok=True)
    if is_sound:
        seal.touch()


def _seal_new_files(folder: Path) -> None:
    with suppress(OSError):
        _check(folder)


def _is_whole(content: bytes) -> bool:
    """Whether it is one or more complete pickles, which are not run."""
    stream = BytesIO(content)
    try:
        while list(pickletools.genops(stream)) and stream.tell() < len(content):
            pass
    except (ValueError, OverflowError, MemoryError):
        return False
    return True
