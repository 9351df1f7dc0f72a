"""The respiration stage: its parts in order, and their log turned into events.

    samples -> opening -> resample -> (cannula) -> trace -> quality
    quality -> grid                                                flow and gaps
           '-> smoothing, zero -> phases, refit, onsets, sharpen   phase changes
                                     '-> shape, periodic           warnings

Everything after the resampler advances one working sample at a time, so the way in which the
input was cut cannot matter.
"""

import math

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel
from stream_engine.settings import RespSettings
from stream_engine.signals.resp.cannula import CANNULA, undo_square
from stream_engine.signals.resp.grid import GRID, REACH, STEP, fill_grid
from stream_engine.signals.resp.habit import HABIT, LENGTH
from stream_engine.signals.resp.notices import Narrator
from stream_engine.signals.resp.opening import Opening
from stream_engine.signals.resp.phases import CYCLE, close, follow, interrupt, start_cycle
from stream_engine.signals.resp.quality import (
    QUALITY,
    inspect,
    mark_search,
    may_have_moved,
    start_quality,
    undecided_from,
)
from stream_engine.signals.resp.refit import start_over
from stream_engine.signals.resp.resample import WORK_HZ, Resampler
from stream_engine.signals.resp.shape import SHAPE
from stream_engine.signals.resp.smoothing import DELAY, SMOOTHING, skip, smooth, start_smoothing
from stream_engine.signals.resp.trace import (
    CHANGES,
    LOG_ROWS,
    MISSING,
    RING,
    ROWS_PER_STEP,
    SLOPE_REACH,
    TRACE,
    Record,
    extend,
    horizon,
    start_trace,
)
from stream_engine.signals.stage import GRID_HZ, MAX_LAG_S, UNKNOWN, Breathing

REPORT_S = 2.8  # nothing is dated further back than this, so a change is reported within 3 s
HELD_FLOWS = int(MAX_LAG_S * GRID_HZ) + 1  # the most that can be waiting to be given out
NO_END = 2**60

_NO_TIMES, _NO_PHASES = np.empty(0), np.empty(0, np.int8)
_PARTS = {
    "cannula": CANNULA,
    "trace": TRACE,
    "quality": QUALITY,
    "grid": GRID,
    "smoothing": SMOOTHING,
    "habit": HABIT,
    "shape": SHAPE,
    "cycle": CYCLE,
}
_STATE = np.dtype(list(_PARTS.items()))


class BreathDetector:
    """A `Stage[Breathing]` for any sensor of breathing."""

    def __init__(self, fs: float, t0: float, settings: RespSettings) -> None:
        self._fs, self._t0 = fs, t0
        self._samples = 0
        self._last = np.empty(0)
        self._next_flow = math.ceil(t0 * GRID_HZ)
        self._narrator = Narrator(settings)
        first = STEP * self._next_flow
        self._opening = Opening(fs)
        self._resampler = Resampler(fs, t0, first)
        self._state = np.zeros(1, _STATE)
        state = self._state[0]
        lag = int((REPORT_S - self._resampler.wait_s) * WORK_HZ)
        start_trace(state["trace"], first, lag, settings)
        start_quality(state["quality"], first)
        start_smoothing(state["smoothing"], state["trace"], fs)
        start_cycle(state["cycle"], first)
        state["grid"]["next"] = first
        self._log = state["trace"]["log"]
        self.settled = t0 - 1 / WORK_HZ

    def push(self, samples: Floats) -> Breathing:
        self._samples += len(samples)
        return self._take(self._resample(self._opening.push(samples)), NO_END)

    def finish(self) -> Breathing:
        """Hold the last working sample until the smoothers have reached it."""
        work = self._resample(self._opening.finish())
        end = int(self._state[0]["trace"]["newest"]) + len(work) + 1 - SLOPE_REACH
        found = self._take(np.r_[work, self._last.repeat(DELAY)], end)
        self.settled = max(self.settled, self._t0 + self._samples / self._fs)
        return found

    def _resample(self, samples: Floats) -> Floats:
        work = self._resampler.push(samples)
        if len(work):
            self._last = work[-1:].copy()
        return work

    def _take(self, work: Floats, end: int) -> Breathing:
        flow = np.empty(len(work) // STEP + HELD_FLOWS)
        logs = []
        taken = flows = 0
        while taken < len(work):
            taken, flows, logged, settled = _advance(self._state, work, taken, flow, flows, end)
            self.settled = max(self.settled, settled)
            if logged:
                logs.append(self._log[:logged].copy())
        first, self._next_flow = self._next_flow, self._next_flow + flows
        if not logs:
            return Breathing(first, flow[:flows], _NO_TIMES, _NO_PHASES, [])
        rows = np.concatenate(logs)
        t, phase, _ = rows[rows[:, 1] < CHANGES].T
        notices = self._narrator.tell(rows)
        return Breathing(first, flow[:flows], t.copy(), phase.astype(np.int8), notices)


@kernel
def _advance(
    states: Record, work: Floats, taken: int, flow: Floats, flows: int, end: int
) -> tuple[int, int, int, float]:
    """Go on from `work[taken]` and `flow[flows]` until the input ends or the log is full.

    Returns both places, the rows logged, and the settled time. Samples from `end` on are padding.
    """
    state = states[0]
    trace, quality, smoothing, cycle = state.trace, state.quality, state.smoothing, state.cycle
    trace.logged = 0
    while taken < len(work) and trace.logged < LOG_ROWS - ROWS_PER_STEP:
        sample = work[taken]
        if trace.is_cannula:
            sample = undo_square(state.cannula, trace, sample, quality.blind_until)
        extend(trace, sample)
        taken += 1
        inspect(quality, trace, state.habit)
        if trace.newest - DELAY <= quality.blind_until:
            skip(smoothing, trace, may_have_moved(quality))
            start_over(cycle.refit)
            interrupt(cycle, trace, quality.blind_from)
        else:
            smooth(smoothing, trace, state.habit.recent[LENGTH])
            follow(cycle, trace, smoothing, state.habit, state.shape)
        oldest, until = horizon(trace), undecided_from(quality, trace)
        last = trace.newest - DELAY >= end - 1
        if cycle.phase == UNKNOWN:
            for n in range(oldest, end if last else oldest + 1):
                mark_search(quality, trace, n, cycle.changed, cycle.detached != 0)
        if last:
            close(cycle, trace, smoothing, end - 1.0)
            for n in range(end, end + REACH):
                trace.mark[n & RING] = MISSING
            until, taken = end, len(work)
        if state.grid.next < until:
            flows = fill_grid(state.grid, trace, until, flow, flows)
    return taken, flows, trace.logged, (undecided_from(quality, trace) - 1) / WORK_HZ
