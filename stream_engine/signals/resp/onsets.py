"""When a phase began, looking back from the moment at which it became certain.

The drive says that there is a breath, but its smoothing spreads a sharp onset into the pause
before it. So the time is taken from ever finer flows, each within bounds set by the one before,
which keep the heart's ripple from moving it far. Times are fractional working samples.
"""

from stream_engine.jit import subkernel
from stream_engine.signals.resp.smoothing import LIGHT_LEAD
from stream_engine.signals.resp.trace import RING, Record

FOOT = 0.2  # the rise of inflow is followed down through these shares of its peak,
FLANK = 0.6  # and on along the same line to zero
TURN_SHARE = 0.04  # of peak inflow: less outflow than this is still the top of the breath
TURN_SAMPLES = 4  # how far the light flow may move a turn


@subkernel
def inflow_onset(smoothing: Record, earliest: int, n: int, above: int) -> float:
    """The foot of the inflow that is under way at `n`, and has been for `above` samples."""
    foot, flank = _rise(smoothing.drive, earliest, n - above, n)
    for flow in (smoothing.light, smoothing.fine):
        finer_foot, finer_flank = _rise(flow, earliest, int(flank) + 1, n + LIGHT_LEAD)
        foot = max(min(finer_foot, flank), foot)
        flank = max(min(finer_flank, flank + 1), foot)
    return foot


@subkernel
def outflow_onset(smoothing: Record, earliest: int, n: int, peak: float) -> float:
    """The start of the outflow that is under way at `n`."""
    level = -TURN_SHARE * peak
    turn = last_crossing(smoothing.drive, earliest, n, level, -1.0)
    start, end = int(turn) - TURN_SAMPLES, int(turn) + TURN_SAMPLES + 1
    for k in range(start, end):
        if smoothing.light[(k + 1) & RING] >= smoothing.light[k & RING]:
            return turn  # ripple, or a flat top
    return last_crossing(smoothing.light, start, end, level, -1.0)


@subkernel
def _rise(flow: Record, earliest: int, within: int, latest: int) -> tuple[float, float]:
    """The foot and the flank of the inflow that holds the sample `within`."""
    top = within
    for n in range(within, latest + 1):
        if flow[n & RING] > flow[top & RING]:
            top = n
        elif flow[n & RING] < 0 < flow[top & RING]:
            break
    peak = flow[top & RING]
    flank = last_crossing(flow, earliest, top, FLANK * peak, 1.0)
    foot = last_crossing(flow, earliest, int(flank) + 1, FOOT * peak, 1.0)
    return foot - min((flank - foot) * FOOT / (FLANK - FOOT), LIGHT_LEAD), flank


@subkernel
def last_crossing(flow: Record, earliest: int, end: int, level: float, sign: float) -> float:
    """When flow last passed `level` before `end`, going up (sign 1) or down (-1)."""
    after = sign * (flow[end & RING] - level)
    if after <= 0:
        return float(end)
    for n in range(end - 1, earliest - 1, -1):
        before = sign * (flow[n & RING] - level)
        if before <= 0:
            return float(n + before / (before - after))
        after = before
    return float(earliest)
