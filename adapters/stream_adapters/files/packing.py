"""Compressed files: the limit on what they may unpack to, and reading through gzip."""

import gzip
import shutil
import weakref
import zlib
from collections.abc import Callable
from pathlib import Path
from tempfile import mkdtemp
from typing import IO, TypeVar, cast

from stream_engine.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
MAX_UNPACKED_BYTES = 16 << 30
MAX_RATIO = 200  # recordings shrink 2 to 20 times; gzip reaches 1,000 only on nothing
FREE_BYTES = 64 << 20  # so much may unpack at any ratio, as a sensor that lies idle does
BLOCK_BYTES = 1 << 20
SCRATCH_PREFIX = "cardioresp-"

Opened = TypeVar("Opened")


def check_growth(packed: int, unpacked: int) -> None:
    """Refuse a file that has grown too much in the part unpacked so far."""
    if unpacked > min(MAX_UNPACKED_BYTES, FREE_BYTES + MAX_RATIO * packed):
        raise InputError(
            f"it unpacks past the limit of {MAX_RATIO} times its size or "
            f"{MAX_UNPACKED_BYTES >> 30} GB: if it is a recording, unpack it first"
        )


def is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(GZIP_MAGIC)) == GZIP_MAGIC


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, unpacked as it is read."""
    return cast(IO[bytes], gzip.open(path)) if is_packed(path) else path.open("rb")


def check_packed(path: Path) -> None:
    """Go through a gzip file once, so that later passes meet neither damage nor the limit."""
    with path.open("rb") as raw, gzip.open(raw) as file:
        try:
            while file.read(BLOCK_BYTES):
                check_growth(raw.tell(), file.tell())
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError("its gzip data are cut short or damaged: copy it again") from None


def _remove_with(owner: object, folder: str) -> None:
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)


def scratch_folder(owner: object) -> Path:
    """A private folder that lasts as long as its owner."""
    _remove_with(owner, folder := mkdtemp(prefix=SCRATCH_PREFIX))
    return Path(folder)


def through_copy(path: Path, opener: Callable[[Path], Opened]) -> Opened:
    """Open an unpacked copy, for a format that is not read from front to back."""
    folder = mkdtemp(prefix=SCRATCH_PREFIX)
    try:
        with open_bytes(path) as source, (copy := Path(folder, path.stem)).open("wb") as target:
            shutil.copyfileobj(source, target, BLOCK_BYTES)
        opened = opener(copy)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    _remove_with(opened, folder)
    return opened
