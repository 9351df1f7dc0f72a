"""Fitting time to the sample count.

A stamp made on arrival is never early, and is late by any amount. So the true times lie along the
lower edge of the points (sample index, stamp), which a mean would miss by the delay's long tail.
That edge is their lower convex hull, which is cheap to keep as points are added.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_engine.arrays import Floats
from stream_engine.clock.packet import Packet

EXACT_S = 0.0021  # two stamps rounded to a millisecond, and a little
SMALL_GAP_S = 0.05  # a smaller step, if also smaller than a packet, is taken for a change of delay
PACKET_SHARE = 0.75  # a lost packet makes the next one late by a whole packet; leave a margin
JITTERS_IN_A_GAP = 10  # beyond even the long tail of the delays
PAIR_SPAN_S = 0.4  # long against jitter, and short enough that most spans hold no loss
PAIR_SPREAD = 0.25  # a pair further from the median than this share spans a stall
FLOOR_PAIRS = 4  # a loss is lateness that lasts for this many such spans
END_SHARE = 0.2


@dataclass(frozen=True, slots=True)
class Line:
    """Sample `index` was taken at `t`, and the others `period` apart."""

    index: float
    t: float
    period: float

    def at(self, index: float) -> float:
        return self.t + (index - self.index) * self.period

    def lateness(self, packets: Sequence[Packet], first: float) -> list[float]:
        """How late each stamp is, if the packets follow on from index `first` with none lost."""
        late = []
        for packet in packets:
            late.append(packet.t - self.at(first + packet.anchor))
            first += len(packet.samples)
        return late


class Hull:
    """The lower convex hull of points that come in order of index."""

    def __init__(self) -> None:
        self._points: list[tuple[float, float]] = []

    def __len__(self) -> int:
        return len(self._points)

    @property
    def span_s(self) -> float:
        return self._points[-1][1] - self._points[0][1] if self._points else 0.0

    def add(self, index: float, t: float) -> None:
        points = self._points
        while len(points) >= 2:
            (i0, t0), (i1, t1) = points[-2:]
            if (t1 - t0) * (index - i0) < (t - t0) * (i1 - i0):
                break
            points.pop()
        points.append((index, t))

    def period(self) -> float:
        """The mean slope, less the ends, which bend up to their own delays. It takes two points."""
        first, last = self._points[0][0], self._points[-1][0]
        margin = END_SHARE * (last - first)
        return (self._at(last - margin) - self._at(first + margin)) / (last - first - 2 * margin)

    def _at(self, index: float) -> float:
        after = bisect_left(self._points, (index,))
        (i0, t0), (i1, t1) = self._points[after - 1 : after + 1]
        return t0 - self._points[0][1] + (t1 - t0) * (index - i0) / (i1 - i0)

    def support(self, period: float) -> Line:
        """The highest line of this slope that no point lies under."""
        return Line(*min(self._points, key=lambda point: point[1] - point[0] * period), period)


class SlidingHull:
    """A hull that forgets: it covers between half and the whole of the last `window_s`."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self.hull, self._next = Hull(), Hull()

    def add(self, index: float, t: float) -> None:
        if self._next.span_s >= self._window_s / 2:
            self.hull, self._next = self._next, Hull()
        self.hull.add(index, t)
        self._next.add(index, t)


def jitter_of(late: Sequence[float] | Floats) -> float:
    """The usual change of delay from one packet to the next. Losses only add to the rises."""
    changes = np.diff(late)
    if len(changes) < 2 or changes.min() >= 0:
        return 0.0
    return float(min(np.median(np.abs(changes)), -2 * np.median(changes[changes < 0])))


def smallest_gap(packet_s: float, jitter_s: float) -> float:
    """The least lasting lateness that means lost samples."""
    clear_of_jitter = max(SMALL_GAP_S, JITTERS_IN_A_GAP * jitter_s)
    return max(min(PACKET_SHARE * packet_s, clear_of_jitter), EXACT_S + jitter_s)


def estimate_period(packets: Sequence[Packet]) -> float | None:
    """The sample period from some seconds of packets, of which some may be lost or delayed."""
    if len(packets) < 3:
        return None
    sizes = np.array([len(packet.samples) for packet in packets])
    index = np.cumsum(sizes) - sizes + [packet.anchor for packet in packets]
    t = np.array([packet.t for packet in packets]) - packets[0].t
    steps = np.sort(np.diff(t))
    step_s = steps[: max(len(steps) * 9 // 10, 1)].mean()  # without the outages
    if step_s <= 0:
        return None
    lag = int(np.clip(round(PAIR_SPAN_S / max(step_s, 1e-6)), 1, len(t) // 2))
    slopes = (t[lag:] - t[:-lag]) / (index[lag:] - index[:-lag])
    usual = np.sort(slopes)[(len(slopes) - 1) // 2]
    if usual <= 0:
        return None
    packet = float(np.median(sizes))
    spread = usual * min(PAIR_SPREAD, 0.5 / lag)  # a pair across a loss is a whole packet longer
    rough = float(slopes[np.abs(slopes - usual) <= spread].mean())

    late = t - index * rough
    ahead = FLOOR_PAIRS * lag
    floor = sliding_window_view(np.pad(late, (0, ahead - 1), "edge"), ahead).min(axis=1)
    gap_s = smallest_gap(packet * rough, jitter_of(late))
    periods, weights = [rough], [PAIR_SPAN_S**4]
    for run in np.split(np.arange(len(t)), np.flatnonzero(np.diff(floor) > gap_s) + 1):
        hull = Hull()
        for k in run:
            hull.add(float(index[k]), float(t[k]))
        if len(run) > 2 and abs(hull.period() - rough) <= spread:
            periods.append(hull.period())
            weights.append(hull.span_s**4)  # its error falls with the square of its span
    return float(np.average(periods, weights=weights))
