"""The ways that kernels are compiled.

A `kernel` is called from Python: it is compiled on first use, cached on disk, and releases the GIL.
A `subkernel` is called by kernels only, and so compiles sooner. The `summing` forms may reorder
their sums, so that these run in vector registers.

Numba's cache notices a change to a kernel's own file only. After editing a kernel or constant
that kernels in other files use, run `make recompile`.
"""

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
    """Whether numba's cache holds this kernel as it now stands. It has no public way to ask."""
    try:
        return bool(function._cache._cache_file._load_index())
    except AttributeError:
        return True  # a wrong guess only costs the notice that the first start compiles
