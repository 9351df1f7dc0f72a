"""Playing a recording as a device would, with exact stamps at any speed."""

import asyncio
import json
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stream_adapters.files import Recording
from stream_adapters.files.marks import marks_of, within
from stream_adapters.lsl import liblsl
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.connection import Client, stay_connected
from stream_adapters.mqtt.payloads import encode_binary, encode_json, encode_mark
from stream_adapters.mqtt.topics import MARK, input_topic
from stream_engine.events import Channel, Chunk, Mark
from stream_engine.settings import ConditionSettings
from stream_engine.signals.stage import CHANNEL_NAMES, TICKS_A_PERIOD

PACKET_S = 0.5
LONGEST_PACKET_S = 5.0
PACKETS_PER_S = 200  # of one channel; a faster replay makes its packets longer instead
READ_S = 60.0
IN_FLIGHT = 20  # what a broker takes at once by default
LSL_SAMPLES_PER_S = 200_000  # LSL drops what its reader is too slow for, and cannot tell us
LSL_BUFFER_SAMPLES = 2_000_000
OTHER_CONSUMERS_S = 5.0
LINGER_S = 3.0  # closing an outlet discards what its reader has not yet taken
POLL_S = 0.05

Say = Callable[[str], None]


def _as_intervals(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """The chunks, with a train of beats as a strap sends it: one interval in ms a chunk."""
    beat_t, end_t = math.nan, -math.inf
    for chunk in chunks:
        if chunk.channel != "rr":
            yield chunk
            continue
        if chunk.t > end_t + 0.5 / chunk.fs:
            beat_t = math.nan
        for k in np.flatnonzero(chunk.samples).tolist():
            t = chunk.t + float(k + (chunk.samples[k] - 1) / TICKS_A_PERIOD) / chunk.fs
            if (rr_s := t - beat_t) > 0:
                yield Chunk("rr", beat_t, 1 / rr_s, np.array([round(1000 * rr_s, 2)]))
            beat_t = t
        end_t = chunk.t_end


def _named(role: Channel, fs: float) -> str:
    return CHANNEL_NAMES[role] + f" at {fs:g} Hz" * (role != "rr")


def packets(recording: Recording, speed: float) -> Iterator[Chunk]:
    """The recording in short chunks, the channels taking turns, timed from its part's start."""
    packet_s = min(max(PACKET_S, speed / PACKETS_PER_S), LONGEST_PACKET_S)
    waiting: list[Chunk] = []
    for chunk in recording.chunks(READ_S):
        chunk = replace(chunk, t=chunk.t - recording.part.begin)
        # Chunks come in order of their starts, so what ends before this one can be sent.
        waiting.sort(key=lambda packet: packet.t_end)
        yield from (packet for packet in waiting if packet.t_end <= chunk.t)
        waiting = [packet for packet in waiting if packet.t_end > chunk.t]
        size = max(round(packet_s * chunk.fs), 1)
        waiting += [
            Chunk(chunk.channel, chunk.t + k / chunk.fs, chunk.fs, chunk.samples[k : k + size])
            for k in range(0, len(chunk.samples), size)
        ]
    yield from sorted(waiting, key=lambda packet: packet.t_end)


def _marks(recording: Recording) -> list[Mark]:
    marks = within(marks_of(recording, None, "UTC"), recording.part, ConditionSettings())
    return [replace(mark, t=mark.t - recording.part.begin) for mark in marks]


def _programme(
    recording: Recording, marks: Iterable[Mark], speed: float
) -> Iterator[tuple[float, Chunk | Mark]]:
    """What to send, and how many seconds after the start. A mark goes ahead of its samples."""
    waiting = deque(marks)
    for packet in _as_intervals(packets(recording, speed)):
        while waiting and waiting[0].t < packet.t_end:
            yield packet.t_end / speed, waiting.popleft()
        yield packet.t_end / speed, packet


async def play_to_mqtt(
    recording: Recording,
    broker: BrokerSettings,
    subject: str,
    *,
    speed: float,
    start: float | None,
    binary: bool,
    say: Say,
) -> None:
    """Publish at QoS 1. After a lost connection, whatever was not acknowledged is sent again."""
    encode = encode_binary if binary else encode_json
    topics = {role: input_topic(broker.prefix, subject, role) for role in recording.channels}
    first_t = round(time.time(), 3) if start is None else start + recording.part.begin
    began, remaining = time.monotonic(), _programme(recording, _marks(recording), speed)
    unconfirmed: deque[tuple[float, Chunk | Mark]] = deque()

    def wait_s(entry: tuple[float, Chunk | Mark]) -> float:
        return began + entry[0] - time.monotonic()

    async def send(client: Client, packet: Chunk | Mark) -> None:
        packet = replace(packet, t=first_t + packet.t)
        if isinstance(packet, Mark):
            payload = encode_mark(packet.label, packet.t, packet.duration_s)
        elif packet.channel == "rr":
            payload = json.dumps({"t": packet.t, "rr_ms": packet.samples.tolist()}).encode()
        else:
            payload = encode(packet)
        level = MARK if isinstance(packet, Mark) else packet.channel
        await client.publish(input_topic(broker.prefix, subject, level), payload, 1)

    async def session(client: Client) -> None:
        while True:
            for entry in remaining if len(unconfirmed) < IN_FLIGHT else ():
                unconfirmed.append(entry)
                if len(unconfirmed) == IN_FLIGHT:
                    break
            if not unconfirmed:
                return
            await asyncio.sleep(wait_s(unconfirmed[0]))
            due = [unconfirmed[0], *(p for p in list(unconfirmed)[1:] if wait_s(p) <= 0)]
            await asyncio.gather(*(send(client, packet) for _, packet in due))
            for _ in due:
                unconfirmed.popleft()

    for role, topic in topics.items():
        say(f"{_named(role, recording.channels[role].fs)}: topic {topic}")
    await stay_connected(
        broker, session, lambda code, text, level: say(text), patient=False, mqtt5=True
    )


def play_to_lsl(recording: Recording, subject: str, *, speed: float, say: Say) -> None:
    """Send each signal as the stream SUBJECT-ROLE, from the moment that somebody listens."""
    pylsl, marks = liblsl.load(), _marks(recording)
    outlets: dict[str, Any] = {}
    for role, signal in recording.channels.items():
        name = f"{subject}-{role}"
        kind, fs = ("RR", 0.0) if role == "rr" else (CHANNEL_NAMES[role], signal.fs)
        info = pylsl.StreamInfo(name, kind, 1, fs, "double64", f"replay-{name}")
        channel = info.desc().append_child("channels").append_child("channel")
        channel.append_child_value("label", signal.label).append_child_value(
            "unit", signal.unit if fs else "ms"
        )
        buffer_s = min(recording.duration_s + 1, LSL_BUFFER_SAMPLES / signal.fs)
        outlets[role] = pylsl.StreamOutlet(info, max_buffered=int(buffer_s))
        say(f"{_named(role, fs)}: LSL stream {name}")
    if marks:
        name = f"{subject}-markers"
        info = pylsl.StreamInfo(name, "Markers", 2, 0.0, "string", f"replay-{name}")
        channels = info.desc().append_child("channels")
        for label in ("label", "duration"):
            channels.append_child("channel").append_child_value("label", label)
        outlets["markers"] = pylsl.StreamOutlet(info)
        say(f"{len(marks)} marks: LSL stream {name}")
    flags = " ".join(f'--lsl-{role} "{subject}-{role}"' for role in outlets if role != "pressure")
    say(f"Waiting for a reader, such as: cardioresp run {flags}")

    def listened() -> list[bool]:
        return [outlet.have_consumers() for outlet in outlets.values()]

    _wait_until(lambda: any(listened()), float("inf"))
    _wait_until(lambda: all(listened()), OTHER_CONSUMERS_S)
    say("Playing")
    speed = min(speed, LSL_SAMPLES_PER_S / sum(s.fs for s in recording.channels.values()))
    began = pylsl.local_clock()
    for due_s, packet in _programme(recording, marks, speed):
        time.sleep(max(began + due_s - pylsl.local_clock(), 0.0))
        if isinstance(packet, Mark):
            texts = [packet.label, str(packet.duration_s or "")]
            outlets["markers"].push_sample(texts, began + packet.t)
            continue
        stamps = began + packet.t + np.arange(len(packet.samples)) / packet.fs
        if packet.channel == "rr":  # an interval is stamped at the beat that ends it
            stamps += 1 / packet.fs
        outlets[packet.channel].push_chunk(packet.samples[:, None], stamps.tolist())
    _wait_until(lambda: not any(listened()), LINGER_S)


def _wait_until(condition: Callable[[], bool], longest_s: float) -> None:
    deadline = time.monotonic() + longest_s
    while not condition() and time.monotonic() < deadline:
        time.sleep(POLL_S)
