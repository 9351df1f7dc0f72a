"""What the moving air of one breath says about its polarity, whatever rests lie between.

Its pace is the log of how much quicker inflow is than outflow. Its tail is how much earlier the
weight of outflow comes than that of inflow, each within its own length: passive outflow peaks at
once and dies away. Both are positive for most upright breaths, and no pause changes either.
"""

import math

from stream_engine.jit import subkernel
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.smoothing import LIGHT_LEAD
from stream_engine.signals.resp.trace import RING, Record

MOVING_SHARE = 0.15  # of a phase's typical flow: less is rest
BODY_SHARE = 0.2  # of its peak: less is left out, since smoothing blends it with what lies beside
TAIL_WEIGHT = 5.0  # makes the tail vary between people as much as the pace does
TURN_S = 0.4  # a breath with no hold is at rest for less than this
HELD_PACE = 0.3  # beside a longer rest, inflow may well be this much slower than outflow
DELIBERATE_S = 2.0  # a hold this long is made at will, and so may the pace be:
CLEAR_TAIL = -0.15  # it takes a slower inflow and also a tail like this
LONGEST_PAUSE_S = 4.0  # few pause for longer after outflow, so a longer rest is taken for a hold


@subkernel
def weigh_motion(flow: Record, zero: float, start: int, end: int) -> tuple[float, float, float]:
    """The evidence that a breath is upright, its pace and its tail. It ends as outflow begins.

    The longer the rest with full lungs, the more it takes to speak against the breath.
    """
    in_speed, in_centre = _lobe(flow, zero, start, end, 1.0)
    out_speed, out_centre = _lobe(flow, zero, start, end, -1.0)
    pace, tail = math.log(in_speed / out_speed), TAIL_WEIGHT * (in_centre - out_centre)
    n, rest_s = end + LIGHT_LEAD, 0.0
    while n > start and flow[n & RING] - zero < MOVING_SHARE * in_speed:
        rest_s += (zero - flow[n & RING] < MOVING_SHARE * out_speed) / WORK_HZ
        n -= 1
    if rest_s < TURN_S:
        return pace + min(tail, 0.0), pace, tail
    evidence = tail + max(pace, min(0.0, pace + HELD_PACE))
    if rest_s < DELIBERATE_S or (rest_s < LONGEST_PAUSE_S and pace < 0 and tail < CLEAR_TAIL):
        return evidence, pace, tail
    return max(evidence, 0.0), pace, tail


@subkernel
def _lobe(flow: Record, zero: float, start: int, end: int, sign: float) -> tuple[float, float]:
    """A phase's typical flow, and its centre of weight as a share of its length."""
    top, volume, power = start, 0.0, 0.0
    for n in range(start, end):
        moving = max(0.0, sign * (flow[n & RING] - zero))
        volume, power = volume + moving, power + moving**2
        if sign * flow[n & RING] > sign * flow[top & RING]:
            top = n
    level = zero + BODY_SHARE * (flow[top & RING] - zero)
    first = top
    while first > start - WORK_HZ and sign * (flow[(first - 1) & RING] - level) > 0:
        first -= 1
    last, weight, moment = first, 0.0, 0.0
    while last < end and sign * (flow[last & RING] - level) > 0:
        weight += flow[last & RING] - level
        moment += (flow[last & RING] - level) * (last - first + 0.5)
        last += 1
    return power / volume, moment / weight / (last - first)
