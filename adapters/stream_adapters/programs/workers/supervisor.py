"""The parent's service, which has workers where an ordinary one has monitors."""

import asyncio
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from stream_adapters.config import Config
from stream_adapters.programs.workers.child import Child
from stream_adapters.programs.workers.messages import Assignment, Keyed, Share
from stream_engine.errors import InputError
from stream_engine.events import Channel, Level, Notice
from stream_engine.ports import Batch
from stream_engine.service import Service

LINK_NEWS = ("broker_connected", "broker_unreachable", "broker_lost")
OWN_NEWS = ("overload", "overload_end", "output_slow", "too_many_subjects")  # of one worker alone


class Supervisor(Service):
    """`warmed_up` is set once every worker has opened its stores. `used` learns their folders."""

    def __init__(self, config: Config, share: Share, used: set[Path], *, is_watched: bool) -> None:
        super().__init__(config.analysis, limits=config.limits)
        self.share = share
        self.children = [
            self._child(Assignment(config, replace(share, number=number), is_watched))
            for number in range(1, share.workers + 1)
        ]
        self._has_out, self._used = config.out is not None, used
        self._link_news = ""

    def child_of(self, subject: str) -> Child:
        return self.children[self.share.worker_of(subject) - 1]

    async def room(self) -> None:
        """Wait while a worker is too far behind, which leaves the backlog with the broker."""
        for child in self.children:
            while not (child.has_room.is_set() or self._stopping.is_set()):
                await child.has_room.wait()

    def new_person(self, subject: str, arrived: float | None = None) -> None:
        self._key(subject, None, None, None, arrived)

    def mark(
        self,
        subject: str,
        label: str,
        t: float | None,
        duration_s: float | None = None,
        arrived: float | None = None,
    ) -> None:
        self._key(subject, label, t, duration_s, arrived)

    def notify(
        self,
        subject: str,
        code: str,
        message: str,
        level: Level = "warning",
        channel: Channel | None = None,
    ) -> None:
        """Every process has a connection to the broker, but each change is said once."""
        if code in LINK_NEWS:
            if message == self._link_news:
                return
            self._link_news = message
        super().notify(subject, code, message, level, channel)

    def _key(
        self,
        subject: str,
        label: str | None,
        t: float | None,
        duration_s: float | None,
        arrived: float | None,
    ) -> None:
        order = Keyed(subject, label, t, duration_s, arrived or time.time(), time.monotonic())
        self.child_of(subject).give(order)

    def _child(self, assignment: Assignment) -> Child:
        number = assignment.share.number
        return Child(
            assignment,
            lambda batch: self._hand_on(batch) if batch.subject else self._repost(number, batch),
            lambda code, message, level: self.notify("", code, message, level),
        )

    def _repost(self, number: int, news: Batch) -> None:
        """Say a worker's news of the service, unless another has just said the same."""
        for notice in (event for event in news.events if isinstance(event, Notice)):
            code, message = notice.code, notice.message
            if code in OWN_NEWS:
                self.notify("", code, f"worker {number}: {message}", notice.level)
            elif code in LINK_NEWS or ("", message) not in self._said:
                self._said["", message] = time.monotonic()
                self.notify("", code, message, notice.level)

    async def _work(self) -> None:
        await self._compile()
        with ExitStack() as stack:
            scratch = None
            if not self._has_out:
                folder = tempfile.TemporaryDirectory("", "cardioresp-", ignore_cleanup_errors=True)
                scratch = Path(stack.enter_context(folder))
            lives = [asyncio.create_task(child.run(scratch)) for child in self.children]
            for life in lives:
                life.add_done_callback(lambda _: self.stop())
            stack.callback(asyncio.create_task(self._await_opening()).cancel)
            while not self._closing:
                await self._work_waits.wait()
                self._work_waits.clear()
            for child in self.children:
                child.stop()
            await asyncio.wait(lives)
        self._used.update(*(child.folders for child in self.children))
        farewells = [life.result() for life in lives]
        self.lost += (subject for farewell in farewells for subject in farewell.lost)
        if errors := [farewell.error for farewell in farewells if farewell.error]:
            raise max(errors, key=lambda error: isinstance(error, InputError))

    async def _compile(self) -> None:
        """Fill numba's cache, or else every worker would do the same work."""
        from stream_engine import warmup

        if not warmup.is_compiled():
            message = "first start: compiling for up to a minute before the workers begin"
            self.notify("", "compiling", message, "info")
            await self._on_worker(warmup.warm_up)
            self.notify("", "compiled", "compiled; later starts are quick", "info")

    async def _await_opening(self) -> None:
        for child in self.children:
            await child.is_open.wait()
        self.warmed_up.set()
