"""Publishes an owner's results to the server's MQTT subscribers. A standby publishes nothing."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial

from stream_adapters.config import Config
from stream_adapters.host.tasks import first_of
from stream_adapters.mqtt.publisher import Message, Publisher
from stream_adapters.nats import bridge
from stream_adapters.nats.link import RETRY_S, UnavailableError
from stream_adapters.nats.log import DeposedError
from stream_adapters.programs.cluster.member import Member, Term
from stream_engine.ports import Batch


class ClusterSink(Publisher):
    mark_every_s = 0.1  # a change of owner is no rarity here

    def __init__(self, member: Member, config: Config, service_id: str) -> None:
        super().__init__(
            member.link.settings.prefix,
            config.mqtt_out,
            service_id=service_id,
            timezone=config.analysis.timezone,
            report=member.report,
        )
        self._member = member
        self._confirming = asyncio.Lock()

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        await self._member.around(super().run(batches))

    async def _link(self) -> None:
        while True:
            term = await self._member.terms.get()
            self._start_afresh(self._member.stores)
            with suppress(DeposedError):
                await first_of(term.ended.wait(), self._speak_for(term))
            if not term.ended.is_set():
                return
            self._start_afresh(None)

    async def _speak_for(self, term: Term) -> None:
        publish = partial(self._publish, term)
        while True:
            try:
                self._connected = self._online = True
                self._newest.update(self._standing.items())
                # The server sends no last will for a client of its own protocol.
                if term.predecessor not in (None, self._id):
                    topic = f"{self._prefix}/service/{term.predecessor}"
                    await publish(Message(topic, "offline", True))
                await publish(Message(self._topic, "online", True))
                await self._send(publish)
                await publish(Message(self._topic, "offline", True))
                return
            except UnavailableError:
                pass
            finally:
                self._connected = self._online = False
            await asyncio.sleep(RETRY_S)

    async def _publish(self, term: Term, message: Message) -> bool:
        if " " in message.topic:  # the server has no such topics, but an older store may
            return False
        async with self._confirming:  # it lets messages through in the order of their coming
            await self._member.confirm(term)
        await bridge.publish(self._member.link, *message)
        return True
