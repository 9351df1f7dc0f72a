"""Timing for a stream whose stamps jitter, or whose true rate is not the declared one.

Samples are counted, and a line from count to time is fitted under the stamps: its slope over
minutes, its height over seconds. A late stamp is either a delay or a loss, and only the packets
after it can tell: after a delay they catch up, and after a loss they all stay late.
"""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median_low

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.clock.line import (
    SMALL_GAP_S,
    Line,
    SlidingHull,
    estimate_period,
    jitter_of,
    smallest_gap,
)
from stream_engine.clock.packet import Packet
from stream_engine.clock.resample import Resampler
from stream_engine.clock.timeline import Timeline

START_S = 20.0  # of packets, for a first rate that is good to about 0.05%
SETTLE_S = 10.0  # of packets, to place a stream whose rate is known
CATCH_UP_S = 4.0  # a Bluetooth link that stalled has mostly caught up by then
SLOPE_WINDOW_S = 600.0  # a rate wanders with temperature, over many minutes
HEIGHT_WINDOW_S = 60.0  # holds a packet that was hardly delayed
JITTER_PACKETS = 32
JITTER_RANGE = 3.0  # evenly spread delays span about three times their usual change
RATE_CHANGE = 0.03  # a crystal or a radio's clock stays well within this
RATE_NOISE = 0.004  # what an estimate over `SETTLE_S` may be off by
MISFIT_S = 0.02  # beyond the jitter; the alignment that is promised
BREAKS_TO_DOUBT = 3  # in one review; a slower rate looks like one loss after another
MAX_EASED_S = 0.25  # a larger correction is made at once, behind a gap


