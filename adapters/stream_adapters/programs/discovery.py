"""What is in reach: LSL streams and MQTT subjects, with a guess of which signal each carries."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from stream_adapters.files.labels import resp_kind_of
from stream_adapters.host.text import is_subject
from stream_adapters.lsl import liblsl
from stream_adapters.lsl.stream import LslStream, wanted_channel
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.connection import Client, stay_connected
from stream_adapters.mqtt.payloads import MalformedError, decode
from stream_adapters.mqtt.topics import Topics
from stream_engine.clock import rate_problem
from stream_engine.errors import InputError
from stream_engine.events import INPUTS, Channel
from stream_engine.settings import RespKind

__all__ = [
    "LslStream",
    "MqttStream",
    "guess",
    "lsl_streams",
    "marker_stream",
    "mqtt_streams",
    "resp_kind",
]

DESCRIBE_S = 3.0
MAX_MQTT_STREAMS = 10_000


@dataclass(frozen=True, order=True)
class MqttStream:
    subject: str
    channel: Channel
    fs: float
    """The declared rate, or 0 for intervals and if the packets cannot be read."""
    problem: str = ""

    @property
    def form(self) -> str:
        return "intervals" if self.channel == "rr" else f"{self.fs:g} Hz"


def lsl_streams(wait_s: float = 1.5, selector: str | None = None) -> list[LslStream]:
    """All that answer within the wait, or those that a NAME[:CHANNEL] speaks of."""
    pylsl = liblsl.load()

    def describe(info: Any) -> LslStream:
        with suppress(pylsl.util.LostError, pylsl.util.TimeoutError):
            info = pylsl.StreamInlet(info, max_buflen=1, recover=False).info(DESCRIBE_S)
        return LslStream.of(info)

    with ThreadPoolExecutor(16) as pool:
        found = pylsl.resolve_streams(wait_s)
        if selector is not None:
            found = [
                i for i in found if wanted_channel(selector, i.name(), i.source_id()) is not None
            ]
        streams = pool.map(describe, found)
        return sorted(streams, key=lambda stream: (stream.name, stream.source_id))


def guess(streams: Sequence[LslStream]) -> dict[Channel, str]:
    """NAME[:CHANNEL] for each signal that exactly one stream seems to carry.

    Intervals are taken only for want of an ECG.
    """
    chosen: dict[Channel, str] = {}
    for role in INPUTS:
        found = [
            (stream, indices[0])
            for stream in streams
            if (indices := [k for k in range(len(stream.labels)) if stream.role_of(k) == role])
        ]
        if len(found) == 1 and not (role == "rr" and "ecg" in chosen):
            stream, index = found[0]
            label = stream.labels[index]
            channel = label if label and stream.labels.count(label) == 1 else index
            chosen[role] = stream.name if len(stream.labels) == 1 else f"{stream.name}:{channel}"
    return chosen


def marker_stream(streams: Sequence[LslStream]) -> str | None:
    """The name of the one stream of marks, if there is just one."""
    names = [stream.name for stream in streams if stream.has_marks]
    return names[0] if len(names) == 1 else None


def resp_kind(streams: Sequence[LslStream], selector: str) -> RespKind | None:
    """The sensor that the chosen channel plainly is, by its stream or else by its name."""
    for stream in streams:
        if (wanted := wanted_channel(selector, stream.name, stream.source_id)) is not None:
            with suppress(InputError):
                return stream.resp_kind(stream.column("resp", wanted))
    return resp_kind_of(selector.rpartition(":")[2])


async def mqtt_streams(broker: BrokerSettings, wait_s: float = 3.0) -> list[MqttStream]:
    """The signals that send a packet on the usual input topics within the wait."""
    topics = Topics(broker.prefix)
    found: dict[str, MqttStream] = {}

    async def listen(client: Client) -> None:
        await client.subscribe(topics.filters())
        async for message in client.inbound():
            if message.retain or message.topic in found or len(found) >= MAX_MQTT_STREAMS:
                continue
            for route in topics.routes(message.topic):
                if route.channel and route.subject and is_subject(route.subject):
                    try:
                        fs = decode(message.payload, route.layout)[0].fs
                        problem = (rate_problem(route.channel, fs) or "") if fs else ""
                    except MalformedError as error:
                        fs, problem = 0.0, f"unreadable packet: {error}"
                    found[message.topic] = MqttStream(route.subject, route.channel, fs, problem)

    async def listen_briefly(client: Client) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                await listen(client)

    await stay_connected(broker, listen_briefly, patient=False)
    return sorted(found.values())
