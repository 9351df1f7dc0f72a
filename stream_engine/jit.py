"""The ways that kernels are compiled.

A `kernel` is called from Python: it is compiled on first use, cached on disk, and releases the GIL.
A `subkernel` is called by kernels only, and so compiles sooner. The `summing` forms may reorder
their sums, so that these run in vector registers.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from stream_engine.kernel_cache import folder_for

F = TypeVar("F", bound=Callable[..., Any])

_EXACT = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
_SUMMING = _EXACT | {"fastmath": {"reassoc", "contract"}}


def kernel(function: F) -> F:
    return _cached(function, _EXACT)


def summing_kernel(function: F) -> F:
    return _cached(function, _SUMMING)


def subkernel(function: F) -> F:
    return cast(F, register_jitable(**_EXACT)(function))


def summing_subkernel(function: F) -> F:
    return cast(F, register_jitable(**_SUMMING)(function))


def is_cached(function: Callable[..., Any]) -> bool:
    """Whether this kernel has been compiled as it now stands, by this process or an earlier."""
    if getattr(function, "signatures", None):
        return True
    folder = folder_for(inspect.unwrap(function))
    return folder is not None and any(folder.glob(f"*/*.{function.__name__}-*.nbc"))


def _cached(function: F, options: dict[str, Any]) -> F:
    """Numba reads its cache's place as it decorates, so other packages' kernels keep theirs."""
    folder, usual = folder_for(function), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or usual)
    try:
        return cast(F, numba.njit(cache=folder is not None, nogil=True, **options)(function))
    finally:
        numba.config.CACHE_DIR = usual
