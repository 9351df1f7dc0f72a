"""What a watcher tells the service, by the subject's input topics."""

import asyncio

from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.connection import Client, Report, stay_connected
from stream_adapters.mqtt.payloads import encode_mark
from stream_adapters.mqtt.topics import MARK, NEW_PERSON, input_topic
from stream_engine.errors import InputError

TELL_S = 15.0


class RemoteOperator:
    """Each message has a connection of its own, by MQTT 5 if possible, which tells of a refusal."""

    def __init__(self, broker: BrokerSettings, report: Report) -> None:
        self.errands: set[asyncio.Task[None]] = set()
        self._broker, self._report = broker, report
        self._turn = asyncio.Lock()

    def new_person(self, subject: str) -> None:
        self._send(subject, NEW_PERSON, b"{}")

    def mark(self, subject: str, label: str, t: float | None) -> None:
        self._send(subject, MARK, encode_mark(label, t))

    def _send(self, subject: str, kind: str, payload: bytes) -> None:
        async def publish(client: Client) -> None:
            await client.publish(input_topic(self._broker.prefix, subject, kind), payload, 1)

        async def deliver() -> None:
            try:
                async with asyncio.timeout(TELL_S), self._turn:
                    await stay_connected(self._broker, publish, patient=False, mqtt5=True)
            except (InputError, TimeoutError) as error:
                cause = str(error) or "the broker did not answer"
                self._report("remote", f"{kind} for {subject} was not sent: {cause}", "error")

        self.errands.add(errand := asyncio.create_task(deliver()))
        errand.add_done_callback(self.errands.discard)
