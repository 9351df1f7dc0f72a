"""One stream's clock, and its defence against stamps that repeat, step or run wild.

A packet far from where the stream stands is a stray. Alone it is skipped. Several in a row that
agree with each other show that the sender's clock has jumped. A jump forward is believed, as a
dropout. After a jump back the samples go on where they left off, behind a gap, and an offset is
added to the stamps from then on, so that the stream stays beside the subject's others.
"""

import math
from array import array
from collections.abc import Callable, Iterable

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.clock.bursts import Bursts
from stream_engine.clock.pacer import Pacer
from stream_engine.clock.packet import SKIPPED, ClockNotice, Output, Packet, rate_problem
from stream_engine.clock.timeline import Timeline
from stream_engine.events import Channel

MAX_STAMP_S = 1e10  # the year 2286; more is a stamp in a smaller unit
MAX_JUMP_S = 86_400.0  # a longer jump forward, beyond the time of silence, is a reset of the clock
STRAY_AHEAD_S = 60.0
STRAY_BEHIND_S = 2.0  # after a smaller step back, the stamps are simply followed
STRAYS_IN_A_JUMP = 3
BACKFILL_S = 10.0  # packets that belong in a past gap are late, unless only they come for this long
SILENCE_S = 1.0  # more than a packet is ever delayed by without being noticed as a stall
SAME_RATE = 0.02  # a sender may declare its running estimate of one rate
PACKETS_REMEMBERED = 2048  # to know a repeat by its stamp and samples
BURST_END_S = 0.3  # a burst may be read in two parts, with a pause of the reader between them


