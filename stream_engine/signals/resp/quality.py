"""Marks the samples that cannot be used: missing, flat, clipped, or swamped by movement.

A mark reaches a little to each side of its cause. A dropout of a few samples is a gap in the
flow, but phases are followed across it on a straight line. Bedside monitors clip each breath for
a second or two, so only a longer constant stretch is a gap; until it is known which, the flow is
held back. Movement is a change far beyond anything in the subject's usual breath.
"""

from stream_engine.jit import subkernel
from stream_engine.signals.resp.habit import RANGE, STEP, is_erratic, is_known
from stream_engine.signals.resp.opening import OPENING_S
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.smoothing import HEAVY_REACH
from stream_engine.signals.resp.trace import (
    CLIPPED,
    FLAT,
    LARGEST,
    LEAD_OFF,
    MISSING,
    MOTION,
    RING,
    SLOPE_REACH,
    USABLE,
    Record,
    horizon,
    layout,
    limits,
)

BRIDGE_S = 1.1  # with the filters' reach; about half a second of samples
FLAT_S = 4.25  # the longest that the stage's promise on delay allows
HANDLING_S = 10.0  # of missing samples: time enough to refit a sensor
MARGIN = 4  # samples marked on each side of a flat stretch
SWING_SAMPLES = 8
SWING_RANGES = 4.0  # in half a second; a deep sigh covers about two
STILL_MOVING_RANGES = 2.5  # less keeps a movement going than starts one
JOLT_STEPS = 6.0  # a jolt is this much steeper than any part of the usual breath,
JOLT_RANGES = 0.8  # and about as large as the breath
FIRST_JOLT_STEPS = 30.0  # before any breath is known: this much steeper than anything
STEEPEST_S = 10.0  # in about this long
CALM_S = 1.0  # a movement is over after this long without another
RELEARN_S = 75.0  # a movement this long is a new size of signal
ERRATIC_RELEARN_S = 4.0  # the same, if what went before may have been noise

# `missing`, `constant` and `moving` count samples. `reason` is the newest mark, and `cause` that of
# the blind stretch as a whole.
QUALITY = layout(
    floats="held steepest",
    ints="missing constant moving reason cause marked_until blind_from blind_until",
)


def start_quality(quality: Record, first: int) -> None:
    quality["marked_until"] = quality["blind_until"] = first - 1


@subkernel
def inspect(quality: Record, trace: Record, habit: Record) -> None:
    """Judge the newest sample. Phases cannot be told from `blind_from` to `blind_until`."""
    n = trace.newest
    if n <= quality.marked_until:
        trace.mark[n & RING] = quality.reason
    _inspect_missing(quality, trace)
    _inspect_constant(quality, trace)
    _inspect_movement(quality, trace, habit)


@subkernel
def mark_search(quality: Record, trace: Record, n: int, last_change: float, detached: bool) -> None:
    """While no breath is found, a movement's gap goes on, and a detached sensor makes one."""
    if trace.mark[n & RING] != USABLE:
        return
    if detached:
        trace.mark[n & RING] = LEAD_OFF
    elif quality.cause == MOTION and quality.blind_from <= n and last_change < quality.blind_until:
        trace.mark[n & RING] = MOTION


@subkernel
def may_have_moved(quality: Record) -> bool:
    """Whether the sensor may come out of the present gap with another offset or size."""
    return bool(quality.reason != MISSING or quality.missing > HANDLING_S * WORK_HZ)


@subkernel
def undecided_from(quality: Record, trace: Record) -> int:
    """The first sample whose mark may yet change."""
    if 0 < quality.constant < FLAT_S * WORK_HZ:
        return int(min(horizon(trace), trace.newest - quality.constant - 3 * MARGIN))
    return horizon(trace)


@subkernel
def _mark(quality: Record, trace: Record, start: int, end: int, reason: int, blinds: bool) -> None:
    for n in range(start, trace.newest + 1):
        if reason != MOTION or trace.mark[n & RING] == USABLE:
            trace.mark[n & RING] = reason
    quality.reason, quality.marked_until = reason, max(end, quality.marked_until)
    if blinds:
        if start > quality.blind_until:
            quality.blind_from, quality.cause = start, reason
        elif reason != MOTION:
            quality.cause = reason
        quality.blind_until = quality.marked_until + HEAVY_REACH


