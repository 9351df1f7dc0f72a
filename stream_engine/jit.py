"""The ways that kernels are compiled.

A `kernel` is called from Python: it is compiled on first use, cached on disk, and releases the GIL.
A `subkernel` is called by kernels only, and so compiles sooner. The `summing` forms may reorder
their sums, so that these run in vector registers.

Numba's cache notices a change to a kernel's own file only. After editing a kernel or constant
that kernels in other files use, run `make recompile`.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

_EXACT = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
_SUMMING = _EXACT | {"fastmath": {"reassoc", "contract"}}


def kernel(function: F) -> F:
    return cast(F, njit(cache=True, nogil=True, **_EXACT)(function))


def summing_kernel(function: F) -> F:
    return cast(F, njit(cache=True, nogil=True, **_SUMMING)(function))


def subkernel(function: F) -> F:
    return cast(F, register_jitable(**_EXACT)(function))


def summing_subkernel(function: F) -> F:
    return cast(F, register_jitable(**_SUMMING)(function))


def is_cached(function: Any) -> bool:
    """Whether numba's cache holds this kernel from after its source was last written."""
    source = function.py_func.__code__.co_filename
    try:
        written = os.stat(source).st_mtime  # noqa: PTH116
        with os.scandir(function.stats.cache_path) as entries:
            indices = [e for e in entries if f".{function.__name__}-" in e.name]
        return any(index.stat().st_mtime >= written for index in indices)
    except OSError:
        return False
