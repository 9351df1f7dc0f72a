"""One copy of each packet, from the two ways by which it may have entered the stream.

The queued copies are complete and in order, so they are the ones taken. After a server has died
the queue may pause for a long time, and the caught copies then stand in. Whatever those lack
follows when the queue resumes, as a backlog. Only the stream's own times are used, so a replay
decides as the first reader did.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

from stream_adapters.nats import bridge
from stream_adapters.nats.streams import QUEUED, TICK, Names, Stored

WAIT_S = 8.0  # for the queued copy; an election and the queue's usual return take less
MAX_REMEMBERED = 200_000  # minutes of a full partition, in 30 MB


class Packet(NamedTuple):
    topic: str
    payload: bytes
    arrived: float


class Copies:
    def __init__(self, names: Names, after: int) -> None:
        self._prefix, self._cut = names.prefix, len(names.inputs) + 1
        self._seq = after
        self._held: OrderedDict[int, tuple[int, Packet]] = OrderedDict()
        """Caught copies that wait for the queued ones, each with its place in the stream."""
        self._stood_in: OrderedDict[int, None] = OrderedDict()
        self._taken: OrderedDict[int, float] = OrderedDict()
        """When each of the last seconds' queued copies came."""
        self._queued_at = -math.inf
        self._is_paused = False

    @property
    def through(self) -> int:
        """The place in the stream up to which every packet has been given out."""
        return next(iter(self._held.values()))[0] - 1 if self._held else self._seq

    def sift(self, message: Stored) -> list[Packet]:
        self._seq, now = message.seq, message.time
        packets = self._overdue(now)
        way, _, rest = message.subject[self._cut :].partition(".")
        if way == TICK:
            return packets
        token, _, channel = rest.partition(".")
        topic = f"{self._prefix}/{bridge.mqtt_level(token)}/in/{bridge.mqtt_level(channel)}"
        packet, key = Packet(topic, message.payload, now), hash((rest, message.payload))
        if way == QUEUED:
            self._held.pop(key, None)
            self._taken[key] = self._queued_at = now
            if key in self._stood_in:
                del self._stood_in[key]
            else:
                packets.append(packet)
            self._is_paused = False
        elif message.headers.get(bridge.QOS, "0") == "0":
            packets.append(packet)
        elif self._is_paused:
            packets.append(self._stand_in(key, packet))
        elif key not in self._taken:
            self._held.setdefault(key, (message.seq, packet))
        return packets

    def _overdue(self, now: float) -> list[Packet]:
        held, taken, packets = self._held, self._taken, []
        while taken and now - next(iter(taken.values())) > WAIT_S:
            taken.popitem(last=False)
        while held and (self._is_paused or now - next(iter(held.values()))[1].arrived > WAIT_S):
            key, (_, packet) = held.popitem(last=False)
            self._is_paused |= self._queued_at < packet.arrived
            packets.append(self._stand_in(key, packet))
        return packets

    def _stand_in(self, key: int, packet: Packet) -> Packet:
        self._stood_in[key] = None
        if len(self._stood_in) > MAX_REMEMBERED:
            self._stood_in.popitem(last=False)
        return packet