@subkernel
def _inspect_missing(quality: Record, trace: Record) -> None:
    n = trace.newest - SLOPE_REACH
    flow = trace.flow[n & RING]
    bridged = quality.missing < BRIDGE_S * WORK_HZ and n - quality.missing > quality.blind_until
    if not abs(flow) < LARGEST:
        quality.missing += 1
        trace.flow[n & RING] = quality.held
        start = n - min(quality.missing, int(BRIDGE_S * WORK_HZ))
        _mark(quality, trace, start + 1, trace.newest - 1, MISSING, not bridged)
        return
    for back in range(1, quality.missing + 1 if bridged else 0):
        trace.flow[(n - back) & RING] = flow + (quality.held - flow) * back / (quality.missing + 1)
    quality.missing, quality.held = 0, flow


@subkernel
def _inspect_constant(quality: Record, trace: Record) -> None:
    n, limit = trace.newest, int(FLAT_S * WORK_HZ)
    same = trace.raw[n & RING] == trace.raw[(n - 1) & RING]
    quality.constant = quality.constant + 1 if same else 0
    if quality.constant == limit:
        reason = CLIPPED if _is_rail(trace, n - limit) else FLAT
        for k in range(n - limit - 3 * MARGIN, n - limit):  # the jump to it was no movement
            if trace.mark[k & RING] == MOTION:
                trace.mark[k & RING] = reason
        _mark(quality, trace, n - limit - MARGIN, n + MARGIN, reason, True)
    elif quality.constant > limit:
        _mark(quality, trace, n, n + MARGIN, quality.reason, True)


@subkernel
def _is_rail(trace: Record, start: int) -> bool:
    """Whether the constant stretch lies beyond the signal before it, and is not a plain zero."""
    level, above, below = trace.raw[start & RING], 0, 0
    for n in range(start - RING // 2, start - 2 * MARGIN):
        above += trace.raw[n & RING] > level
        below += trace.raw[n & RING] < level
    return bool(level != 0 and (above == 0) != (below == 0))


@subkernel
def _inspect_movement(quality: Record, trace: Record, habit: Record) -> None:
    n = trace.newest
    moving = quality.reason == MOTION and n <= quality.marked_until
    if is_known(habit):
        limit = (STILL_MOVING_RANGES if moving else SWING_RANGES) * habit.usual[RANGE]
        bend = abs(_change(trace, n, 1) - _change(trace, n - 2, 1))
        moves = abs(_change(trace, n, SWING_SAMPLES)) > limit or (
            bend > JOLT_STEPS * habit.usual[STEP]
            and abs(_change(trace, n, 3)) > JOLT_RANGES * habit.usual[RANGE]
        )
    else:
        moves = abs(_change(trace, n, 1)) > FIRST_JOLT_STEPS * quality.steepest > 0
        moves = moves and n - trace.first >= OPENING_S * WORK_HZ - MARGIN
        if moves and trace.slope_weight == 0:  # unlike volume, flow can begin at once
            low, high = limits(trace.raw, n - RING // 2, n - SWING_SAMPLES)
            moves = abs(_change(trace, n, 1)) > SWING_RANGES * (high - low)
        if moves:  # the sensor has only now been put on
            habit.breaths = 0
    step = abs(_change(trace, n - SWING_SAMPLES, 1))
    if step < LARGEST:
        quality.steepest = max(step, quality.steepest * (1 - 1 / (STEEPEST_S * WORK_HZ)))
    if moves:
        _mark(quality, trace, n - SWING_SAMPLES, n + int(CALM_S * WORK_HZ), MOTION, True)
    quality.moving = quality.moving + 1 if moving else max(0, quality.moving - 1)
    if quality.moving > (ERRATIC_RELEARN_S if is_erratic(habit) else RELEARN_S) * WORK_HZ:
        habit.breaths = quality.moving = 0


@subkernel
def _change(trace: Record, n: int, samples: int) -> float:
    return float(trace.raw[n & RING] - trace.raw[(n - samples) & RING])
