"""Timing for a stream whose stamps agree with its declared rate. Its samples are not touched."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from stream_engine.clock.line import EXACT_S, PACKET_SHARE, Line, smallest_gap
from stream_engine.clock.packet import Packet
from stream_engine.clock.timeline import Timeline

COMPUTED_S = 1e-5  # stamps this close to the count were computed from it, not read from a clock
PACKETS_JUDGED = 16  # after a break, to see whether the stamps are still exact
PACKETS_TRUSTED = 4  # this many do not agree by chance


class ExactTiming:
    def __init__(self, timeline: Timeline, fs: float) -> None:
        self._timeline, self.fs = timeline, fs
        self.line: Line | None = None
        self.count = 0
        self.last_samples = np.empty(0)
        self._agreed = 0
        self._late_s = 0.0
        self._worst_s = 0.0

    @property
    def period(self) -> float:
        return 1 / self.fs

    def trust_as(self, other: "ExactTiming") -> None:
        """Count what the same sender's stamps have shown elsewhere."""
        self._agreed, self._worst_s = other._agreed, other._worst_s

    def following(self, held: Sequence[Packet]) -> int:
        """How many packets, from the first, continue the stream for certain."""
        if self.line is None:
            return 0
        count, index = 0, self.count
        for k, packet in enumerate(held, 1):
            if abs(packet.t - self.line.at(index + packet.anchor)) <= EXACT_S:
                count = k
            elif count:
                break
            index += len(packet.samples)
        return count

    def drifts(self, packet: Packet) -> bool:
        """Whether this packet, which does not follow, has only crept past the tolerance."""
        if self.line is None or self._worst_s <= COMPUTED_S:
            return False
        return abs(self.line.lateness([packet], self.count)[0] - self._late_s) <= EXACT_S

    def restart(self, held: Sequence[Packet]) -> bool:
        """Go on from the first packet's stamp, or return False if the stamps are not exact."""
        period, head = self.period, held[0]
        if self._trim_overlap(head):
            return True
        holes = [b.start(period) - a.end(period) for a, b in pairwise(held[:PACKETS_JUDGED])]
        packet_s = len(head.samples) * period
        proven = self._agreed >= PACKETS_TRUSTED
        computed = proven and self._worst_s <= COMPUTED_S
        step_s = 0.0 if self.line is None else head.start(period) - self.line.at(self.count)
        on_grid = self._on_grid(step_s)
        if not (computed and on_grid):
            lost_ones = len(holes) <= 2 and all(
                h >= packet_s / 2 and self._on_grid(h) for h in holes
            )
            if not (lost_ones or _look_exact(holes, packet_s)):
                return False
            clear = abs(step_s) >= smallest_gap(packet_s, 0.0)
            if self.line is not None and not (clear and (proven or holes or on_grid)):
                return False
        if step_s < 0:
            self._timeline.allow_overlap()
        self.line, self.count = Line(0, head.start(period), period), 0
        self._agreed -= 1  # this packet will agree by definition
        return True

    def release(self, packets: Sequence[Packet]) -> None:
        assert self.line is not None
        self._late_s = self.line.lateness(packets, self.count)[-1]
        self._worst_s = max(self._worst_s, abs(self._late_s))
        self._agreed += len(packets)
        self.last_samples = packets[-1].samples
        samples = np.concatenate([p.samples for p in packets]) if packets[1:] else self.last_samples
        self._timeline.add(self.line.t + self.count / self.fs, self.fs, samples)
        self.count += len(samples)

    def _on_grid(self, span_s: float) -> bool:
        return abs(span_s - round(span_s * self.fs) / self.fs) <= COMPUTED_S

    def _trim_overlap(self, packet: Packet) -> bool:
        """Cut off samples that merely repeat the end of the packet before."""
        if self.line is None:
            return False
        overlap = round((self.line.at(self.count) - packet.start(self.period)) * self.fs)
        if not 0 < overlap < len(packet.samples) or not np.array_equal(
            packet.samples[:overlap], self.last_samples[-overlap:], equal_nan=True
        ):
            return False
        packet.samples = packet.samples[overlap:]
        if not packet.stamps_last:
            packet.t += overlap / self.fs
        return True


def _look_exact(holes: Sequence[float], packet_s: float) -> bool:
    """Whether packets with this much time between them meet exactly, but for some lost ones."""
    meeting = sum(abs(hole) <= EXACT_S for hole in holes)
    if 3 * meeting < len(holes):
        return False
    if any(abs(hole) <= COMPUTED_S for hole in holes):
        return 4 * sum(hole < -EXACT_S for hole in holes) <= meeting
    # Jittered stamps meet by chance now and then, so here every hole must be accounted for.
    return all(abs(hole) <= EXACT_S or hole >= PACKET_SHARE * packet_s for hole in holes)
