"""The one thread on which subjects take turns, so that the loop is free to read the network."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from stream_engine.ports import Batch
from stream_engine.service.line import Round
from stream_engine.service.subject import Subject

T = TypeVar("T")

TRIP_S = 0.03  # results that are ready wait no longer than this for other subjects' turns


class Worker:
    """Call it from the event loop, and await each call before the next."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="monitors")
        self._unfinished: dict[str, Subject] = {}
        """The subjects that may have surrogate tests waiting, the oldest first."""

    @property
    def can_work_ahead(self) -> bool:
        return bool(self._unfinished)

    def run(self, job: Callable[[], T]) -> Awaitable[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, job)

    def take_turns(self, turns: Round, spare_until: float | None) -> Awaitable[list[list[Batch]]]:
        """Give the batches of the first turns: as many as fit in `TRIP_S`, and at least one.

        With `spare_until`, on the monotonic clock, surrogate tests follow the last until then.
        """
        return self.run(partial(self._take_turns, turns, spare_until))

    async def warm_up(self, tell: Callable[[str, str], None]) -> None:
        """Load the kernels. `tell` is given a code and a message if they must be compiled."""
        if await self.run(_is_compiled):
            await self.run(_load_kernels)
            return
        tell("compiling", "first start: compiling for up to a minute; signals are kept meanwhile")
        await self.run(_load_kernels)
        tell("compiled", "compiled; later starts are quick")

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    def _take_turns(self, turns: Round, spare_until: float | None) -> list[list[Batch]]:
        done: list[list[Batch]] = []
        ends_at = time.monotonic() + TRIP_S
        for seat, turn in turns:
            if done and time.monotonic() > ends_at:
                return done
            done.append(seat.subject.take(turn))
            self._unfinished[seat.subject.name] = seat.subject
        if spare_until is not None:
            self._work_ahead(spare_until)
        return done

    def _work_ahead(self, until: float) -> None:
        for name, subject in list(self._unfinished.items()):
            while subject.work_ahead():
                if time.monotonic() >= until:
                    return
            del self._unfinished[name]


def _is_compiled() -> bool:
    from stream_engine import warmup  # this loads the compiler

    return warmup.is_compiled()


def _load_kernels() -> None:
    from stream_engine import warmup

    warmup.warm_up()
