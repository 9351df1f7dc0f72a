"""The recent past of one subject, in bounded space."""

import math
from collections import deque
from operator import attrgetter

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.events import Chunk, Rolling

FITS = ("ins", "exp", "all")
BANDS = ("hf", "lf", "breath")
TREND_S = 1800.0
SLOT_S = 10.0

_TRENDED = [
    f"{fit}.coherence_{band}{part}" for fit in FITS for band in BANDS for part in ("", "_threshold")
]
_trended = attrgetter("t", *_TRENDED)


class Trace:
    """The last seconds of one channel."""

    def __init__(self, span_s: float) -> None:
        self.span_s = span_s
        self.t_end = -math.inf
        self._chunks: deque[Chunk] = deque()

    def add(self, chunk: Chunk) -> None:
        excess = len(chunk.samples) - math.ceil(self.span_s * chunk.fs)
        if excess > 0:
            kept = chunk.samples[excess:].copy()
            chunk = Chunk(chunk.channel, chunk.t + excess / chunk.fs, chunk.fs, kept)
        self._chunks.append(chunk)
        self.t_end = chunk.t_end
        while self._chunks[0].t_end < self.t_end - self.span_s:
            self._chunks.popleft()

    def since(self, start: float) -> tuple[Floats, Floats]:
        """Times and values from about `start` on, with a NaN wherever samples were lost."""
        times, values, due = [np.empty(0)], [np.empty(0)], math.inf
        for chunk in self._chunks:
            if chunk.t_end > start:
                if chunk.t > due + 1 / chunk.fs:
                    times.append(np.array([due]))
                    values.append(np.array([np.nan]))
                times.append(chunk.t + np.arange(len(chunk.samples)) / chunk.fs)
                values.append(chunk.samples)
                due = chunk.t_end
        return np.concatenate(times), np.concatenate(values)


class Trend:
    """Each fit's coherences and chance levels, one row for each slot of time, in a ring."""

    def __init__(self) -> None:
        self._rows = np.full((round(TREND_S / SLOT_S), 1 + len(_TRENDED)), np.nan)

    def add(self, rolling: Rolling) -> None:
        self._rows[int(rolling.t // SLOT_S) % len(self._rows)] = _trended(rolling)

    def series(self, fit: str, band: str, start: float, hop_s: float) -> Floats:
        """Rows of time, value and threshold from `start` on, with NaN where results are absent."""
        column = 1 + _TRENDED.index(f"{fit}.coherence_{band}")
        rows = self._rows[self._rows[:, 0] >= start][:, [0, column, column + 1]]
        rows = rows[np.argsort(rows[:, 0])]
        before_gap = np.flatnonzero(np.diff(rows[:, 0]) > 2 * max(hop_s, SLOT_S))
        if len(before_gap):
            rows = np.insert(rows, before_gap + 1, rows[before_gap] + [1, np.nan, np.nan], axis=0)
        return rows.T
