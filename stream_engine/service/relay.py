"""From packets to the service's inbox: each subject's streams timed, and their arrival noted."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from stream_engine.arrays import Floats
from stream_engine.clock import MAX_STAMP_S, SKIPPED, Output, Packet, Stamped
from stream_engine.clock.lane import FAR_APART_S
from stream_engine.clock.settings import ClockSettings
from stream_engine.clock.strands import Strands
from stream_engine.clock.timebase import UNIX, time_base
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk
from stream_engine.intervals import IntervalTrain
from stream_engine.ports import Inbox
from stream_engine.signals.stage import CHANNEL_NAMES

TICK_S = 0.25
LEADS_REMEMBERED = 5  # their median passes over a packet that came out of order
ALONE_S = 4.0  # a stream that has sent this much since any other did is not beside them
CLOCK_SET_S = 0.1  # the receiver's own clock has been set if it moves by more
TRAIN_REACH_S = 10.0  # intervals from further behind a train's newest beat are a backlog
_NOTHING = np.empty(0)


@dataclass(slots=True)
class _Stream:
    """What one channel has lately sent."""

    first: float
    end: float = math.nan
    packet_s: float = 0.0
    arrival: float = 0.0
    alone_s: float = 0.0
    """Signal that it has sent since any other channel did."""
    leads: deque[float] = field(default_factory=lambda: deque(maxlen=LEADS_REMEMBERED))


class _Subject:
    def __init__(self) -> None:
        self.strands: dict[Channel, Strands] = {}
        self.streams: dict[Channel, _Stream] = {}
        self.trains: deque[IntervalTrain] = deque(maxlen=2)
        self.stamp_error_s = 0.0
        self.said: set[tuple[Channel, str]] = set()
        self._last: _Stream | None = None

    def lead_s(self, channel: Channel, packet: Packet) -> float:
        """Note a packet, and give how far its stream is ahead of the one that came before it."""
        stream, other = self.streams.get(channel), self._last
        if stream is None or not packet.fs:
            return math.nan
        stream.end, stream.packet_s = packet.end(1 / packet.fs), len(packet.samples) / packet.fs
        stream.alone_s, self._last = stream.alone_s + stream.packet_s, stream
        if other is not None and other is not stream:
            stream.alone_s = 0.0
            stream.leads.append(stream.end - other.end - min(stream.packet_s, other.packet_s) / 2)
        if stream.alone_s > ALONE_S:
            stream.leads.clear()
        return sorted(stream.leads)[len(stream.leads) // 2] if stream.leads else math.nan


class Relay:
    """Push to it, which never waits, and then await `deliver`, which may.

    Arrivals are on the monotonic clock.
    """

    def __init__(self, inbox: Inbox, settings: ClockSettings) -> None:
        self._inbox, self._settings = inbox, settings
        self._subjects: dict[str, _Subject] = {}
        self._ready: deque[tuple[str, Chunk | float]] = deque()
        """Chunks, and the Unix times at which a new person came."""
        self._restless: dict[tuple[str, Channel], Strands] = {}
        """The streams in which something may wait. In a healthy ward there are none."""
        self._delivering = asyncio.Lock()
        self._epoch = time.time() - time.monotonic()

    @property
    def held_since(self) -> float:
        """Everything that arrived before this has been handed to the inbox."""
        if self._ready or self._delivering.locked():
            return -math.inf
        return min((each.held_since for each in self._restless.values()), default=math.inf)

    def unix_time(self, arrival: float) -> float:
        return self._epoch + arrival

    def push(self, subject: str, channel: Channel, packet: Packet) -> None:
        packet.t -= self._settings.delay_s(channel)
        if self._is_usable(subject, channel, packet.t, packet.arrival):
            strands = self._strands(subject, channel)
            self._collect(subject, channel, strands.push(packet))
            self._watch(subject, channel, strands)

    def push_stamped(
        self, subject: str, channel: Channel, stamps: Floats, samples: Floats, arrival: float
    ) -> None:
        stamps = stamps - self._settings.delay_s(channel)
        if self._is_usable(subject, channel, float(stamps[0]), arrival):
            strands = self._strands(subject, channel)
            self._collect(subject, channel, strands.push_stamped(stamps, samples, arrival))
            self._watch(subject, channel, strands)

    def push_intervals(
        self,
        subject: str,
        t: float | None,
        rr_ms: ArrayLike,
        arrival: float,
        stamp_error_s: float = 0.0,
        arrived: float | None = None,
    ) -> None:
        """Take beat intervals, the first of which opens at `t`, or else at the last beat."""
        known = self._subject(subject)
        trains = known.trains
        if stamp_error_s != known.stamp_error_s:
            known.stamp_error_s = stamp_error_s
            trains.clear()
        if t is not None:
            t -= self._settings.delay_s("ecg")
            if not self._is_usable(subject, "rr", t, arrival):
                return
        begun = [train for train in trains if t is None or t > train.t - TRAIN_REACH_S]
        train = max(begun, key=lambda train: train.t, default=None) or IntervalTrain(stamp_error_s)
        try:
            chunks = train.push(t, rr_ms)
        except InputError as error:
            self._inbox.reject(subject, str(error))
            return
        if train in trains:
            trains.remove(train)
        trains.append(train)
        arrived = arrived or self.unix_time(arrival)
        self._ready += (
            (subject, Stamped(c.channel, c.t, c.fs, c.samples, c.uncertainty_s, arrived))
            for c in chunks
        )

    def declare(self, subject: str, channel: Channel, fs: float) -> None:
        """Begin a stream of this declared rate for `push_stamped`."""
        self._collect(subject, channel, self._strands(subject, channel).redeclare(fs))

    def new_person(self, subject: str, arrived: float) -> None:
        """Tell the inbox so, after all that came before this Unix time."""
        if subject in self._subjects:
            self._finish_streams(subject)
            del self._subjects[subject]
        self._ready.append((subject, arrived))

    def tick(self, now: float) -> None:
        """Release what has waited long enough. Call it only when no input is waiting."""
        if abs((epoch := time.time() - time.monotonic()) - self._epoch) > CLOCK_SET_S:
            self._epoch = epoch
        for (name, channel), strands in self._restless.items():
            self._collect(name, channel, strands.tick(now))
        self._restless = {key: each for key, each in self._restless.items() if not each.is_at_rest}

    def keep_only(self, is_wanted: Callable[[str], bool]) -> None:
        self._subjects = {name: each for name, each in self._subjects.items() if is_wanted(name)}
        self._restless = {key: each for key, each in self._restless.items() if is_wanted(key[0])}

    def mismatch(self, subject: str, channel: Channel, message: str) -> None:
        """Report a problem of the time base, once."""
        said = self._subject(subject).said
        if (channel, message) not in said:
            said.add((channel, message))
            self._inbox.notify(subject, "time_base_mismatch", message, "warning", channel)

    async def deliver(self) -> None:
        async with self._delivering:
            while self._ready:
                subject, item = self._ready.popleft()
                if isinstance(item, Chunk):
                    await self._inbox.put(subject, item, wait=True)
                else:
                    self._inbox.new_person(subject, item)

    async def finish(self) -> None:
        for name in self._subjects:
            self._finish_streams(name)
        await self.deliver()

    def _subject(self, name: str) -> _Subject:
        return self._subjects.get(name) or self._subjects.setdefault(name, _Subject())

    def _strands(self, name: str, channel: Channel) -> Strands:
        subject = self._subject(name)
        if channel not in subject.strands:
            witness = partial(self._witness, subject, channel)
            subject.strands[channel] = Strands(
                channel, reorder_s=self._settings.reorder_s, witness=witness
            )
        return subject.strands[channel]

    def _witness(self, subject: _Subject, channel: Channel, packet: Packet) -> None:
        if math.isnan(packet.arrived):
            packet.arrived = self.unix_time(packet.arrival)
        packet.lead_s = subject.lead_s(channel, packet)

    def _is_usable(self, name: str, channel: Channel, t: float, now: float) -> bool:
        """Whether this stamp is in seconds. The first of a stream is compared with the others'."""
        subject = self._subject(name)
        if not abs(t) < MAX_STAMP_S:
            problem = (
                f"time base mismatch: {CHANNEL_NAMES[channel]} is stamped in {time_base(t)}. "
                "Stamp every stream in Unix seconds"
            )
            self.mismatch(name, channel, problem)
            self._inbox.reject(name, problem)
            return False
        if channel not in subject.streams:
            self._compare_start(name, channel, t, now)
            subject.streams[channel] = _Stream(t, t)
        subject.streams[channel].arrival = now
        return True

    def _compare_start(self, name: str, channel: Channel, t: float, now: float) -> None:
        streams, signal = self._subjects[name].streams, CHANNEL_NAMES[channel]
        if time_base(t) != UNIX and all(time_base(s.first) == UNIX for s in streams.values()):
            message = (
                f"{signal} is stamped in {time_base(t)}, not in Unix time: until its clock is "
                "set, times of day are wrong, and it cannot be matched with a stream in Unix time"
            )
            self.mismatch(name, channel, message)
            return
        for other, stream in streams.items():
            ahead_s = t - stream.end - (now - stream.arrival)
            apart_s = min(max(stream.first - t, ahead_s), abs(t - stream.end))
            if apart_s > FAR_APART_S and time_base(t) == time_base(stream.end):
                message = (
                    f"time base mismatch: the stamps of {signal} and {CHANNEL_NAMES[other]} are "
                    f"{apart_s:.0f} s apart. Check both senders' clocks and time zones"
                )
                self.mismatch(name, channel, message)

    def _finish_streams(self, name: str) -> None:
        for channel, strands in self._subjects[name].strands.items():
            self._collect(name, channel, strands.finish())
            self._restless.pop((name, channel), None)

    def _collect(self, subject: str, channel: Channel, outputs: Iterable[Output]) -> None:
        for output in outputs:
            if isinstance(output, Chunk):
                self._ready.append((subject, output))
            elif output.code == SKIPPED:
                self._inbox.reject(subject, output.message)
            else:
                self._inbox.notify(subject, output.code, output.message, output.level, channel)

    def _watch(self, subject: str, channel: Channel, strands: Strands) -> None:
        """An empty chunk tells the service that a stream which is being held has not stalled."""
        if strands.is_at_rest:
            return
        self._restless[subject, channel] = strands
        if strands.is_holding:
            self._ready.append((subject, Chunk(channel, 0.0, 1.0, _NOTHING)))
