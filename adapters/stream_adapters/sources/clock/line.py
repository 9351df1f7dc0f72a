"""Fitting time to the sample count.

A stamp made on arrival is never early, and is late by any amount. So the true times lie along the
lower edge of the points (sample index, stamp), which a mean would miss by the delay's long tail.
The line that stays under all points and closest to them is the edge of their lower convex hull
that spans their middle.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_adapters.sources.clock.packet import Packet
from stream_engine.arrays import Floats

EXACT_S = 0.0021  # two stamps rounded to a millisecond, and a little
SMALL_GAP_S = 0.05  # a smaller step, if also smaller than a packet, is taken for a change of delay
PACKET_SHARE = 0.75  # a lost packet makes the next one late by a whole packet; leave a margin
JITTERS_IN_A_GAP = 10
PAIR_SPAN_S = 0.4  # long against jitter, and short enough that most spans hold no loss
PAIR_SPREAD = 0.25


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
        """The slope at the middle. It takes two points."""
        middle = (self._points[0][0] + self._points[-1][0]) / 2
        after = bisect_left(self._points, (middle,))
        (i0, t0), (i1, t1) = self._points[after - 1 : after + 1]
        return (t1 - t0) / (i1 - i0)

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
    """The usual change of delay from one packet to the next."""
    return float(np.median(np.abs(np.diff(late)))) if len(late) > 2 else 0.0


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
    if t[-1] <= 0:
        return None
    lag = int(np.clip(round(PAIR_SPAN_S * len(t) / max(t[-1], PAIR_SPAN_S)), 1, len(t) // 2))
    slopes = (t[lag:] - t[:-lag]) / (index[lag:] - index[:-lag])
    usual = np.sort(slopes)[(len(slopes) - 1) // 2]
    if usual <= 0:
        return None
    rough = float(slopes[np.abs(slopes - usual) <= PAIR_SPREAD * usual].mean())

    late = t - index * rough
    floor = np.minimum.accumulate(late[::-1])[::-1]
    gap_s = smallest_gap(float(np.median(sizes)) * rough, jitter_of(late))
    run = max(np.split(np.arange(len(t)), np.flatnonzero(np.diff(floor) > gap_s) + 1), key=len)
    if 2 * len(run) <= len(t):
        return rough
    hull = Hull()
    for k in run:
        hull.add(float(index[k]), float(t[k]))
    fine = hull.period()
    return fine if abs(fine - rough) <= PAIR_SPREAD * rough else rough
