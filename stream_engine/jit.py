"""The one way that kernels are compiled.

Numba's cache notices a change to a kernel's own file only. After editing a kernel or constant
that kernels in other files use, delete the `__pycache__` folders.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, cache on disk, and release the GIL while running."""
    return cast(F, njit(cache=True, nogil=True, error_model="numpy")(function))


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, so that they run in vector registers."""
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    return cast(F, njit(cache=True, nogil=True, **options)(function))


def is_cached(function: Any) -> bool:
    """Whether an earlier process has left this kernel in numba's cache."""
    folder = function.stats.cache_path
    names = os.listdir(folder) if os.path.isdir(folder) else []  # noqa: PTH112, PTH208
    return any(f".{function.__name__}-" in name for name in names)
