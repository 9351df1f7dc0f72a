"""The messages of the MQTT topics as JSON Lines on standard output; `schema` names each kind."""

import sys
from collections.abc import AsyncIterator
from zoneinfo import ZoneInfo

from stream_adapters.host.pipe import write_in_background
from stream_adapters.results.messages import StatusFilter, encode, wrap_late
from stream_engine.ports import Batch


class JsonLinesSink:
    """Returns, and so stops the service, when the reader closes the pipe."""

    def __init__(self, *, service_id: str, timezone: str) -> None:
        self._id = service_id
        self._zone = ZoneInfo(timezone)
        self._filter = StatusFilter()

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        async for batch in batches:
            subject, start = batch.subject, batch.start
            lines = [
                encode(subject, letter.event, start, self._zone, id=letter.id)
                for letter in batch.letters
            ]
            if batch.late:
                lines = [wrap_late(subject, line) for line in lines]
            if batch.status and self._filter.passes(batch):
                lines.append(encode(subject, batch.status, start, self._zone, service=self._id))
            if lines:
                try:
                    await write_in_background(sys.stdout, "\n".join(lines) + "\n")
                except BrokenPipeError:
                    return
