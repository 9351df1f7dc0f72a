"""One subject's waiting samples, and every decision that depends on the wall clock.

The monitor knows only sample time. Three questions need the time of arrival, and are answered here:

- When to begin. The origin is the earliest first sample, so the first channel waits briefly for
  the other.
- When to give a channel up. Only time during which another channel kept arriving counts against
  it, so a lost broker, a finished recording or our own backlog never does.
- Whether this is a replay. A sender that runs ahead of the clock may send one channel long before
  the other, and its backlog is no sign of overload.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from stream_engine.events import Channel, Chunk, Level, Notice
from stream_engine.service.limits import OVERHEAD_SAMPLES
from stream_engine.signals.stage import CHANNEL_NAMES

PAIR: tuple[Channel, ...] = ("ecg", "resp")
HOLD_PAIR_S = 0.25  # with both in hand, a pressure packet sent alongside may still be on its way
HOLD_SINGLE_S = 3.0  # LSL inlets open, and slow sensors send their first packet, within this
HOLD_LONGEST_S = 16.0  # for a channel that its source holds back, or that a replay sends second
TURN_S = 20.0  # signal in one turn: some 10 ms of work, so a backlog delays nobody else for long
SEAM_SAMPLES = 0.01  # chunks that meet this closely can be fed as one
GIVE_UP_MARGIN_S = 3.0  # a channel that returns may trail the others by this and lose nothing
LONGEST_PACKET_S = 15.0  # a sender of longer packets is reported as stalled between them
REPLAY_PACE = 1.5  # no live sensor sends more seconds of signal than this in a second
REPLAY_AHEAD_S = 15.0  # nor gets this far ahead of that pace
REPLAY_MEMORY_S = 60.0  # caps the lead, so that one burst of catching up is soon forgotten
REPLAY_PATIENCE = 6  # how many times longer a replay's silent channel is waited for
CALM_S = 2.0  # the longest that samples are gathered while no window can be complete
MAX_NOTICES = 100  # between two turns; more than this is a flood that nobody could read


@dataclass(frozen=True, slots=True)
class Turn:
    """What the worker thread gets for one subject. Times are Unix times."""

    chunks: list[Chunk]
    give_up: dict[Channel, float]
    notices: list[Notice]
    stalled: frozenset[Channel]
    dropped: int
    malformed: int
    refresh_factor: int
    last: bool


@dataclass(slots=True)
class _Lane:
    arrived: float
    packet_s: float = 0.0
    t_end: float = -math.inf
    chunks: deque[tuple[float, Chunk]] = field(default_factory=deque)
    """Each with its time of arrival."""


class Intake:
    """A subject's queue. `now` is always seconds on a monotonic clock."""

    def __init__(self, stall_s: float, now: float) -> None:
        self.size = 0
        """Samples waiting, with an allowance for each chunk."""
        self.dropped = 0
        self.malformed = 0
        self.replay = False
        self.heard = now
        """When the last chunk arrived."""
        self.calm_until: float | None = None
        """If set, samples before this Unix time complete no window, and may be gathered."""
        self._stall_s = stall_s
        self._first_heard = now
        self._begun = False
        self._ahead_s = 0.0
        self._lanes: dict[Channel, _Lane] = {}
        self._left_behind_s = dict.fromkeys(PAIR, 0.0)
        self._stalled: frozenset[Channel] = frozenset()
        self._notices: list[Notice] = []
        self._notices_dropped = 0

    @property
    def has_signal(self) -> bool:
        return bool(self._lanes)

    def make_room(self, channel: Channel, limit: int) -> bool:
        """Whether a chunk fits, as one of each channel always does. If not, any hold is over."""
        lane = self._lanes.get(channel)
        fits = self.size <= limit or not (lane and lane.chunks)
        self._begun = self._begun or not fits
        return fits

    def add(self, chunk: Chunk, now: float) -> None:
        """Queue a chunk. An empty one only says that its source is holding the channel back."""
        channel, packet_s = chunk.channel, len(chunk.samples) / chunk.fs
        if not self._lanes:
            self._first_heard = self.heard = now
        lane = self._lanes.get(channel) or self._lanes.setdefault(channel, _Lane(now))
        elapsed_s = now - self.heard

        self._ahead_s = max(0.0, self._ahead_s - REPLAY_PACE * elapsed_s)
        self.replay = self._ahead_s > REPLAY_AHEAD_S or packet_s >= REPLAY_MEMORY_S
        self._ahead_s = min(self._ahead_s + packet_s / len(self._lanes), REPLAY_MEMORY_S)

        if elapsed_s < self._patience_s(lane):  # after a longer pause, everything was silent
            for other in self._left_behind_s:
                self._left_behind_s[other] += min(elapsed_s, packet_s)
        self._left_behind_s[channel] = 0.0

        self.heard = lane.arrived = now
        if packet_s:
            lane.packet_s, lane.t_end = packet_s, chunk.t + packet_s
            lane.chunks.append((now, chunk))
            self.size += len(chunk.samples) + OVERHEAD_SAMPLES
        if channel in self._stalled:
            self._stalled -= {channel}
            self.notify("resumed", f"{CHANNEL_NAMES[channel]} is arriving again", "info", channel)

    def notify(self, code: str, message: str, level: Level, channel: Channel | None) -> None:
        """Queue a notice. It gets its time in the subject's next turn."""
        if len(self._notices) < MAX_NOTICES:
            self._notices.append(Notice(0.0, code, message, level, channel))
        else:
            self._notices_dropped += 1

    def look_for_stalls(self, now: float) -> None:
        for channel, lane in self._lanes.items():
            silent_s = now - lane.arrived
            if not self.size and channel not in self._stalled and silent_s > self._patience_s(lane):
                self._stalled |= {channel}
                message = f"{CHANNEL_NAMES[channel]} has stopped arriving"
                self.notify("stalled", message, "warning", channel)

    def is_due(self, now: float) -> bool:
        """Whether there is work for a turn."""
        if self.size and not self._begun:
            self._begun = now - self._first_heard >= self._hold_s(now)
            return self._begun
        if self.size and self.calm_until is not None and self._age_s(now) < CALM_S:
            newest = max(lane.t_end for lane in self._lanes.values())
            return newest >= self.calm_until or bool(self._notices)
        return bool(self.size or self._notices)

    def waited_s(self, now: float) -> float:
        """How long the oldest chunk of a live sender has waited for the worker."""
        if self.replay or not self._begun or not self.size:
            return 0.0
        return max(0.0, self._age_s(now) - CALM_S * (self.calm_until is not None))

    def take(self, refresh_factor: int, *, closing: bool) -> Turn:
        """The oldest signal of all channels. With `closing`, the turn that empties us is last."""
        waiting = [lane.chunks for lane in self._lanes.values() if lane.chunks]
        horizon = min((queue[0][1].t for queue in waiting), default=0.0) + TURN_S
        chunks: list[Chunk] = []
        for queue in waiting:
            taken = []
            while queue and queue[0][1].t <= horizon:
                taken.append(queue.popleft()[1])
                self.size -= len(taken[-1].samples) + OVERHEAD_SAMPLES
            chunks += _join(taken)
        if self._notices_dropped:
            message = f"{self._notices_dropped} more notices came too fast and were dropped"
            self._notices.append(Notice(0.0, "notices_dropped", message, "warning"))
        notices, self._notices, self._notices_dropped = self._notices, [], 0
        return Turn(
            chunks,
            self._give_up() if chunks and not self.size else {},
            notices,
            self._stalled,
            self.dropped,
            self.malformed,
            1 if self.replay else refresh_factor,
            closing and not self.size,
        )

    def _age_s(self, now: float) -> float:
        return now - min(lane.chunks[0][0] for lane in self._lanes.values() if lane.chunks)

    def _hold_s(self, now: float) -> float:
        if not all(lane.chunks for lane in self._lanes.values()):
            return HOLD_LONGEST_S
        if all(channel in self._lanes for channel in PAIR):
            return HOLD_PAIR_S
        still_replaying = self.replay and now - self.heard < HOLD_SINGLE_S
        return HOLD_LONGEST_S if still_replaying else HOLD_SINGLE_S

    def _patience_s(self, lane: _Lane | None) -> float:
        if lane is None or self.replay:
            return self._stall_s
        return max(self._stall_s, 2 * min(lane.packet_s, LONGEST_PACKET_S))

    def _give_up(self) -> dict[Channel, float]:
        factor = REPLAY_PATIENCE if self.replay else 1
        return {
            channel: max(lane.t_end for lane in self._lanes.values()) - GIVE_UP_MARGIN_S
            for channel, behind_s in self._left_behind_s.items()
            if behind_s and behind_s > factor * self._patience_s(self._lanes.get(channel))
        }


def _join(chunks: list[Chunk]) -> list[Chunk]:
    """The same samples in as few chunks as possible, since each feed has a fixed cost."""
    if len(chunks) < 2:
        return chunks
    runs: list[list[Chunk]] = []
    count = 0
    for chunk in chunks:
        first = runs[-1][0] if runs else None
        if (
            first is None
            or chunk.fs != first.fs
            or abs((chunk.t - first.t) * chunk.fs - count) > SEAM_SAMPLES
        ):
            runs.append([])
            count = 0
        runs[-1].append(chunk)
        count += len(chunk.samples)
    return [
        Chunk(run[0].channel, run[0].t, run[0].fs, np.concatenate([part.samples for part in run]))
        for run in runs
    ]
