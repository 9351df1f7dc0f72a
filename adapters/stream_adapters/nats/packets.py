"""The two ways by which a device's packet enters the stream, and which of them counts.

Every packet is caught as it is published, unless the stream is between two leaders just then. One
at QoS 1 or 2 is also taken from the queue in which the server keeps it before acknowledging it.
That loses none and keeps their order, so the caught copy counts only at QoS 0.
"""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from stream_adapters.nats import bridge
from stream_adapters.nats.link import Link, RefusalError, UnavailableError
from stream_adapters.nats.streams import CAUGHT, QUEUED, Names, Stored

LOOK_S = 0.5
JOINING_S = 1.0  # a new leader is taking from the queue well within this, if it was answered
SILENT_S = 10.0  # the queue gives a sign each second, but for an election, which is shorter


class Packet(NamedTuple):
    topic: str
    payload: bytes
    arrived: float


def packet_in(message: Stored, names: Names) -> Packet | None:
    """None for a tick, and for a copy that does not count."""
    way, *levels = message.subject.removeprefix(f"{names.inputs}.").split(".")
    if way != (CAUGHT if message.headers.get(bridge.QOS, "0") == "0" else QUEUED):
        return None
    subject, channel = map(bridge.mqtt_level, levels)
    return Packet(f"{names.prefix}/{subject}/in/{channel}", message.payload, message.time)


async def keep_queue_flowing(link: Link, names: Names) -> None:
    """Have the stream change its leader whenever that gets nothing from the queue.

    A new leader asks for the queue once, and if the other elections are not over by then, it waits
    half a minute for the answer. The next leader asks at once.
    """
    patience_s = JOINING_S
    while True:
        await asyncio.sleep(LOOK_S)
        with suppress(UnavailableError, RefusalError):
            info = await link.call(f"STREAM.INFO.{names.packets}")
            if (stuck_s := _stuck_s(info)) is None:
                patience_s = JOINING_S
            elif stuck_s > patience_s:
                await link.call(f"STREAM.LEADER.STEPDOWN.{names.packets}")
                patience_s += LOOK_S  # or a slow server would never get to finish


def _stuck_s(info: Mapping[str, Any]) -> float | None:
    """How long the stream has had its leader, if that does not hear from the queue."""
    since = info.get("cluster", {}).get("leader_since")
    if not since or all(0 <= each["active"] < SILENT_S * 1e9 for each in info.get("sources", ())):
        return None
    return (datetime.fromisoformat(info["ts"]) - datetime.fromisoformat(since)).total_seconds()
