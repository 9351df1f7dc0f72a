"""An owner's packets, on their way to the service, and how far along the stream they are safe.

A new owner begins a little before that place. The service is given nothing of this run-up, but the
senders' clocks are measured on it, so that results need not wait for that. Subjects that the last
owner left open go on with their next packets, and only those that have none are shown as stalled.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, cast

from stream_adapters.host.tasks import first_of
from stream_adapters.mqtt.inlog import Entry
from stream_adapters.mqtt.settings import MqttInput
from stream_adapters.mqtt.topics import NEW_PERSON
from stream_adapters.mqtt.unpack import MESSAGES_PER_TURN, TIDY_S, Unpacker
from stream_adapters.nats.feed import Feed
from stream_adapters.nats.packets import packet_in
from stream_adapters.nats.streams import Names
from stream_adapters.programs.live.milestones import Milestones
from stream_engine.ports import Inbox
from stream_engine.service import Service
from stream_engine.service.relay import TICK_S

RUN_UP_S = 25.0  # longer than an uneven clock takes to measure
RUN_UP_BYTES = 32 * 2**20  # senders faster than real time must not make a takeover slow


class _Place(NamedTuple):
    seq: int
    read_at: float
    read_bytes: int


class _Gate:
    """An `Inbox` that admits everyone and keeps nothing, until `inbox` is set."""

    inbox: Inbox | None = None

    async def put(self, *arguments: Any, **options: Any) -> None:
        if self.inbox is not None:
            await self.inbox.put(*arguments, **options)

    def admits(self, subject: str) -> bool:
        return self.inbox is None or self.inbox.admits(subject)

    def __contains__(self, subject: str) -> bool:
        return self.inbox is not None and subject in self.inbox

    def __getattr__(self, name: str) -> Any:
        return (lambda *_: None) if self.inbox is None else getattr(self.inbox, name)


class Reading:
    """One owner's, from the places that the last one left: `run_up`, and then `secured`."""

    def __init__(
        self,
        feed: Feed,
        names: Names,
        options: MqttInput,
        inbox: Service,
        run_up: int,
        secured: int,
    ) -> None:
        self._feed, self._inbox, self._gate = feed, inbox, _Gate()
        self._unpacker = Unpacker(cast(Inbox, self._gate), names.prefix, options)
        self._relay = self._unpacker.relay
        self._names, self._place, self._resumed = names, run_up, secured
        self._bytes, self._has_taken_up = 0, False
        self._milestones: Milestones[_Place] = Milestones(self._relay, inbox)
        self._secured = deque([_Place(run_up, time.monotonic(), 0)])
        """Those of the next owner's run-up."""

    async def run(self, note: Callable[[dict[str, int]], Awaitable[object]]) -> None:
        """`note` is given the places to leave, again and again."""
        await first_of(self._read(), self._keep_ticking(), self._keep_books(note))

    async def finish(self) -> dict[str, int]:
        """Hand on all that was read. Gives the places to leave once the service has closed."""
        self._take_up()
        await self._relay.finish()
        return self._places(self._place)

    def _places(self, secured: int) -> dict[str, int]:
        return {"run_up": self._secured[0].seq, "secured": max(secured, self._resumed)}

    async def _read(self) -> None:
        count = 0
        async for message in self._feed.following(self._secured[0].seq):
            if message.seq > self._resumed:
                self._gate.inbox = self._inbox
            self._place, self._bytes = message.seq, self._bytes + len(message.payload)
            if packet := packet_in(message, self._names):
                if self._gate.inbox and packet.topic.endswith(NEW_PERSON):
                    self._take_up()  # the person before may be one of them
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
                if not self._has_taken_up:
                    await self._inbox.idle()  # a turn that is under way may lack the new packets
                    self._take_up()

    def _take_up(self) -> None:
        """Go on with all the subjects that were left open."""
        if not self._has_taken_up:
            self._has_taken_up = True
            self._inbox.take_up()

    async def _keep_books(self, note: Callable[[dict[str, int]], Awaitable[object]]) -> None:
        """This writes though nothing has changed, which is how an idle owner learns its fate."""
        while True:
            await asyncio.sleep(TIDY_S)
            if not self._feed.is_replaying:
                self._unpacker.tidy()
                self._advance()
            await note(self._places(self._secured[-1].seq))

    def _advance(self) -> None:
        secured = self._secured
        secured += self._milestones.reach(_Place(self._place, time.monotonic(), self._bytes))
        while len(secured) > 1 and (
            secured[-1].read_at - secured[1].read_at > RUN_UP_S
            or secured[-1].read_bytes - secured[0].read_bytes > RUN_UP_BYTES
        ):
            secured.popleft()
