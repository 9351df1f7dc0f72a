"""Work that is put off: for an idle moment when live, or for another thread offline.

Its inputs are fixed when it is set up, so its result does not depend on when or where it is done.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Generic, NamedTuple, Self, TypeVar

from stream_engine.settings import Settings

T = TypeVar("T")

LONGEST_HOLD_S = 3600.0  # the threads then have work while the next hour's signal is being read
HELD_WINDOWS_S = 720 * 300.0  # the lengths of all held windows together, which take 20 MB


class Later(Generic[T]):
    """A computation done at the first call of `result`, or begun at once on an executor."""

    def __init__(self, compute: Callable[[], T], executor: Executor | None = None) -> None:
        self._compute: Callable[[], T] | None = (
            executor.submit(compute).result if executor else compute
        )

    @property
    def done(self) -> bool:
        return self._compute is None

    def result(self) -> T:
        if compute := self._compute:  # two threads at once would at worst both compute it
            self._value, self._compute = compute(), None
        return self._value


class Workers(NamedTuple):
    """Where surrogate tests run, and for how much signal results are held back to let them."""

    executor: Executor | None = None
    hold_s: float = 0.0

    @classmethod
    def of(cls, executor: Executor | None, settings: Settings) -> Self:
        if executor is None or not settings.surrogates:
            return cls()
        windows = HELD_WINDOWS_S / settings.rolling.window_s
        return cls(executor, min(LONGEST_HOLD_S, windows * settings.rolling.hop_s))


NO_WORKERS = Workers()
