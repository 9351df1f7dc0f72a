"""From packets to the service's inbox: each subject's clocks, and checks between its streams."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.clock import MAX_STAMP_S, SKIPPED, Output, Packet, StreamClock
from stream_engine.clock.settings import ClockSettings
from stream_engine.clock.timebase import UNIX, time_base
from stream_engine.events import Channel, Chunk
from stream_engine.ports import Inbox
from stream_engine.signals.stage import CHANNEL_NAMES

TICK_S = 0.25
FAR_APART_S = 600.0  # streams that begin further apart than this have a wrongly set clock
_NOTHING = np.empty(0)


@dataclass(slots=True)
class _Span:
    """The stamps that one stream has had, and when the last of them arrived."""

    first: float
    last: float
    arrival: float


class _Subject:
    def __init__(self, reorder_s: float) -> None:
        self.clocks: dict[Channel, StreamClock] = {}
        self.spans: dict[Channel, _Span] = {}
        self.said: set[tuple[Channel, str]] = set()
        self._reorder_s = reorder_s

    def clock(self, channel: Channel) -> StreamClock:
        if channel not in self.clocks:
            self.clocks[channel] = StreamClock(
                channel,
                reorder_s=self._reorder_s,
                offsets=lambda: [clock.offset_s for clock in self.clocks.values()],
            )
        return self.clocks[channel]


class Relay:
    """Push to it, which never waits, and then await `deliver`, which may."""

    def __init__(self, inbox: Inbox, settings: ClockSettings) -> None:
        self._inbox, self._settings = inbox, settings
        self._subjects: dict[str, _Subject] = {}
        self._ready: deque[tuple[str, Chunk]] = deque()
        self._delivering = asyncio.Lock()

    def __len__(self) -> int:
        return len(self._subjects)

    def __contains__(self, subject: str) -> bool:
        return subject in self._subjects

    def push(self, subject: str, channel: Channel, packet: Packet) -> None:
        packet.t -= self._settings.delay_s(channel)
        if clock := self._clock_for(subject, channel, packet.t, packet.arrival):
            self._collect(subject, channel, clock.push(packet))
            self._show_life(subject, channel, clock)

    def push_stamped(
        self, subject: str, channel: Channel, stamps: Floats, samples: Floats, arrival: float
    ) -> None:
        stamps = stamps - self._settings.delay_s(channel)
        if clock := self._clock_for(subject, channel, float(stamps[0]), arrival):
            self._collect(subject, channel, clock.push_stamped(stamps, samples, arrival))
            self._show_life(subject, channel, clock)

    def declare(self, subject: str, channel: Channel, fs: float) -> None:
        """Begin a stream of this declared rate for `push_stamped`."""
        self._collect(subject, channel, self._subject(subject).clock(channel).redeclare(fs))

    def tick(self, now: float) -> None:
        """Release what has waited long enough. Call it only when no input is waiting."""
        for name in self._subjects:
            self._each_clock(name, lambda clock: clock.tick(now))

    def forget_silent(self, since: float) -> None:
        for name, subject in list(self._subjects.items()):
            if all(span.arrival < since for span in subject.spans.values()):
                self._each_clock(name, StreamClock.finish)
                del self._subjects[name]

    def mismatch(self, subject: str, channel: Channel, message: str) -> None:
        """Report a problem of the time base, once."""
        said = self._subject(subject).said
        if (channel, message) not in said:
            said.add((channel, message))
            self._inbox.notify(subject, "time_base_mismatch", message, "warning", channel)

    async def deliver(self) -> None:
        async with self._delivering:
            while self._ready:
                await self._inbox.put(*self._ready.popleft(), wait=True)

    async def finish(self) -> None:
        for name in self._subjects:
            self._each_clock(name, StreamClock.finish)
        await self.deliver()

    def _subject(self, name: str) -> _Subject:
        if name not in self._subjects:
            self._subjects[name] = _Subject(self._settings.reorder_s)
        return self._subjects[name]

    def _clock_for(self, name: str, channel: Channel, t: float, now: float) -> StreamClock | None:
        """The stream's clock, unless this stamp is in a time base that cannot be used."""
        subject = self._subject(name)
        if problem := self._wrong_base(subject, channel, t):
            self.mismatch(name, channel, problem)
            self._inbox.reject(name, problem)
            return None
        clock = subject.clock(channel)
        if span := subject.spans.get(channel):
            span.last, span.arrival = t, now
        else:
            self._compare_start(name, channel, t, now)
            subject.spans[channel] = _Span(t, t, now)
        return clock

    def _wrong_base(self, subject: _Subject, channel: Channel, t: float) -> str | None:
        if abs(t) < MAX_STAMP_S and channel in subject.spans:
            return None  # from here on a change of base is a step of the clock
        base = time_base(t)
        opening = f"time base mismatch: {CHANNEL_NAMES[channel]} is stamped in {base}"
        cure = "Stamp every stream in Unix seconds"
        others = {c: span for c, span in subject.spans.items() if c != channel}
        bases = {time_base(s) for span in others.values() for s in (span.first, span.last)}
        if others and base not in bases:
            other, span = next(iter(others.items()))
            return f"{opening}, and {CHANNEL_NAMES[other]} in {time_base(span.first)}. {cure}"
        return None if abs(t) < MAX_STAMP_S else f"{opening}. {cure}"

    def _compare_start(self, name: str, channel: Channel, t: float, now: float) -> None:
        subject, signal = self._subjects[name], CHANNEL_NAMES[channel]
        if not subject.spans and time_base(t) != UNIX:
            message = (
                f"{signal} is stamped in {time_base(t)}, not in Unix time: times of day will be "
                "wrong, and a stream on another time base cannot be matched with it"
            )
            self.mismatch(name, channel, message)
        for other, span in subject.spans.items():
            offset_s = subject.clocks[other].offset_s
            if offset_s and abs(t - span.last) < FAR_APART_S < abs(offset_s):
                subject.clocks[channel].offset_s = offset_s  # one device, whose clock was reset
            elif (
                apart_s := max(span.first - t, t - span.last - (now - span.arrival))
            ) > FAR_APART_S:
                message = (
                    f"time base mismatch: the stamps of {signal} and {CHANNEL_NAMES[other]} are "
                    f"{apart_s:.0f} s apart. Check both senders' clocks and time zones"
                )
                self.mismatch(name, channel, message)

    def _each_clock(self, name: str, step: Callable[[StreamClock], list[Output]]) -> None:
        for channel, clock in self._subjects[name].clocks.items():
            self._collect(name, channel, step(clock))

    def _collect(self, subject: str, channel: Channel, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, Chunk):
                self._ready.append((subject, output))
            elif output.code == SKIPPED:
                self._inbox.reject(subject, output.message)
            else:
                self._inbox.notify(subject, output.code, output.message, output.level, channel)

    def _show_life(self, subject: str, channel: Channel, clock: StreamClock) -> None:
        """An empty chunk tells the service that a stream which is being held has not stalled."""
        if (held := clock.oldest_held) is not None:
            self._ready.append((subject, Chunk(channel, held.t, held.fs or 1.0, _NOTHING)))
