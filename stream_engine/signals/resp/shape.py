"""Whether breaths look as they should for the declared polarity and kind of sensor.

Polarity: lungs rest empty and mostly fill faster than they drain, so over a breath both volume
and flow are skewed upwards. But a hold with full lungs looks just like an upside-down pause, so
advice also needs evidence from the moving air alone: inflow is the quicker of the two, and outflow
the one that dies away. Kind: the signal stands still when the air does, which for flow is in the
middle of its range and for a belt at the ends. A symmetric breath with no pause shows neither, and
gets no warning. A warning needs a mean over many breaths that is clearly past its limit.
"""

import math

from stream_engine.jit import subkernel
from stream_engine.signals.resp.motion import weigh_motion
from stream_engine.signals.resp.trace import (
    LOOKS_INVERTED,
    LOOKS_OTHER_KIND,
    RING,
    UNCONFIRMED,
    Record,
    layout,
    log,
    mean_of,
)

CUES = 7
SKEW, MOTION, PACE, TAIL, FLOW_SKEW, MIDDLE_REST, END_REST = range(CUES)
FLOW_SKEW_WEIGHT = 0.8  # against the volume's
STILL_SLOPE = 0.3  # of the mean slope
MIDDLE = 0.25  # of the range, on each side of its centre
INVERTED_SKEW = -0.12  # an upright breath has about +0.4
INVERTED_MOTION = -0.1  # and about +0.4 of this too
CLEAR_MOTION = 0.15  # a smaller pace or tail is that of a symmetric breath
SPEECH_SKEW = 1.7  # the flow of speech, at 2 or more, rests near one end as a belt does
FLOW_MIDDLE_REST = 0.028  # share of a breath; a belt has next to none
BELT_MIDDLE_REST = 0.01  # a pause in flow gives 0.05 or more
BELT_END_REST = 0.15  # a sine has 0.12
FEWEST_BREATHS = 10
CONFIRMING_BREATHS = 15
MEMORY_BREATHS = 100
LATER_STRIDE = 3  # once the memory is full, one breath in so many is examined
STANDARD_ERRORS = 2.5

SHAPE = layout(
    ints="offered breaths warned",
    mean=("f8", CUES),
    square=("f8", CUES),
    volume=("f8", RING + 1),
)


@subkernel
def examine(shape: Record, trace: Record, smoothing: Record, start: int, end: int) -> None:
    """Take in one whole breath, and log a warning that is due. Each is given once."""
    shape.offered += 1
    if shape.warned == LOOKS_OTHER_KIND or trace.is_thermistor or end - start > RING * 7 // 8:
        return
    if shape.breaths >= MEMORY_BREATHS and shape.offered % LATER_STRIDE:
        return
    flow, volume = smoothing.light, 0.0
    drift = mean_of(flow, start, end)
    for n in range(start, end):
        volume += flow[n & RING] - drift
        shape.volume[n & RING] = volume
    flow_skew = _skew(flow, start, end)
    skew = _skew(shape.volume, start, end) + FLOW_SKEW_WEIGHT * flow_skew
    middle_rest, end_rest = _rests(flow if trace.slope_weight == 0 else shape.volume, start, end)
    motion, pace, tail = weigh_motion(flow, drift, start, end)
    if not math.isfinite(skew + motion):
        return
    shape.breaths += 1
    rate = 1 / min(shape.breaths, MEMORY_BREATHS)
    for cue, value in enumerate((skew, motion, pace, tail, flow_skew, middle_rest, end_rest)):
        shape.mean[cue] += rate * (value - shape.mean[cue])
        shape.square[cue] += rate * (value**2 - shape.square[cue])
    if shape.breaths >= FEWEST_BREATHS:
        _warn(shape, trace, end)


@subkernel
def _warn(shape: Record, trace: Record, n: int) -> None:
    is_turned = trace.slope_weight + trace.level_weight < 0
    if _looks_other_kind(shape, trace):
        shape.warned = LOOKS_OTHER_KIND
    elif shape.warned != LOOKS_INVERTED and _looks_inverted(shape, is_turned):
        shape.warned = LOOKS_INVERTED
    elif is_turned and not shape.warned and _is_unconfirmed(shape):
        shape.warned = UNCONFIRMED
    else:
        return
    log(trace, float(n), shape.warned, 0.0)


@subkernel
def _looks_other_kind(shape: Record, trace: Record) -> bool:
    if trace.level_weight == 0:
        return _surely(shape, MIDDLE_REST, -1) > FLOW_MIDDLE_REST
    return bool(
        trace.slope_weight == 0
        and _surely(shape, MIDDLE_REST, 1) < BELT_MIDDLE_REST
        and _surely(shape, END_REST, -1) > BELT_END_REST
        and shape.mean[FLOW_SKEW] < SPEECH_SKEW
    )


@subkernel
def _looks_inverted(shape: Record, is_turned: bool) -> bool:
    """Pauses can speak for a signal, unless the user turned it over, perhaps misled by a hold."""
    if is_turned and _surely(shape, TAIL, 1) < -CLEAR_MOTION and shape.mean[PACE] < CLEAR_MOTION:
        return True
    return _surely(shape, MOTION, 1) < INVERTED_MOTION and _surely(shape, SKEW, 1) < INVERTED_SKEW


@subkernel
def _is_unconfirmed(shape: Record) -> bool:
    """Whether the moving air, once given a fair hearing, has said nothing either way."""
    pace, tail = shape.mean[PACE], shape.mean[TAIL]
    return bool(shape.breaths == CONFIRMING_BREATHS and abs(pace) + abs(tail) < CLEAR_MOTION)


@subkernel
def _surely(shape: Record, cue: int, side: float) -> float:
    """The upper (side 1) or lower (-1) confidence limit of a cue's mean."""
    variance = max(0.0, shape.square[cue] - shape.mean[cue] ** 2)
    error = math.sqrt(variance / min(shape.breaths, MEMORY_BREATHS))
    return float(shape.mean[cue] + side * STANDARD_ERRORS * error)


@subkernel
def _skew(ring: Record, start: int, end: int) -> float:
    mean, square, cube = mean_of(ring, start, end), 0.0, 0.0
    for n in range(start, end):
        square += (ring[n & RING] - mean) ** 2
        cube += (ring[n & RING] - mean) ** 3
    return cube / square * math.sqrt((end - start) / square)


@subkernel
def _rests(ring: Record, start: int, end: int) -> tuple[float, float]:
    """The shares of a breath for which the signal stands still in its middle, and at its ends.

    In the middle only the longest rest counts, less one sample, since every ripple has a top.
    """
    low = high = ring[start & RING]
    travel = 0.0
    for n in range(start + 1, end):
        low, high = min(low, ring[n & RING]), max(high, ring[n & RING])
        travel += abs(ring[n & RING] - ring[(n - 1) & RING])
    rest = middle = ends = 0
    for n in range(start + 1, end):
        still = abs(ring[n & RING] - ring[(n - 1) & RING]) < STILL_SLOPE * travel / (end - start)
        is_middle = abs(ring[n & RING] - (high + low) / 2) < MIDDLE * (high - low)
        rest = rest + 1 if still and is_middle else 0
        middle, ends = max(middle, rest - 1), ends + (still and not is_middle)
    return middle / (end - start), ends / (end - start)
