"""The connection that publishes.

Batches are taken as fast as they come, whether or not there is a broker. Results wait in the
`Outbox`; of a status or a spectrum only the newest matters. Each connection runs three things: the
sender, the announcement of `online` once the inputs are subscribed, and a listener that defends
that announcement and this process's shard.
"""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import NamedTuple
from zoneinfo import ZoneInfo

from stream_adapters.mqtt import home_assistant
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.client import GOODBYE_S, Client, MqttError, Will
from stream_adapters.mqtt.connection import stay_connected, subscribe
from stream_adapters.mqtt.outbox import Archive, Outbox, Post
from stream_adapters.mqtt.settings import MqttOutput
from stream_adapters.mqtt.shards import Claim, Shard
from stream_adapters.results.messages import StatusFilter, encode
from stream_adapters.results.records import KIND_OF
from stream_engine.errors import InputError
from stream_engine.events import DayNight, Hourly, Level, Spectrum
from stream_engine.ports import Batch

RETAINED = (Hourly, DayNight)
MARK_EVERY_S = 2.0  # the results that a kill makes us send twice
REPORT_EVERY_S = 60.0
MAX_NEWS = 200  # notices that belong to no store; the log has them all
LAST_CHANCE_S = 5.0  # at a stop, one more attempt to reach a broker that is away


class Message(NamedTuple):
    topic: str
    payload: str
    retain: bool = False


