"""Consecutive blocks of beats, on which the beat-by-beat analyses run.

A block is cut out of the series as soon as it is complete, and analysed up to `DELAY_S` later: its
surrogates take milliseconds, which a service with many subjects wants to spend when it is idle.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stream_engine.analyses.common import Breaths, Doubts, breaths_of, count_beats
from stream_engine.analyses.later import Later, Workers
from stream_engine.arrays import Codes, Floats
from stream_engine.events import Baroreflex, Channel, Epoch, Event, Granger
from stream_engine.findings import TIME_DECIMALS
from stream_engine.models import hrv
from stream_engine.models.preprocess import bridge, detrend, finite_extent, sample_at
from stream_engine.models.response import REACH
from stream_engine.series import Series
from stream_engine.settings import RespKind, Settings
from stream_engine.signals.stage import GRID_HZ
from stream_engine.table import Result

BREAK_S = 5.0  # a longer silence ends a block early, rather than spoil the beats after it
MARGIN_S = 1.0  # interpolating flow at a beat needs the samples just after it
DELAY_S = BREAK_S + MARGIN_S
POLL_S = 2.0
FEWEST_REPORTED = 32  # beats; a broken block with fewer is not worth a withheld row
REPAIRED_SHARE = (0.02, 0.05)  # of a block's points, for (caution, withheld)


@dataclass(frozen=True, slots=True)
class Block:
    """`t` has one more beat than there are intervals: the one that opens the first."""

    t: Floats
    rr_ms: Floats
    nn_ms: Floats
    label: Codes
    whole: bool

    @property
    def span(self) -> tuple[float, float]:
        """`t` and `t_start` of its result."""
        return round(float(self.t[-1]), TIME_DECIMALS), round(float(self.t[0]), TIME_DECIMALS)

    def screen(self) -> tuple[Doubts, float]:
        """The doubts that the beats alone raise, and the heart rate."""
        heart_rate, _, _, irregular_share = count_beats(self.rr_ms, self.label)
        doubts = Doubts()
        doubts.add("poor_signal", withhold=not self.whole)
        doubts.screen_rhythm(irregular_share, hrv.time_domain(self.nn_ms)[1])
        return doubts, heart_rate


class BlockAnalysis(ABC):
    needs: tuple[Channel, ...] = ("ecg", "resp")
    result_type: type[Epoch | Granger | Baroreflex]

    def __init__(self, series: Series, settings: Settings, beats: int, workers: Workers) -> None:
        self.due = 0.0
        self._series = series
        self._settings = settings
        self._beats = beats
        self._workers = workers
        self._after = -math.inf
        """The next block opens at the first beat later than this."""
        self._waiting: deque[tuple[float, Later[list[Event]]]] = deque()

    @abstractmethod
    def _prepare(self, block: Block) -> Callable[[], list[Event]]:
        """Copy what the block needs from the series, and return the rest of the work."""

    @property
    def keep_from(self) -> float:
        return self._after - MARGIN_S - REACH / GRID_HZ

    def advance(self, until: float, earlier: Sequence[Result]) -> list[Event]:
        while (block := self._next_block(until - MARGIN_S)) is not None:
            if block.whole or len(block.t) >= FEWEST_REPORTED:
                deadline = float(block.t[-1]) + DELAY_S + self._workers.hold_s
                job = Later(self._prepare(block), self._workers.executor)
                self._waiting.append((deadline, job))
        events: list[Event] = []
        while self._waiting and (self._waiting[0][1].done or self._waiting[0][0] <= until):
            events += self._waiting.popleft()[1].result()
        self.due = until + (0 if self._waiting else POLL_S)
        return events

    def restore(self, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, self.result_type):
                self._after = event.t - 10.0**-TIME_DECIMALS  # its last beat opens the next

    def work_ahead(self) -> bool:
        for _, job in self._waiting:
            if not job.done:
                job.result()
                return True
        return False

    def _next_block(self, until: float) -> Block | None:
        columns = self._series.beats.between(self._after, until)
        t, rr_ms, nn_ms, label = (column[: self._beats + 1] for column in columns)
        if not len(t):
            self._after = max(self._after, until)
            return None
        breaks = np.flatnonzero(t[1:] - t[:-1] > BREAK_S)
        count = int(breaks[0]) + 1 if len(breaks) else len(t)
        whole = count > self._beats
        silent_s = min(until, self._series.newest - MARGIN_S) - t[-1]
        if not (whole or len(breaks) or silent_s > BREAK_S):
            self._after = math.nextafter(t[0], -math.inf)
            return None
        # A whole block's last beat opens the next, so that no interval is lost between them.
        self._after = math.nextafter(t[count - 1], -math.inf if whole else math.inf)
        intervals = slice(1, count)
        return Block(
            t[:count].copy(),
            rr_ms[intervals].copy(),
            nn_ms[intervals].copy(),
            label[intervals].copy(),
            whole,
        )


@dataclass(frozen=True, slots=True)
class BeatSeries:
    """Flow and RR beat by beat, detrended and without gaps; empty if withheld."""

    doubts: Doubts
    timing: Doubts
    """What else to doubt in a measure of direction."""
    heart_rate: float
    breaths: Breaths
    values: Floats
    """`[flow, rr]` by beat, each with unit variance."""
    fs: float
    """Beats a second, which turns cycles a beat into hertz."""


def beat_series(series: Series, block: Block, kind: RespKind) -> BeatSeries:
    """Pair each interval with the flow at the beat that opens it, mending a few bad ones."""
    doubts, heart_rate = block.screen()
    breaths = breaths_of(series, block.t[0], block.t[-1], kind)
    doubts.screen_breathing(breaths, heart_rate)
    timing = doubts.screen_timing(kind, series.uncertainty_s(block.t[0], block.t[-1]))
    if "irregular_rhythm" not in doubts.reasons:
        _screen_repairs(doubts, "too_many_bad_beats", block.nn_ms)
    if not doubts.withheld:
        opening_t, nn_ms = _respace(block)
        _screen_repairs(doubts, "too_many_bad_beats", nn_ms)
        first = math.floor(opening_t[0] * GRID_HZ) - 1
        grid = series.flow_on_grid(first, math.floor(opening_t[-1] * GRID_HZ) + 4 - first)
        flow = sample_at(grid, opening_t * GRID_HZ - first)
        _screen_repairs(doubts, "poor_signal", flow)
        rr_ms = bridge(nn_ms)
        values = detrend(np.array([bridge(flow), rr_ms]))
        spread = np.sqrt(np.vecdot(values, values) / len(rr_ms))[:, None]
        doubts.add("singular_fit", withhold=not spread.all())
        if not doubts.withheld:
            fs = 1000 / rr_ms.mean()
            return BeatSeries(doubts, timing, heart_rate, breaths, values / spread, fs)
    return BeatSeries(doubts, timing, heart_rate, breaths, np.empty((2, 0)), math.nan)


def _screen_repairs(doubts: Doubts, reason: str, points: Floats) -> None:
    doubts.grade(reason, 1 - finite_extent(points)[2] / max(len(points), 1), REPAIRED_SHARE)


def _respace(block: Block) -> tuple[Floats, Floats]:
    """Opening times and NN intervals, with each bad stretch recut into as many beats as fit it.

    A missed or extra beat would otherwise shift the rest of the series by one place.
    """
    good = np.flatnonzero(np.isfinite(block.nn_ms))
    opening_t, nn_ms = block.t[good], block.nn_ms[good]
    for i in np.flatnonzero(np.diff(good) > 1)[::-1]:
        start, end = block.t[good[i] + 1], block.t[good[i + 1]]
        count = max(1, round(2000 * (end - start) / (nn_ms[i] + nn_ms[i + 1])))
        opening_t = np.insert(opening_t, i + 1, np.linspace(start, end, count, endpoint=False))
        nn_ms = np.insert(nn_ms, i + 1, np.full(count, np.nan))
    return opening_t, nn_ms
