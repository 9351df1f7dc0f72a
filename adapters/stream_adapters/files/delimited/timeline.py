"""Finds a steady rate and the gaps in a column of times that may be rounded or jittered.

The rows are taken to be evenly sampled, and their stamps to wobble about the truth. A step that
the wobble cannot explain ends a stretch. One slope, fitted to all stretches, gives the period;
each stretch's middle then places it, so a single late stamp leaves no trace but a lost row does.
Rows that came in bursts, and were stamped as they were written, share one stamp a burst.
Everything is in the column's own unit until `Stamps.timeline` is told what that is.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from stream_engine.arrays import Flags, Floats
from stream_engine.errors import InputError

WINDOW_ROWS = 1000  # the wobble is measured over stretches of this length
MIN_STRETCH_ROWS = 3  # a shorter stretch is a stray stamp
SHORT_STRETCH_ROWS = 100  # the mean of a shorter stretch still carries the wobble
RATE_TOLERANCE = 0.01  # real clocks wander far less than this
RATE_ROUNDING = (1e-9, 1e-3)  # from the noise of arithmetic to a millisecond in an RR interval
MAX_STEP_BACK_S = 1.0  # up to here it is a repeated packet, and the copy is dropped later
MAX_REPEATED_SHARE = 0.1  # more than this is a counter that wraps around
MAX_GAP_S = 31 * 86_400.0
BURST_ROWS = (3, 1000)  # from a few samples in a radio packet to some seconds of them
LEAST_BURSTS = 4
BURST_PAUSE = 5.0  # the pause between bursts, in steps within one


@dataclass(frozen=True)
class Timeline:
    fs: float
    rows: int
    runs: list[tuple[int, float]]
    """The first row of each run without a gap, and its time since the table's first row."""

    @property
    def duration_s(self) -> float:
        row, t = self.runs[-1]
        return t + (self.rows - row) / self.fs

    def time_of(self, row: int) -> float:
        first, t = self.runs[bisect_right(self.runs, row, key=itemgetter(0)) - 1]
        return t + (row - first) / self.fs

    def row_before(self, t: float) -> int:
        """A row from which reading misses nothing after this time."""
        index = bisect_right(self.runs, max(t, 0.0), key=itemgetter(1)) - 1
        first, begin = self.runs[index]
        end = self.runs[index + 1][0] if index + 1 < len(self.runs) else self.rows
        return int(min(first + max(t - begin, 0) * self.fs, end))


@dataclass(frozen=True)
class _Stretch:
    first_row: int
    count: int
    mean_row: float
    mean_t: float
    slack: float
    follows_break: bool