class StreamClock:
    """Packets in; chunks at a steady rate out, in order, with gaps as jumps in their time.

    `fs` is the declared rate for `push_stamped`, or 0. `offsets` gives the offsets of the
    subject's other clocks: streams from one device must come out of a step with the same one.
    """

    def __init__(
        self,
        channel: Channel,
        fs: float = 0.0,
        *,
        reorder_s: float = 2.0,
        offsets: Callable[[], Iterable[float]] = tuple,
    ) -> None:
        self.offset_s = 0.0
        self._timeline = Timeline(channel)
        self._bursts = Bursts(fs)
        self._reorder_s, self._offsets = reorder_s, offsets
        self._pacer: Pacer | None = None
        self._first: tuple[float, float] | None = None  # the stamp and arrival of the first packet
        self._strays: list[Packet] = []
        self._late_since: float | None = None
        self._seen = array("q", bytes(8 * PACKETS_REMEMBERED))
        self._count = 0

    @property
    def oldest_held(self) -> Packet | None:
        return self._pacer.held[0] if self._pacer and self._pacer.held else None

    def push(self, packet: Packet) -> list[Output]:
        """Take one packet, which the clock may keep and alter."""
        self._admit(packet)
        return self._timeline.take()

    def push_stamped(self, stamps: Floats, samples: Floats, arrival: float = 0.0) -> list[Output]:
        """Take any number of samples that have a stamp each."""
        usable = np.abs(stamps) < MAX_STAMP_S
        if not usable.all():
            self._skip("samples have stamps that are no time in seconds")
        samples = np.asarray(samples[usable], dtype=np.float64)
        for packet in self._bursts.push(stamps[usable], samples, arrival):
            self._admit(packet)
        return self._timeline.take()

    def redeclare(self, fs: float) -> list[Output]:
        """Say that `push_stamped` now gets a new stream, of this declared rate."""
        ready = self.finish()
        self._bursts = Bursts(fs)
        return ready

    def tick(self, now: float) -> list[Output]:
        """Release what has waited long enough. `now` is on the clock of the arrivals."""
        if now - self._bursts.arrival >= BURST_END_S:
            for packet in self._bursts.flush():
                self._admit(packet)
        if self._pacer is not None:
            self._pacer.advance(now)
        return self._timeline.take()

    def finish(self) -> list[Output]:
        """Release everything that is held."""
        for packet in self._bursts.flush():
            self._admit(packet)
        if self._pacer is not None:
            self._pacer.flush()
        self._drop_strays()
        return self._timeline.take()

    def _admit(self, packet: Packet) -> None:
        if not len(packet.samples):
            return
        if not abs(packet.t) < MAX_STAMP_S:
            self._skip("a packet's stamp is no time in seconds")
            return
        if packet.fs and (problem := rate_problem(self._timeline.channel, packet.fs)):
            self._timeline.note(ClockNotice(SKIPPED, problem))
            return
        mark = hash((packet.t, packet.samples.tobytes()))
        packet.t += self.offset_s
        pacer = self._pacer
        if pacer is None or (newest := self._newest()) is None:
            self._first = packet.t, packet.arrival
        elif packet.t <= newest.t or self._strays:
            if mark in self._seen:
                return
            if pacer.last and packet.t < pacer.last.t and self._is_late(packet, pacer):
                return
        self._seen[self._count % PACKETS_REMEMBERED] = mark
        self._count += 1
        if self._is_stray(packet):
            self._add_stray(packet)
        else:
            self._late_since = None
            self._drop_strays()
            self._pace(packet)

    def _newest(self) -> Packet | None:
        pacer = self._pacer
        return None if pacer is None else pacer.held[-1] if pacer.held else pacer.last

    def _is_late(self, packet: Packet, pacer: Pacer) -> bool:
        """Whether this packet from the past was sent again, or belongs in a gap already made."""
        if packet.resent:
            return True
        middle = (packet.start(pacer.period) + packet.end(pacer.period)) / 2
        if self._strays or not self._timeline.in_gap(middle):
            return False
        if self._late_since is None:
            self._late_since = packet.arrival
        if packet.arrival - self._late_since > BACKFILL_S:
            return False
        self._skip(
            "a packet came after the wait for it had ended; a longer reorder_s would keep it"
        )
        return True

    def _is_stray(self, packet: Packet) -> bool:
        pacer, newest = self._pacer, self._newest()
        if pacer is None or newest is None:
            return False
        start = packet.start(pacer.period)
        if start > newest.end(pacer.period) + STRAY_AHEAD_S:
            return True
        if self._strays and abs(start - self._strays[-1].end(pacer.period)) < STRAY_BEHIND_S / 2:
            return True
        if self._clashes(packet, pacer):
            return True
        if pacer.last is None:
            return packet.end(pacer.period) < pacer.held[0].t - STRAY_AHEAD_S
        return packet.t < pacer.last.t and start < pacer.last.end(pacer.period) - STRAY_BEHIND_S

    def _clashes(self, packet: Packet, pacer: Pacer) -> bool:
        """Whether a packet well behind the newest falls where held packets leave it no room."""
        held, period = pacer.held, pacer.period
        if len(held) < STRAYS_IN_A_JUMP or packet.t >= held[-1].t - STRAY_BEHIND_S:
            return False
        middle = (packet.start(period) + packet.end(period)) / 2
        return any(other.start(period) <= middle < other.end(period) for other in held)

    def _pace(self, packet: Packet) -> None:
        pacer = self._pacer
        if pacer is None or abs(packet.fs - pacer.declared_fs) > SAME_RATE * pacer.declared_fs:
            if pacer is not None:
                pacer.flush()
                change = f"from {pacer.declared_fs:g} to {packet.fs:g} Hz"
                self._timeline.tell("rate_changed", f"the declared rate changed {change}", "info")
            pacer = self._pacer = Pacer(self._timeline, packet.fs, self._reorder_s)
        pacer.push(packet)

    def _add_stray(self, packet: Packet) -> None:
        assert self._pacer is not None
        reach_s = STRAY_AHEAD_S + len(packet.samples) * self._pacer.period
        if self._strays and abs(packet.t - self._strays[-1].t) > reach_s:
            self._drop_strays()
        self._strays.append(packet)
        if len(self._strays) < STRAYS_IN_A_JUMP:
            return
        pacer, strays, self._strays = self._pacer, self._strays, []
        if pacer.last is None and len(pacer.held) < STRAYS_IN_A_JUMP:
            self._strays, self._pacer = pacer.held, None  # it was the first stamp that was wild
            self._drop_strays()
            self._first = strays[0].t, strays[0].arrival
        else:
            pacer.flush()
            shift_s = self._jump(pacer, min(strays, key=lambda stray: stray.t))
            for stray in strays:
                stray.t += shift_s
        for stray in strays:
            self._pace(stray)

    def _jump(self, pacer: Pacer, packet: Packet) -> float:
        """Deal with a jump of the stamps to this packet, and return what is added to them."""
        last, next_t = pacer.last, pacer.next_t
        assert last is not None and next_t is not None and self._first is not None
        jump_s = packet.start(pacer.period) - next_t
        silence_s = packet.arrival - last.arrival - len(packet.samples) * pacer.period
        signal_s, waited_s = last.t - self._first[0], last.arrival - self._first[1]
        in_real_time = math.isclose(signal_s, waited_s, rel_tol=0.2, abs_tol=SILENCE_S)
        offset_s = self.offset_s - jump_s
        if in_real_time and silence_s > SILENCE_S:
            offset_s += silence_s  # the sender was away, as for a reboot
        known = [other for other in (0.0, *self._offsets()) if other != self.offset_s]
        nearest = min(known, key=lambda other: abs(other - offset_s), default=math.inf)
        if abs(nearest - offset_s) <= STRAY_BEHIND_S:
            offset_s = nearest
        elif 0 <= jump_s <= MAX_JUMP_S + max(silence_s, 0.0):
            return 0.0
        way = "back" if jump_s < 0 else "forward"
        self._timeline.tell(
            "clock_step",
            f"the sender's clock stepped {way} {abs(jump_s):.1f} s; going on after a gap",
        )
        self._timeline.mark_break()
        self._pacer = Pacer(self._timeline, packet.fs, self._reorder_s)
        shift_s, self.offset_s = offset_s - self.offset_s, offset_s
        return shift_s

    def _drop_strays(self) -> None:
        for _ in self._strays:
            self._skip("a packet's stamp is far from those of the packets around it")
        self._strays = []

    def _skip(self, why: str) -> None:
        self._timeline.tell(SKIPPED, why)
