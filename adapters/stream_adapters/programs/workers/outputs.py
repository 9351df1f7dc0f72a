"""The sinks that a worker has in place of a single process's publisher and display."""

from collections.abc import AsyncIterator
from dataclasses import replace
from functools import partial

from stream_adapters.config import Config
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.client import Client, ForbiddenError
from stream_adapters.mqtt.connection import Report, stay_connected
from stream_adapters.mqtt.outbox import Archive
from stream_adapters.mqtt.publisher import Message, Publisher
from stream_adapters.programs.workers.link import Sender
from stream_adapters.programs.workers.messages import Assignment
from stream_adapters.results.messages import StatusFilter
from stream_engine.events import Hourly, Notice, Rolling
from stream_engine.ports import Batch

LOGGED = (Rolling, Hourly, Notice)
BATCHES_AHEAD = 64  # of the parent; more wait in the sink's own bounded queue
MOST_REPEATED = 10_000  # results of one subject, which is far more than a turn makes


class SharePublisher(Publisher):
    """Publishes the subjects' topics in the service's name. Its own topics are the parent's."""

    def __init__(
        self, config: Config, broker: BrokerSettings, name: str, report: Report, archive: Archive
    ) -> None:
        super().__init__(
            broker.prefix,
            config.mqtt_out,
            service_id=name,
            timezone=config.analysis.timezone,
            report=report,
            archive=archive,
        )
        self._broker = broker
        self._online, self._was_refused = True, False

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        await super().run(batch async for batch in batches if batch.subject)

    async def _link(self) -> None:
        await stay_connected(self._broker, self._session, self._report, mqtt5=True)

    async def _session(self, client: Client) -> None:
        self._connected, self._accepted, self._was_refused = True, False, False
        self._newest.update(self._standing.items())
        try:
            await self._send(partial(self._publish, client))
        finally:
            self._connected = False

    async def _publish(self, client: Client, message: Message) -> bool:
        try:
            await client.publish(message.topic, message.payload, 1, message.retain)
        except ForbiddenError as error:
            if not self._was_refused:
                self._was_refused = True
                self._report("publishing_refused", str(error), "error")
            return False
        return True


class ToParent:
    """Passes on as much of each batch as the parent's display and JSON Lines need."""

    def __init__(self, sender: Sender, assignment: Assignment) -> None:
        self._sender, self._assignment = sender, assignment
        self._statuses = StatusFilter()

    def catch_up(self, archive: Archive) -> None:
        """Pass on the results that an earlier life stored, and died before it could."""
        if (passed_on := self._assignment.passed_on) is not None:
            for subject in archive.owing():
                after = passed_on.get(subject, 0)
                for _, start, letter in archive.undelivered(subject, after, MOST_REPEATED):
                    self._sender.send(Batch(subject, start, letters=[letter], late=letter.late))

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        async for batch in batches:
            if needed := self._needed(batch):
                self._sender.send(needed)
            if self._sender.waiting > BATCHES_AHEAD:
                await self._sender.drain()

    def _needed(self, batch: Batch) -> Batch | None:
        if self._assignment.is_watched:
            return replace(batch, chunks=()) if batch.late else batch
        events = [event for event in batch.events if isinstance(event, LOGGED)]
        if self._assignment.config.jsonl:
            return replace(batch, events=events, chunks=())
        if self._statuses.passes(batch) or events:
            return replace(batch, events=events, chunks=(), letters=())
        return None
