"""How a process that works through recordings treats its memory."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

OBJECTS_PER_COLLECTION = 500_000  # more than the imports make, which are no garbage
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
KEPT_BYTES = 64 << 20  # all the arrays of one chunk
LARGEST_KEPT_BYTES = 32 << 20  # the most that glibc allows


@contextmanager
def batch_memory() -> Iterator[None]:
    """Seldom look for cycles, and keep freed memory for the next chunk.

    Left alone, glibc hands the arrays of each chunk back to the system, which then has to clear
    them again page by page for the next.
    """
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, KEPT_BYTES)
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, LARGEST_KEPT_BYTES)
    usual = gc.get_threshold()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        gc.freeze()  # this and its undoing make all objects old, or all would be looked at now
        gc.unfreeze()
        gc.set_threshold(*usual)