class FittedTiming:
    """Resamples to `fs`, starting from `line`, on which the next sample has index 0."""

    def __init__(
        self,
        timeline: Timeline,
        fs: float,
        line: Line,
        jitter_s: float,
        before: Floats | None = None,
    ) -> None:
        self._timeline, self.fs, self.line = timeline, fs, line
        self.count = 0.0
        self.rate_changed = False
        """Set when the stream has left this rate, and needs a new timing."""
        self._jitter_s = jitter_s
        self._late_s = 0.0
        self._level_s = 0.0  # the recent least lateness, which climbs if the stream slows
        self._sizes: deque[int] = deque(maxlen=JITTER_PACKETS)
        self._slope = SlidingHull(SLOPE_WINDOW_S)
        self._height = SlidingHull(HEIGHT_WINDOW_S)
        self._ceiling: tuple[float, float] | None = None  # stands in for stamps just after a gap
        self._suspected: float | None = None  # another period, which the last review measured
        self._resampler: Resampler | None = None
        if before is not None:
            self._resampler = Resampler(timeline.channel, fs, 0, timeline.end, before)
        self._begin_review()

    @property
    def period(self) -> float:
        return self.line.period

    def following(self, held: Sequence[Packet]) -> int:
        """How many packets, from the first, continue the stream for certain."""
        gap_s, early_s = self._smallest_gap(held, self._jitter_s), self._too_early_s()
        count = 0
        for k, late_s in enumerate(self._lateness(held), 1):
            if (late_s < -early_s and count) or held[k - 1].t - held[count].t > SETTLE_S:
                break
            if -early_s <= late_s < gap_s:
                count = k
        return count

    def patience_s(self, held: Sequence[Packet]) -> float:
        """How long to wait for the packets to catch up before some are counted as lost."""
        late = self._lateness(held)
        # After an outage the stamps alone must place the stream, which takes more of them.
        outage = min(late) > CATCH_UP_S
        catching_up = late[0] - late[-1] > self._too_early_s()
        return SETTLE_S if outage or catching_up else CATCH_UP_S

    def restart(self, held: Sequence[Packet]) -> None:
        """Account for the jump before the first packet, which waiting has not explained."""
        late = self._lateness(held)
        jitter_s = max(self._jitter_s, jitter_of(late))
        if late[0] < 0:
            step_s = min(value for value in late if value > late[0] - SETTLE_S)
            self.close()
            self._timeline.step_back(-step_s)
            self._forget(Line(self.count, self.line.at(self.count) + step_s, self.period))
            self._breaks += BREAKS_TO_DOUBT  # a faster rate looks like one step back after another
            return
        # A later step back says nothing about this packet.
        late = late[: next((k for k, value in enumerate(late) if value < 0), len(late))]
        step_s, gap_s = min(late), self._smallest_gap(held, jitter_s)
        if step_s >= gap_s:
            self.close()
            self._breaks += 1
            witnesses = sum(value < step_s + gap_s for value in late)
            step_s = min(self.line.lateness(held[: len(late)], self.count))
            self._skip(step_s, JITTER_RANGE * jitter_s / (witnesses + 1), jitter_s)

    def release(self, packets: Sequence[Packet]) -> None:
        first, early_s = self.count, self._too_early_s()
        for packet, late_s in zip(packets, self.line.lateness(packets, first), strict=True):
            index, size = self.count + packet.anchor, len(packet.samples)
            self.count += size
            self._sizes.append(size)
            self._reviewed.append(packet)
            if late_s < -early_s:
                continue  # one wild stamp must not drag the line down
            self._slope.add(index, packet.t)
            self._height.add(index, packet.t)
            change_s = min(abs(late_s - self._late_s), 4 * self._jitter_s + SMALL_GAP_S)
            self._jitter_s += (change_s - self._jitter_s) / JITTER_PACKETS
            self._late_s = late_s
            self._level_s = min(late_s, self._level_s + RATE_CHANGE * size * self.period)
            self._misfits.append(packet.t - self._reviewed_line.at(index))
        self._refit()
        if self._resampler and abs(self._resampler.error_s(self.line)) > MAX_EASED_S:
            self.close()
        if self._resampler is None:
            self._resampler = Resampler(self._timeline.channel, self.fs, first, self.line.at(first))
        samples = np.concatenate([packet.samples for packet in packets])
        for chunk in self._resampler.push(samples, self.line):
            self._timeline.add(chunk.t, chunk.fs, chunk.samples)
        if packets[-1].t - self._reviewed[0].t >= SETTLE_S:
            self._review()

    def close(self) -> None:
        """End the unbroken run: give out its last samples, and keep the next run apart."""
        if self._resampler is not None:
            for chunk in self._resampler.push(np.empty(0), self.line, last=True):
                self._timeline.add(chunk.t, chunk.fs, chunk.samples)
            self._timeline.mark_break(1 / self.fs)
            self._resampler = None

    def _lateness(self, held: Sequence[Packet]) -> list[float]:
        level_s = max(self._level_s - self._jitter_s, 0.0)
        return [late_s - level_s for late_s in self.line.lateness(held, self.count)]

    def _smallest_gap(self, held: Sequence[Packet], jitter_s: float) -> float:
        size = median_low(self._sizes or [len(packet.samples) for packet in held])
        return smallest_gap(size * self.period, jitter_s)

    def _too_early_s(self) -> float:
        return SMALL_GAP_S + JITTER_RANGE * self._jitter_s

    def _skip(self, step_s: float, doubt_s: float, jitter_s: float) -> None:
        """Count the lost samples, from the stamps and from their being whole packets."""
        lost_s = step_s - doubt_s  # even the promptest packet after the gap was a little late
        if self._sizes:
            usual = median_low(self._sizes)  # bursts that were merged or split do not count
            durations = self.period * np.array(
                [n for n in self._sizes if abs(n / usual - 1) < 0.25]
            )
            packets = max(round(lost_s / durations.mean()), 1)
            whole_s = packets * durations.mean()
            spread_s = math.sqrt(packets + packets**2 / len(durations)) * durations.std()
            if abs(whole_s - lost_s) <= JITTER_RANGE * jitter_s and doubt_s > 0:
                weight = doubt_s**2 / (doubt_s**2 + spread_s**2)
                lost_s += weight * (whole_s - lost_s)
                doubt_s *= math.sqrt(1 - weight)
        self.count += max(lost_s / self.period, 1.0)
        self._height = SlidingHull(HEIGHT_WINDOW_S)
        self._ceiling, self._level_s = (self.count, self.line.at(self.count) + doubt_s), 0.0

    def _refit(self) -> None:
        period, slope = self.period, self._slope.hull
        if slope.span_s >= START_S and abs(slope.period() / period - 1) < RATE_CHANGE:
            period = slope.period()
        if self._height.hull:
            self.line = self._height.hull.support(period)
        if self._ceiling is not None:
            index, t = self._ceiling
            if (self.count - index) * period > 2 * SETTLE_S:
                self._ceiling = None
            elif t < self.line.at(index):
                self.line = Line(index, t, period)

    def _review(self) -> None:
        """Check that the line of some seconds ago foretold the stamps since."""
        recent = self._misfits[len(self._misfits) // 2 :]
        misfit = abs(min(recent, default=0.0)) > MISFIT_S + 2 * self._jitter_s
        suspected, self._suspected = self._suspected, None
        if misfit or self._breaks >= BREAKS_TO_DOUBT:
            period = estimate_period(self._reviewed) or self.period
            change = abs(period / self.period - 1)
            if change > RATE_CHANGE:
                self._suspected = period
                self.rate_changed = math.isclose(period, suspected or 0.0, rel_tol=2 * RATE_CHANGE)
            elif misfit and change > RATE_NOISE:
                now = self.line.at(self.count) + self._level_s
                self._forget(Line(self.count, now, period))
        self._begin_review()

    def _begin_review(self) -> None:
        self._reviewed: list[Packet] = []
        self._misfits: list[float] = []
        self._reviewed_line = self.line
        self._breaks = 0

    def _forget(self, line: Line) -> None:
        self.line = self._reviewed_line = line
        self._slope, self._height = SlidingHull(SLOPE_WINDOW_S), SlidingHull(HEIGHT_WINDOW_S)
        self._level_s, self._ceiling = 0.0, None
