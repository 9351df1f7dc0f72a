"""Finds a steady rate and the gaps in a column of times that may be rounded or jittered.

The rows are taken to be evenly sampled, and their stamps to wobble about the truth. A step that
the wobble cannot explain ends a stretch. One slope, fitted to all stretches, gives the period;
each stretch's middle then places it, so a single late stamp leaves no trace but a lost row does.
Everything is in the column's own unit until `Stamps.timeline` is told what that is.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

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


class Stamps:
    """One pass over a time column, in blocks. A row without a stamp is NaN."""

    def __init__(self, blocks: Iterable[Floats]) -> None:
        self.first = math.nan
        self.rows = 0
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
            if abs(shift) > max(0.5, is_short * stretch.slack * unit_s * fs):
                if not -MAX_STEP_BACK_S <= shift / fs <= MAX_GAP_S:
                    raise InputError(
                        f"its time jumps by {shift / fs:+.6g} s at data row "
                        f"{stretch.first_row + 1}. Split the file there, or set --timezone if "
                        "summer time ended"
                    )
                lost += round(shift)
                level = here - (shift - round(shift))
                yield stretch.first_row, (stretch.first_row + lost) / fs
            elif level is None or not is_short:
                level = here