def _wobble(rows: Floats, t: Floats) -> float:
    """How far apart the stamps stray around a straight line, in a typical window."""
    size = min(WINDOW_ROWS, max(len(t) // 8, 2))
    x, y = (a[: len(a) // size * size].reshape(-1, size) for a in (rows, t))
    x, y = x - x.mean(1, keepdims=True), y - y.mean(1, keepdims=True)
    slope = (x * y).sum(1, keepdims=True) / (x * x).sum(1, keepdims=True)
    return float(np.median(np.ptp(y - slope * x, axis=1)))


def _usual_step(rows: Floats, t: Floats) -> tuple[float, float]:
    """The period, roughly, and how far a step may differ from it without being a break."""
    steps = np.diff(t) / np.diff(rows)
    if not np.any(steps > 0) or np.mean(steps < 0) > 0.5:
        raise InputError("its times do not increase: sort the rows by time")
    median, wobble = float(np.median(steps)), _wobble(rows, t)
    if median > 0 and np.quantile(steps, 0.001) > 0.6 * median:
        # Late stamps never catch up, so long steps are lost rows, or else a last digit ticking.
        is_one_digit = abs(math.log10(median) - round(math.log10(median))) < 0.001
        if not (is_one_digit and 0.4 * median < wobble < 1.2 * median and _ticks(steps, median)):
            period = float(steps[np.abs(steps - median) < 0.6 * median].mean())
            return period, period / 2
    longest = 2 * np.quantile(steps[steps > 0], 0.9)
    period = float(steps[np.abs(steps) <= max(longest, 1.5 * wobble)].mean())
    return period, max(period / 2, 1.5 * wobble, float(np.median(steps[steps > 0])))


def _ticks(steps: Floats, digit: float) -> bool:
    """Whether the long steps come as regularly as rounding would bring them."""
    spacing = np.diff(np.flatnonzero(steps > 1.5 * digit))
    return len(spacing) > 2 and bool(np.ptp(np.quantile(spacing, [0.1, 0.9])) <= 2)


def _bursts(t: Floats) -> tuple[float, int]:
    """The least pause between bursts and their usual rows, or (0, 1) if the rows came evenly.

    Most of the time passes in the pauses, which is not so where a few rows were lost. And the
    pauses vary, which is not so where a last digit ticks.
    """
    steps = np.diff(t)
    within = max(float(np.median(steps)), 0.0)
    rising = np.sort(steps[steps > BURST_PAUSE * within])
    if len(rising) < LEAST_BURSTS:
        return 0.0, 1
    # Hiccups within a burst are many but short, and dropouts long but few.
    rising = rising[: len(rising) - max(len(rising) // 20, 1)]
    pause = float(rising[np.searchsorted(np.cumsum(rising), rising.sum() / 2)])
    least = max(pause / BURST_PAUSE, BURST_PAUSE * within)
    ends = np.flatnonzero(steps > least)
    rows = int(np.median(np.diff(ends))) if len(ends) >= LEAST_BURSTS else 1
    is_rounding = not within and np.ptp(np.quantile(steps[ends], [0.2, 0.8])) < 0.01 * pause
    if is_rounding or not BURST_ROWS[0] <= rows <= BURST_ROWS[1] or rows * within > pause:
        return 0.0, 1
    return least, rows


def _jump_error(jump_s: float, row: int, is_back_at_first: bool) -> InputError:
    if is_back_at_first:
        cause = "where it starts again: save each block or recording in a file of its own"
    elif abs(jump_s + 3600) < 2:
        cause = "as when summer time ends: give the --timezone in which it was recorded"
    else:
        cause = "as when a clock is set or rows are out of order: sort the rows, or split it there"
    return InputError(f"its time jumps by {jump_s:+.6g} s at data row {row + 1}, {cause}")


class Stamps:
    """One pass over a time column, in blocks. A row without a stamp is NaN."""

    def __init__(self, blocks: Iterable[Floats]) -> None:
        self.first = math.nan
        self.rows = 0
        self.burst_rows = 1
        self._least_pause = 0.0
        self._stretches: list[_Stretch] = []
        self._sum_xx = self._sum_xy = self._wobble = 0.0
        self._slowest = (0.0, 0.0)  # the least that some window's period can be, and its time
        self._fastest = (math.inf, 0.0)
        self._step: tuple[float, float] | None = None
        self._last: tuple[float, float] | None = None
        for block in blocks:
            stamped = np.flatnonzero(~np.isnan(block))
            if len(stamped) > (self._step is None):
                self.first = block[stamped[0]] if self._step is None else self.first
                self._add(stamped.astype(np.float64) + self.rows, block[stamped] - self.first)
            self.rows += len(block)
        if self._sum_xy <= 0:
            raise InputError("its time column holds too few rising times to give a rate")
        self.period = self._sum_xy / self._sum_xx

    def _add(self, rows: Floats, t: Floats) -> None:
        if self._step is None:
            self._least_pause, self.burst_rows = _bursts(t)
        if self.burst_rows > 1:
            opens = np.abs(np.diff(t, prepend=-np.inf)) > self._least_pause
            t = t[opens][np.cumsum(opens) - 1]
        if self._step is None or len(t) > 8 * WINDOW_ROWS:
            self._step = _usual_step(rows, t)
            self._wobble = max(self._wobble, min(_wobble(rows, t), self._step[1]))
        period, slack = self._step
        last_row, last_t = self._last or (rows[0], t[0])
        self._last = rows[-1], t[-1]
        breaks = np.abs(np.diff(t - rows * period, prepend=last_t - last_row * period)) > slack
        starts = np.union1d([0], np.flatnonzero(breaks))
        counts = np.diff(starts, append=len(t))
        mean_rows, mean_t = (np.add.reduceat(a, starts) / counts for a in (rows, t))
        for i in np.flatnonzero(counts >= SHORT_STRETCH_ROWS):
            part = slice(starts[i], starts[i] + counts[i])
            mean_t[i] = np.median(t[part] - (rows[part] - mean_rows[i]) * period)
        self._fit(rows, t, breaks)
        self._stretches += [
            _Stretch(int(rows[i]), int(count), float(row), float(time), slack, bool(breaks[i]))
            for i, count, row, time in zip(starts, counts, mean_rows, mean_t, strict=True)
            if count >= MIN_STRETCH_ROWS
        ]
        for a in range(0, len(t) - WINDOW_ROWS, WINDOW_ROWS):
            b = a + WINDOW_ROWS
            if not breaks[a + 1 : b + 1].any():
                span, count = t[b] - t[a], rows[b] - rows[a]
                self._slowest = max(self._slowest, ((span - 2 * slack) / count, t[a]))
                self._fastest = min(self._fastest, ((span + 2 * slack) / count, t[a]))

    def _fit(self, rows: Floats, t: Floats, breaks: Flags) -> None:
        """Add to the slope. Of rows that share a stamp, only the last tells when it ticked."""
        used = np.flatnonzero((np.diff(t) != 0) & ~breaks[1:])
        stretch = np.cumsum(breaks)[used]
        counts = np.bincount(stretch)[stretch]
        x, y = (a - np.bincount(stretch, a)[stretch] / counts for a in (rows[used], t[used]))
        self._sum_xx += float(x @ x)
        self._sum_xy += float(x @ y)

    def timeline(self, unit_s: float) -> Timeline:
        """The rate and the runs, for a column in units of `unit_s` seconds."""
        for period, t in (
            max(self._slowest, (self.period, 0)),
            min(self._fastest, (self.period, 0)),
        ):
            if abs(period / self.period - 1) > RATE_TOLERANCE:
                raise InputError(
                    f"its rate is not steady: about {1 / period / unit_s:.4g} Hz at "
                    f"{t * unit_s:.0f} s, but {1 / self.period / unit_s:.4g} Hz overall. "
                    "Split or resample the file"
                )
        fs = 1 / (self.period * unit_s)
        # Take the roundest rate whose drift over the whole file would hide in the wobble.
        doubt = np.clip(self._wobble / (self.period * self.rows) / 3, *RATE_ROUNDING)
        fs = next(r for d in range(16) if abs((r := float(f"{fs:.{d}e}")) / fs - 1) <= doubt)
        timeline = Timeline(fs, self.rows, list(self._runs(fs, unit_s)))
        if timeline.duration_s * fs < (1 - MAX_REPEATED_SHARE) * self.rows:
            raise InputError("its times keep stepping back: delete that column and give --rate")
        return timeline

    def _runs(self, fs: float, unit_s: float) -> Iterator[tuple[int, float]]:
        yield 0, 0.0
        lost, level = 0, None
        levels = np.array([s.mean_t * unit_s * fs - s.mean_row for s in self._stretches])
        long = np.flatnonzero([s.count >= SHORT_STRETCH_ROWS for s in self._stretches])
        for index, (stretch, here) in enumerate(zip(self._stretches, levels.tolist(), strict=True)):
            following = long[np.searchsorted(long, index) :][:1]
            if len(following) and here > levels[following[0]] + 0.5:
                continue  # a few late stamps, and the next ones caught up
            shift = 0.0 if level is None or not stretch.follows_break else here - level
            is_short = stretch.count < SHORT_STRETCH_ROWS
            whole = self.burst_rows * round(shift / self.burst_rows)  # bursts are lost whole
            if whole and abs(shift) > is_short * stretch.slack * unit_s * fs:
                if not -MAX_STEP_BACK_S <= shift / fs <= MAX_GAP_S:
                    t = (stretch.first_row + lost + shift) / fs
                    raise _jump_error(shift / fs, stretch.first_row, abs(t) < MAX_STEP_BACK_S)
                lost += whole
                level = here - (shift - whole)
                yield stretch.first_row, (stretch.first_row + lost) / fs
            elif level is None or not is_short:
                level = here
