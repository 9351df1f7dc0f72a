"""A worker's source: the parent's orders, and the count of those that a kill could not undo."""

import asyncio
import pickle
from collections import deque

from stream_adapters.mqtt.unpack import MESSAGES_PER_TURN, Unpacker
from stream_adapters.programs.live.milestones import Milestones
from stream_adapters.programs.workers.messages import Keyed, Order, Packet, Stop, Tick
from stream_engine.ports import Inbox
from stream_engine.service import Service


class Orders:
    """`done` is the count of orders with which it begins."""

    def __init__(
        self, frames: asyncio.Queue[bytes], service: Service, unpacker: Unpacker, done: int
    ) -> None:
        self.taken = self._secured = done
        self._frames, self._service, self._unpacker = frames, service, unpacker
        self._waiting: deque[Order | Tick | Stop] = deque()
        self._milestones: Milestones[int] = Milestones(unpacker.relay, service)

    async def run(self, inbox: Inbox) -> None:
        relay = self._unpacker.relay
        try:
            while not isinstance(message := await self._next(), Stop):
                self._obey(message)
                await relay.deliver()
                if self.taken % MESSAGES_PER_TURN == 0:
                    await asyncio.sleep(0)
        finally:
            await relay.finish()
        self._service.stop()

    def secured(self) -> int:
        """The count of orders that need not be sent again. Ask now and then."""
        self._secured = max(self._milestones.reach(self.taken), default=self._secured)
        self._unpacker.tidy()
        return self._secured

    async def _next(self) -> Order | Tick | Stop:
        while not self._waiting:
            self._waiting += pickle.loads(await self._frames.get())
        message = self._waiting.popleft()
        self.taken += isinstance(message, Packet | Keyed)
        return message

    def _obey(self, message: Order | Tick) -> None:
        match message:
            case Packet(entry, arrival):
                self._unpacker.take(entry, arrival)
            case Tick(now):
                self._unpacker.relay.tick(now)
            case Keyed(subject, None):
                self._unpacker.relay.new_person(subject, message.arrived)
            case Keyed(subject, str(label), t, duration_s, arrived):
                self._service.mark(subject, label, t, duration_s, arrived)
