"""The connection that publishes.

Batches are taken as fast as they come, whether or not there is a broker. Results wait in the
`Outbox`; of a status or a spectrum only the newest matters. Each connection runs the sender beside
the service's `Presence`, which says `online` once the inputs are subscribed. Whatever keeps results
from the broker is reported.
"""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

from stream_adapters.host.tasks import first_of
from stream_adapters.mqtt import home_assistant
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.client import Client, ForbiddenError
from stream_adapters.mqtt.connection import LONGEST_RETRY_S, Report, stay_connected
from stream_adapters.mqtt.outbox import Archive, Outbox, Post
from stream_adapters.mqtt.presence import Presence
from stream_adapters.mqtt.settings import MqttOutput
from stream_adapters.mqtt.shards import EVERYONE, Claim, Roster, Shard
from stream_adapters.results.messages import LATE, StatusFilter, encode
from stream_adapters.results.records import KIND_OF
from stream_engine.events import DayNight, Hourly, Level, Spectrum
from stream_engine.ports import Batch

RETAINED = (Hourly, DayNight)
MARK_EVERY_S = 2.0  # the results that a kill makes us send twice
REPORT_EVERY_S = 60.0
REMIND_EVERY_S = 600.0  # of a fault that lasts
TROUBLE_S = 0.5  # in which the input's connection also fails, if the fault is the broker's own
REFUSED_RETRY_S = 2.0
MAX_NEWS = 200  # notices that belong to no store; the log has them all
LAST_CHANCE_S = 5.0  # at a stop, one more attempt to reach a broker that is away


class Message(NamedTuple):
    topic: str
    payload: str
    retain: bool = False


class MqttSink:
    """Publishes under `PREFIX/SUBJECT/`, and the service's own state under `PREFIX/service/ID`.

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
        self.outbox = Outbox(archive, options.queue_messages)
        self._broker = broker
        self._options = options
        self._id = service_id
        self._zone = ZoneInfo(timezone)
        self._report = report
        self._subscribed = subscribed
        from_broker = (tuple(wanted) or (EVERYONE,)) if subscribed else ()
        roster = None if shard else Roster(service_id, from_broker, tuple(others))
        claim = Claim(service_id, shard or Shard())
        self._presence = Presence(broker.prefix, service_id, self._complain, claim, roster)
        self._topic = self._presence.topic
        self._complained: dict[str, float] = {}
        self._trouble: str | None = None
        """The connection's last failure, until everything that waited has gone out."""
        self._filter = StatusFilter()
        self._news: deque[Message] = deque(maxlen=MAX_NEWS)
        self._standing: dict[str, Message] = {}
        """Retained messages that a restarted broker must be told again."""
        self._newest: dict[object, Message] = {}
        self._farewells: dict[str, Message] = {}
        """Each subject's `offline` status, which must follow its last result."""
        self._changed = asyncio.Event()
        self._connected = self._online = self._closing = self._accepted = False

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        report = self._note_link if self._subscribed else self._report
        will = self._presence.will
        link = asyncio.create_task(
            stay_connected(self._broker, self._session, report, will=will, mqtt5=True)
        )
        try:
            work = self._collect_and_linger(batches, link)
            await first_of(link, work, self._keep_books(), self._watch_link())
        finally:
            await self.outbox.save_progress()

    async def _collect_and_linger(
        self, batches: AsyncIterator[Batch], link: asyncio.Task[None]
    ) -> None:
        await self._collect(batches)
        if self.outbox and not self._connected:
            await asyncio.wait([link], timeout=LAST_CHANCE_S)
        while self._connected:
            await asyncio.wait([link], timeout=LAST_CHANCE_S)

    async def _collect(self, batches: AsyncIterator[Batch]) -> None:
        async for batch in batches:
            for letter in batch.letters:
                post = Post(batch.subject, batch.start, letter)
                if batch.start is None:
                    self._news.append(self._message(post))
                else:
                    self.outbox.add(post)
            if self._options.spectra and not batch.late:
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
        if letter.late:
            return Message(f"{base}/{LATE}/{kind}", payload)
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
            await first_of(self._send(client), self._stand_by(client))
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

    async def _send(self, client: Client) -> None:
        while True:
            self._changed.clear()
            results = [self._message(post) for post in await self.outbox.parcel()]
            news = list(self._news) if self._online else []
            newest, self._newest = self._newest, {}
            farewells = {} if self.outbox else dict(self._farewells)
            if not (messages := [*results, *news, *newest.values(), *farewells.values()]):
                self._trouble = None if self._online else self._trouble
                if self._closing:
                    return
                await self._changed.wait()
                continue
            taken = await asyncio.gather(*(self._publish(client, each) for each in messages))
            self._news = deque((m for m in self._news if m not in news), MAX_NEWS)
            self._farewells = dict(self._farewells.items() - farewells.items())
            self._accepted |= any(taken[: len(results)]) or any(taken[len(results) + len(news) :])
            # While the broker takes nothing, results wait for its rules to be mended. Once it
            # takes some, a forbidden topic must not hold up the others.
            if self._accepted or not results:
                self.outbox.confirm()
            elif self._closing:
                return
            else:
                await asyncio.sleep(REFUSED_RETRY_S)

    async def _publish(self, client: Client, message: Message) -> bool:
        try:
            await client.publish(message.topic, message.payload, 1, message.retain)
        except ForbiddenError as error:
            self._complain("publishing_refused", str(error), "error")
            return False
        return True