class MqttSink:
    """Publishes under `PREFIX/SUBJECT/`, and the service's own state under `PREFIX/service/ID`.

    `subscribed` is the input's event, where the same broker brings the signals. That input then
    reports on the connection, and the sink stays silent about it.
    """

    def __init__(
        self,
        broker: BrokerSettings,
        options: MqttOutput,
        *,
        service_id: str,
        timezone: str,
        report: Callable[[str, str, Level], None],
        archive: Archive | None = None,
        subscribed: asyncio.Event | None = None,
        shard: Shard | None = None,
    ) -> None:
        self.outbox = Outbox(archive, options.queue_messages)
        self._broker = broker
        self._options = options
        self._id = service_id
        self._topic = f"{broker.prefix}/service/{service_id}"
        self._zone = ZoneInfo(timezone)
        self._report = report
        self._subscribed = subscribed
        self._sharded = shard is not None
        self._claim = Claim(service_id, shard or Shard())
        self._filter = StatusFilter()
        self._news: deque[Message] = deque(maxlen=MAX_NEWS)
        self._standing: dict[str, Message] = {}
        """Retained messages that a restarted broker must be told again."""
        self._newest: dict[object, Message] = {}
        self._farewells: dict[str, Message] = {}
        """Each subject's `offline` status, which must follow its last result."""
        self._changed = asyncio.Event()
        self._connected = self._online = self._closing = False

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        link = asyncio.create_task(
            stay_connected(
                self._broker,
                self._session,
                (lambda *_: None) if self._subscribed else self._report,
                will=Will(self._topic, "offline"),
                mqtt5=False,
            )
        )
        collector = asyncio.create_task(self._collect(batches))
        tasks = (link, collector, asyncio.create_task(self._keep_books()))
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if self.outbox and not self._connected:
                await asyncio.wait([link], timeout=LAST_CHANCE_S)
            while self._connected and collector.done():
                await asyncio.wait([link], timeout=LAST_CHANCE_S)
            for task in tasks:
                if task.done():
                    task.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self.outbox.save_progress()

    async def _collect(self, batches: AsyncIterator[Batch]) -> None:
        async for batch in batches:
            for letter in batch.letters:
                post = Post(batch.subject, batch.start, letter)
                if batch.start is None:
                    self._news.append(self._message(post))
                else:
                    self.outbox.add(post)
            if self._options.spectra:
                self._add_spectra(batch)
            if self._filter.passes(batch):
                self._add_status(batch)
            if batch.letters or self._newest or self._farewells:
                self._changed.set()
        self._closing = True
        self._changed.set()

    def _add_spectra(self, batch: Batch) -> None:
        newest = {event.source: event for event in batch.events if isinstance(event, Spectrum)}
        for source, spectrum in newest.items():
            topic = f"{self._broker.prefix}/{batch.subject}/spectrum"
            payload = encode(batch.subject, spectrum, batch.start, self._zone)
            self._newest[topic, source] = Message(topic, payload)

    def _add_status(self, batch: Batch) -> None:
        assert batch.status is not None
        topic = f"{self._broker.prefix}/{batch.subject}/status"
        payload = encode(batch.subject, batch.status, batch.start, self._zone, service=self._id)
        status = Message(topic, payload, retain=True)
        if self._options.home_assistant and batch.start is not None:
            for where, config in home_assistant.discovery(
                self._options.home_assistant_prefix, self._broker.prefix, batch.subject, self._topic
            ):
                if where not in self._standing:
                    self._standing[where] = self._newest[where] = Message(where, config, True)
        if batch.status.state == "offline":
            self._standing.pop(topic, None)
            self._newest.pop(topic, None)
            self._farewells[topic] = status
        else:
            self._farewells.pop(topic, None)
            self._newest[topic] = status
            if batch.start is not None:
                self._standing[topic] = status

    def _message(self, post: Post) -> Message:
        subject, start, letter = post
        kind = KIND_OF[type(letter.event)].topic
        base = f"{self._broker.prefix}/{subject}" if subject else self._topic
        payload = encode(subject, letter.event, start, self._zone, id=letter.id)
        return Message(f"{base}/{kind}", payload, isinstance(letter.event, RETAINED))

    async def _keep_books(self) -> None:
        reported, reported_at = 0, -REPORT_EVERY_S
        while True:
            await asyncio.sleep(MARK_EVERY_S)
            await self.outbox.save_progress()
            while self.outbox.unreadable:
                subject, cause = self.outbox.unreadable.popitem()
                message = f"earlier results of {subject} are not delivered: {cause}"
                self._report("results_dropped", message, "error")
            if self.outbox.dropped > reported and time.monotonic() - reported_at > REPORT_EVERY_S:
                reported, reported_at = self.outbox.dropped, time.monotonic()
                message = f"{reported} results were dropped while waiting for the broker"
                self._report("results_dropped", f"{message}: with --out they are kept", "error")

    async def _session(self, client: Client) -> None:
        self._connected, self._online = True, False
        self._newest.update(self._standing.items())
        tasks = [asyncio.create_task(job(client)) for job in (self._send, self._stand_by)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for task in tasks:
                task.cancel()
            try:
                await asyncio.gather(*tasks, return_exceptions=True)
                # A clean disconnection does not fire the last will.
                with suppress(MqttError, TimeoutError):
                    async with asyncio.timeout(GOODBYE_S):
                        await client.publish(self._topic, "offline", 1, True)
            finally:
                self._connected = False

    async def _send(self, client: Client) -> None:
        while True:
            self._changed.clear()
            results = [self._message(post) for post in await self.outbox.parcel()]
            news = list(self._news) if self._online else []
            newest, self._newest = self._newest, {}
            farewells = {} if self.outbox else dict(self._farewells)
            if messages := [*results, *news, *newest.values(), *farewells.values()]:
                await asyncio.gather(
                    *(client.publish(t, p, 1, retain) for t, p, retain in messages)
                )
                self.outbox.confirm()
                self._news = deque((m for m in self._news if m not in news), MAX_NEWS)
                self._farewells = dict(self._farewells.items() - farewells.items())
            elif self._closing:
                return
            else:
                await self._changed.wait()

    async def _stand_by(self, client: Client) -> None:
        services, claim_topic = f"{self._broker.prefix}/service", f"{self._topic}/claim"
        try:
            await subscribe(client, [f"{services}/+", f"{services}/+/claim"])
        except InputError:
            if self._sharded:
                raise
        if self._subscribed:
            await self._subscribed.wait()
        await client.publish(self._topic, "online", 1, True)
        self._online = True
        self._changed.set()
        async for heard in client.inbound():
            if heard.retain:
                continue
            if heard.topic == self._topic and heard.payload == b"offline":
                # The will of an earlier connection, which the broker has only now given up.
                await client.publish(self._topic, "online", 1, True)
            elif (self._sharded and heard.payload == b"online") or self._claim.must_answer(
                heard.payload
            ):
                await client.publish(claim_topic, self._claim.payload(), 1)
