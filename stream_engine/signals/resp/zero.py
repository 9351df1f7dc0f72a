"""The zero of flow, which a sensor's offset or drift moves.

What goes in comes out, so the zero is the mean flow over whole breaths, from one onset of inflow
to the next. It stands still in between: a running mean would rise with each inflow, and make a
hold after it look like outflow. A running mean serves only where there are no breaths to go by.
"""

from stream_engine.jit import subkernel
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.trace import RING, Record, layout

BALANCE_S = 12.0  # of whole breaths, over which the changes of the resting volume even out
RUNNING_S = 6.0  # each of the running mean's two lags
LOST_S = 1.5  # the same, once flow has kept to one side for longer than any phase
LONGEST_PHASE_S = 11.0  # or a whole recent breath, if that is longer
NOUGHT_SHARE = 0.05  # of the range of flow: this near to a level is at it

# `volume` has moved in the `cycle` samples since an onset of inflow; `cycle` is 0 without one.
# `balanced` counts the samples of whole breaths, and `idle` those since a change of phase.
ZERO = layout(
    floats="level mean low high volume balanced",
    ints="seen cycle idle one_sided",
)


@subkernel
def follow_zero(zero: Record, trace: Record, n: int, flow: float, breath_length: float) -> None:
    """Take sample `n`, and its smoothed `flow`. Only a belt's zero is known at the start."""
    zero.seen += 1
    zero.idle += 1
    zero.volume += trace.flow[n & RING]
    zero.cycle += zero.cycle > 0
    zero.low = min(zero.low, flow) if zero.seen > 1 else flow
    zero.high = max(zero.high, flow) if zero.seen > 1 else flow
    margin = NOUGHT_SHARE * (zero.high - zero.low)
    side = (flow > zero.level + margin) - (flow < zero.level - margin)
    zero.one_sided = side + (zero.one_sided if side * zero.one_sided > 0 else 0)
    patience = max(LONGEST_PHASE_S * WORK_HZ, breath_length)
    if abs(zero.one_sided) > patience:
        zero.cycle = 0
        _run(zero, flow, LOST_S)
    elif zero.idle > patience + RUNNING_S * WORK_HZ:
        _run(zero, flow, RUNNING_S)
    elif trace.level_weight == 0:
        zero.balanced = BALANCE_S * WORK_HZ
    elif zero.balanced:
        return
    elif zero.low - margin <= 0 <= zero.high + margin:  # most sensors are zeroed
        zero.level = zero.mean = 0.0
    elif zero.seen < RUNNING_S * WORK_HZ:
        zero.level = zero.mean = zero.mean + (flow - zero.mean) / zero.seen
    else:
        _run(zero, flow, RUNNING_S)


@subkernel
def balance(zero: Record, trace: Record, onset: int, n: int) -> None:
    """The inflow at sample `n` began at `onset`, which makes the breath before it whole."""
    length, volume_since = zero.cycle - (n - onset), 0.0
    for k in range(onset, n):
        volume_since += trace.flow[(k + 1) & RING]
    if zero.seen and length > 0:
        zero.balanced = min(zero.balanced + length, max(length, BALANCE_S * WORK_HZ))
        zero.level += (zero.volume - volume_since - zero.level * length) / zero.balanced
        zero.mean = zero.level
    zero.cycle, zero.volume, zero.idle = n - onset, volume_since, 0


@subkernel
def forget_zero(zero: Record) -> None:
    zero.level = zero.mean = zero.balanced = 0.0
    zero.seen = zero.cycle = zero.idle = zero.one_sided = 0


@subkernel
def _run(zero: Record, flow: float, lag_s: float) -> None:
    zero.mean += (flow - zero.mean) / (lag_s * WORK_HZ)
    zero.level += (zero.mean - zero.level) / (lag_s * WORK_HZ)
