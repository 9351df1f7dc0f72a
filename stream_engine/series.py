"""The recent past of one subject: what the signal stages found and the analyses read."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from stream_engine.arrays import Codes, Floats
from stream_engine.events import CHANNELS, Channel
from stream_engine.jit import kernel
from stream_engine.signals.stage import APNOEA, APNOEA_S, GRID_HZ, NORMAL, Beats, Breathing, Derived

SPAN_JOIN_S = 30.0  # samples closer than this count as one stretch of signal
# Noise passes for a derived breath now and then, but not for this share of so long a stretch.
SHOWN_SHARE = 0.55
SHOWN_OVER_S = 120.0
LEAST_SHOWN_S = 45.0


class Trail:
    """Rows in time order, as one array a column. The oldest can be forgotten."""

    def __init__(self, *dtypes: DTypeLike) -> None:
        self._columns = [np.empty(256, dtype) for dtype in (np.float64, *dtypes)]
        self._first = self._stop = 0
        self._t: Floats = self._columns[0][:0]

    def append(self, *columns: NDArray[Any]) -> None:
        count = len(columns[0])
        if not count:
            return
        if self._stop + count > len(self._columns[0]):
            kept = self._stop - self._first
            self._columns = [
                np.resize(column[self._first :], max(256, (kept + count) * 3 // 2))
                for column in self._columns
            ]
            self._first, self._stop = 0, kept
        for column, values in zip(self._columns, columns, strict=True):
            column[self._stop : self._stop + count] = values
        self._stop += count
        self._t = self._columns[0][self._first : self._stop]

    def between(self, after: float, until: float, before: int = 0) -> list[NDArray[Any]]:
        """Views of the rows with `after < t <= until`, and of `before` rows ahead of them."""
        first = self._first + max(0, int(self._t.searchsorted(after, "right")) - before)
        stop = self._first + int(self._t.searchsorted(until, "right"))
        return [column[first:stop] for column in self._columns]

    def forget(self, until: float) -> None:
        """Drop the rows up to a time, except the last, which says how things stood then."""
        self._first += max(0, int(self._t.searchsorted(until, "right")) - 1)
        self._t = self._columns[0][self._first : self._stop]


class Series:
    def __init__(self) -> None:
        self.beats = Trail(np.float64, np.float64, np.int8)
        """`t`, `rr_ms`, `nn_ms` (NaN unless both beats are normal) and `label`."""
        self.flow = Trail(np.float64)
        self.phases = Trail(np.int8)
        self.derived_rates = Trail(np.float64)
        self.systoles = Trail(np.float64)
        self.newest = -math.inf
        """The end of the latest chunk of any channel."""
        self.sensor_doubted_t = math.inf
        """When respiration first looked inverted, or like another kind of sensor."""
        self._spans: dict[Channel, list[list[float]]] = {channel: [] for channel in CHANNELS}
        self._guesses: list[list[float]] = []
        self._last_normal = False

    def add_guess(self, start: float, end: float, uncertainty_s: float) -> None:
        """Note that a channel's times in this stretch may be off by so much."""
        for guess in self._guesses:
            if guess[2] == uncertainty_s and 0 < start - guess[0] < guess[1] - guess[0] + 1:
                guess[1] = max(guess[1], end)
                return
        self._guesses.append([start, end, uncertainty_s])

    def uncertainty_s(self, after: float, until: float) -> float:
        """The most by which the channels may be out of step anywhere in a stretch."""
        return max(
            (s for start, end, s in self._guesses if start < until and end > after), default=0
        )

    def add_span(self, channel: Channel, start: float, end: float) -> None:
        """Note that samples arrived for this stretch, usable or not."""
        spans = self._spans[channel]
        if spans and start - spans[-1][1] < SPAN_JOIN_S:
            spans[-1][1] = end
        else:
            spans.append([start, end])
        self.newest = max(self.newest, end)

    def add_beats(self, found: Beats) -> None:
        if len(found.t):
            nn_ms = _normal_intervals(found.rr_ms, found.label, self._last_normal)
            self.beats.append(found.t, found.rr_ms, nn_ms, found.label)
            self._last_normal = bool(found.label[-1] == NORMAL)

    def add_breathing(self, found: Breathing) -> None:
        self._add_flow(found.first, found.flow)
        self.phases.append(found.change_t, found.change_phase)

    def add_derived(self, found: Derived) -> None:
        self._add_flow(found.first, found.flow)
        self.derived_rates.append(found.rate_t, found.rate)

    def _add_flow(self, first: int, flow: Floats) -> None:
        if len(flow):
            self.flow.append(np.arange(first, first + len(flow)) / GRID_HZ, flow)

    def next_signal(self, after: float, channels: tuple[Channel, ...]) -> float:
        """The first moment from `after` on for which samples arrived; infinity if none has."""
        first = math.inf
        for channel in channels:
            for start, end in self._spans[channel]:
                if end > after and start < first:
                    first = start
        return max(first, after)

    def flow_on_grid(self, first: int, count: int) -> Floats:
        """Flow at grid indices from `first` on, NaN where there is none."""
        t, flow = self.flow.between((first - 0.5) / GRID_HZ, (first + count - 0.5) / GRID_HZ)
        if len(t) == count:
            return flow
        grid = np.full(count, np.nan)
        grid[np.rint(t * GRID_HZ).astype(np.int64) - first] = flow
        return grid

    def phases_known(self, after: float, until: float) -> tuple[Floats, Codes]:
        """The phase changes of a stretch and the one before it, as they were known at its end."""
        t, phase = self.phases.between(after, until, before=1)
        known = slice(*known_changes(t, phase, after, until))
        return t[known], phase[known]

    def derived_rate(self, after: float, until: float) -> float:
        """Breaths a minute by the ECG's shape; NaN unless it showed breathing most of the time."""
        since = min(after, until - SHOWN_OVER_S)
        t, rate = self.derived_rates.between(since, until, before=1)
        if len(t) < 2:
            return math.nan
        t, rate = np.maximum(t, since), rate[1:]
        shown_s = np.diff(t) * np.isfinite(rate)
        if shown_s.sum() < max(LEAST_SHOWN_S, SHOWN_SHARE * (until - t[0])):
            return math.nan
        inside = np.isfinite(rate) & (t[1:] > after)
        if not inside.any():
            return math.nan
        return float(np.average(rate[inside], weights=shown_s[inside]))

    def forget(self, channel: Channel, until: float) -> None:
        trails = {"ecg": [self.beats], "resp": [self.flow, self.phases]}
        for trail in trails.get(channel, [self.systoles]):
            trail.forget(until)
        self._spans[channel][:-1] = [span for span in self._spans[channel][:-1] if span[1] > until]
        if channel == "ecg":  # which every analysis reads
            self.derived_rates.forget(until - SHOWN_OVER_S)
            self._guesses = [guess for guess in self._guesses if guess[1] > until]


@kernel
def known_changes(t: Floats, phase: Codes, after: float, until: float) -> tuple[int, int]:
    """Where `Series.phases_known` begins and stops among some changes."""
    first, stop = np.searchsorted(t, after, "right"), np.searchsorted(t, until, "right")
    if stop and phase[stop - 1] == APNOEA and t[stop - 1] + APNOEA_S > until:
        stop -= 1
    return max(int(first) - 1, 0), int(stop)


@kernel
def _normal_intervals(rr_ms: Floats, label: Codes, last_normal: bool) -> Floats:
    nn_ms = np.empty(len(rr_ms))
    for i in range(len(rr_ms)):
        normal = label[i] == NORMAL
        nn_ms[i] = rr_ms[i] if normal and last_normal else np.nan
        last_normal = normal
    return nn_ms
