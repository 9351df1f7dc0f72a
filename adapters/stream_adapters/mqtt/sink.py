"""The connection that publishes.

Each connection runs the sender beside the service's `Presence`, which says `online` once the inputs
are subscribed. Whatever keeps results from the broker is reported.
"""

import asyncio
import time
from collections.abc import Sequence
from functools import partial

from stream_adapters.host.tasks import first_of
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.client import Client, ForbiddenError
from stream_adapters.mqtt.connection import LONGEST_RETRY_S, Report, stay_connected
from stream_adapters.mqtt.outbox import Archive
from stream_adapters.mqtt.presence import Presence
from stream_adapters.mqtt.publisher import RETAINED, Message, Publisher
from stream_adapters.mqtt.settings import MqttOutput
from stream_adapters.mqtt.shards import EVERYONE, Claim, Roster, Shard
from stream_engine.events import Level

__all__ = ["RETAINED", "MqttSink"]

REMIND_EVERY_S = 600.0  # of a fault that lasts
TROUBLE_S = 0.5  # in which the input's connection also fails, if the fault is the broker's own


class MqttSink(Publisher):
    """Publishes on an MQTT broker.

    `subscribed` is the input's event, where the same broker brings the signals. That input then
    reports on the broker, and the sink only on faults of its own connection. `wanted` names the
    subjects of that input, if not all, and `others` those that come by other ways.
    """

    def __init__(
        self,
        broker: BrokerSettings,
        options: MqttOutput,
        *,
        service_id: str,
        timezone: str,
        report: Report,
        archive: Archive | None = None,
        subscribed: asyncio.Event | None = None,
        shard: Shard | None = None,
        wanted: Sequence[str] = (),
        others: Sequence[str] = (),
    ) -> None:
        super().__init__(
            broker.prefix,
            options,
            service_id=service_id,
            timezone=timezone,
            report=report,
            archive=archive,
        )
        self._broker = broker
        self._subscribed = subscribed
        from_broker = (tuple(wanted) or (EVERYONE,)) if subscribed else ()
        roster = None if shard else Roster(service_id, from_broker, tuple(others))
        claim = Claim(service_id, shard or Shard())
        self._presence = Presence(broker.prefix, service_id, self._complain, claim, roster)
        self._complained: dict[str, float] = {}

    async def _link(self) -> None:
        report = self._note_link if self._subscribed else self._report
        will = self._presence.will
        await first_of(
            stay_connected(self._broker, self._session, report, will=will, mqtt5=True),
            self._watch_link(),
        )

    def _note_link(self, code: str, message: str, level: Level) -> None:
        if level != "info":
            self._trouble = message

    async def _watch_link(self) -> None:
        """Report the failures that the input does not share, and the end of them."""
        said, due = None, 0.0
        while True:
            trouble = self._trouble
            await asyncio.sleep(TROUBLE_S)
            if self._subscribed and not self._subscribed.is_set():
                # Of two connections that a broker's return mends, either may be the later.
                due = time.monotonic() + LONGEST_RETRY_S + 2 * TROUBLE_S
            elif trouble and trouble == self._trouble != said and time.monotonic() > due:
                said = trouble
                self._report("publishing_failed", f"results are not published: {said}", "error")
            elif said and not self._trouble:
                said = None
                self._report("publishing_resumed", "results are published again", "info")

    def _complain(self, code: str, message: str, level: Level) -> None:
        """Report a lasting fault at once, and then seldom: the report itself may meet it."""
        if time.monotonic() >= self._complained.get(code, 0.0):
            self._complained[code] = time.monotonic() + REMIND_EVERY_S
            self._report(code, message, level)

    async def _session(self, client: Client) -> None:
        self._connected, self._online, self._accepted = True, False, False
        self._newest.update(self._standing.items())
        if not client.retains:
            message = (
                "the broker keeps no retained messages, so a subscriber learns a status or an "
                "hourly row only when it is next sent"
            )
            self._complain("retain_unavailable", message, "info")
        try:
            await first_of(self._send(partial(self._publish, client)), self._stand_by(client))
        finally:
            try:
                await self._presence.leave(client)
            finally:
                self._connected = False

    async def _stand_by(self, client: Client) -> None:
        await self._presence.listen(client)
        if self._subscribed:
            await self._subscribed.wait()
        await self._presence.announce(client)
        self._online = True
        self._changed.set()
        await self._presence.defend(client)

    async def _publish(self, client: Client, message: Message) -> bool:
        try:
            await client.publish(message.topic, message.payload, 1, message.retain)
        except ForbiddenError as error:
            self._complain("publishing_refused", str(error), "error")
            return False
        return True
