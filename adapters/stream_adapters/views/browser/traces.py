"""Series in time, thinned to the columns of a screen without losing a peak or a gap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream_engine.arrays import Floats

Json: TypeAlias = dict[str, Any]

TIME_DECIMALS = 6


class Window(NamedTuple):
    """A stretch of time, and the columns that it is drawn in."""

    begin: float
    end: float
    columns: int

    @property
    def step_s(self) -> float:
        return (self.end - self.begin) / self.columns

    def within(self, t: Floats, beyond: int = 0) -> slice:
        """Those of sorted times that lie in it, and some more on each side."""
        first, last = np.searchsorted(t, (self.begin, self.end))
        return slice(max(first - beyond, 0), last + beyond)


def column_starts(t: Floats, step_s: float) -> NDArray[np.intp]:
    """The index of the first of the sorted times in each column that has any."""
    if len(t) and t[-1] - t[0] < step_s * len(t):  # fewer columns than times: look those up
        edges = np.arange(t[0] // step_s + 1, t[-1] // step_s + 1) * step_s
        return np.unique(np.append(0, np.searchsorted(t[:-1], edges)))
    return np.flatnonzero(np.diff(t // step_s, prepend=-np.inf))


def listed(values: Floats) -> list[float | None]:
    """As JSON can hold them: NaN becomes null."""
    return [value if value == value else None for value in values.tolist()]


@dataclass(frozen=True)
class Trace:
    """The lowest and highest value from each time on. Points over `gap_s` apart are not joined."""

    t: Floats
    low: Floats
    high: Floats
    gap_s: float
    is_thinned: bool = False

    @staticmethod
    def of(t: Floats, values: Floats, gap_s: float) -> "Trace":
        known = np.isfinite(values)
        if not known.all():
            t, values = t[known], values[known]
        return Trace(t, values, values, gap_s)

    @staticmethod
    def joined(parts: Sequence["Trace"]) -> "Trace":
        arrays = [np.stack([part.t, part.low, part.high]) for part in parts]
        whole = np.concatenate([np.empty((3, 0)), *arrays], axis=1)
        if np.any(np.diff(whole[0]) < 0):
            whole = whole[:, np.argsort(whole[0], kind="stable")]
        gap_s = max((part.gap_s for part in parts), default=0.0)
        return Trace(whole[0], whole[1], whole[2], gap_s, any(part.is_thinned for part in parts))

    def thinned(self, step_s: float) -> "Trace":
        """One point a column, unless the points are so few that this would save nothing."""
        starts = column_starts(self.t, step_s)
        if len(self.t) <= 2 * len(starts):
            return self
        low, high = np.minimum.reduceat(self.low, starts), np.maximum.reduceat(self.high, starts)
        return Trace(self.t[starts], low, high, self.gap_s + step_s, is_thinned=True)

    def seen_in(self, window: Window) -> "Trace":
        part = window.within(self.t, beyond=1)
        cut = Trace(self.t[part], self.low[part], self.high[part], self.gap_s, self.is_thinned)
        return cut.thinned(window.step_s)

    def line(self) -> Json:
        """Points with null at each gap. If thinned, they run round each stretch between gaps."""
        gaps = np.flatnonzero(np.diff(self.t) > self.gap_s) + 1
        t, y = self.t, self.low
        if self.is_thinned:
            stretch = np.searchsorted(gaps, np.arange(len(t)), side="right")
            there_and_back = np.argsort(np.append(stretch, stretch[::-1]), kind="stable")
            t, y = np.append(t, t[::-1]), np.append(self.high, self.low[::-1])
            t, y, gaps = t[there_and_back], y[there_and_back], 2 * gaps
        return _broken(t, y, gaps) | {"thinned": self.is_thinned}


def _broken(t: Floats, y: Floats, gaps: NDArray[np.intp]) -> Json:
    return {
        "x": np.insert(t, gaps, t[gaps - 1]).round(TIME_DECIMALS).tolist(),
        "y": listed(np.insert(y, gaps, np.nan)),
    }


def mean_line(t: Floats, values: Floats, window: Window, gap_s: float) -> Json:
    """The mean in each column. It is a gap where fewer than half of its rows have a value."""
    part = window.within(t, beyond=1)
    t, values = t[part], values[part]
    if len(t):
        starts = column_starts(t, window.step_s)
        rows, known = np.diff(starts, append=len(t)), np.add.reduceat(np.isfinite(values), starts)
        sums = np.add.reduceat(np.nan_to_num(values), starts)
        values = np.where(2 * known >= rows, sums / np.maximum(known, 1), np.nan)
        t = np.add.reduceat(t, starts) / rows
    gaps = np.flatnonzero(np.diff(t) > gap_s + 2 * window.step_s) + 1
    return _broken(t, values.round(4), gaps)
