"""An owner's packets, on their way to the service, and how far along the stream they are safe."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from stream_adapters.host.tasks import first_of
from stream_adapters.mqtt.inlog import Entry
from stream_adapters.mqtt.settings import MqttInput
from stream_adapters.mqtt.unpack import MESSAGES_PER_TURN, TIDY_S, Unpacker
from stream_adapters.nats.copies import Copies
from stream_adapters.nats.feed import Feed
from stream_adapters.nats.streams import Names
from stream_engine.ports import Inbox
from stream_engine.service.relay import TICK_S


@dataclass(slots=True)
class _Milestone:
    """A place in the stream, and when it was read and seen to have passed the relay."""

    place: int
    read_at: float
    passed_at: float = math.inf


class Reading:
    """One owner's, from the place that the last one had `secured`."""

    def __init__(
        self, feed: Feed, names: Names, options: MqttInput, inbox: Inbox, secured: int
    ) -> None:
        self._feed, self._inbox, self._secured = feed, inbox, secured
        self._unpacker = Unpacker(inbox, names.prefix, options)
        self._relay = self._unpacker.relay
        self._copies = Copies(names, secured)
        self._milestones: deque[_Milestone] = deque()

    async def run(self, note_secured: Callable[[int], Awaitable[object]]) -> None:
        await first_of(self._read(), self._keep_ticking(), self._keep_books(note_secured))

    async def finish(self) -> int:
        """Hand on all that was read. Gives the place that is safe once the service has closed."""
        await self._relay.finish()
        return self._copies.through

    async def _read(self) -> None:
        count = 0
        async for message in self._feed.following(self._secured):
            for packet in self._copies.sift(message):
                self._unpacker.take(Entry(*packet), time.monotonic())
            await self._relay.deliver()
            if (count := count + 1) % MESSAGES_PER_TURN == 0:
                await asyncio.sleep(0)

    async def _keep_ticking(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            if not self._feed.is_behind:
                self._relay.tick(time.monotonic())
            await self._relay.deliver()

    async def _keep_books(self, note_secured: Callable[[int], Awaitable[object]]) -> None:
        """This writes though nothing has changed, which is how an idle owner learns its fate."""
        while True:
            await asyncio.sleep(TIDY_S)
            self._unpacker.tidy()
            now, held_since, milestones = time.monotonic(), self._relay.held_since, self._milestones
            milestones.append(_Milestone(self._copies.through, now))
            for milestone in milestones:
                if held_since > milestone.read_at:
                    milestone.passed_at = min(milestone.passed_at, now)
            secured_at = self._inbox.secured()
            while milestones and milestones[0].passed_at < secured_at:
                self._secured = milestones.popleft().place
            await note_secured(self._secured)
