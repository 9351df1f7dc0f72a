"""Breathing far smaller than the habit, from a sensor that has been put back.

Size cannot tell it from a loose sensor's wander or the heart's ripple in an apnoea, but rhythm
can: wander is uneven and does not return, and the heart is too fast. So while no breath is found,
the faint swings of the drive are followed at their own scale, each compared with the one before.
"""

from stream_engine.jit import subkernel
from stream_engine.signals.resp.habit import PEAK, are_alike
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.trace import Record, layout

LEAST_SHARE = 0.005  # of the usual peak inflow
TURN_SHARE = 0.2  # of the last swing's peak, to pass on each side
MEMORY_S = 8.0  # over which that peak is forgotten
SWING_S = (1.7, 24.0)  # slower than a heart, and no slower than box breathing
UNBALANCED = 1.4  # the most by which the volumes in and out of one breath differ
PROOF = 4.0  # swings like breaths, less the others: one swing of noise in twenty is like a breath
SLOW_SWING_S, SLOW_GAIN = 4.5, 1.4  # a longer swing counts for more, up to this, to save time

# The swing in progress has lasted `length` samples and moved `volume` in and `spent` out.
REFIT = layout(floats="peak volume spent last_length last_volume proof", ints="length inflowing")


@subkernel
def follow_faint(refit: Record, habit: Record, drive: float, noise: float) -> None:
    """Take the newest drive. A swing must pass `noise` both ways."""
    refit.peak = max(abs(drive), refit.peak * (1 - 1 / (MEMORY_S * WORK_HZ)))
    needed = max(noise, TURN_SHARE * refit.peak, LEAST_SHARE * habit.usual[PEAK])
    refit.length += 1
    refit.volume += max(0.0, drive)
    refit.spent += max(0.0, -drive)
    if refit.length > SWING_S[1] * WORK_HZ:
        refit.proof = 0.0
    if drive < -needed:
        refit.inflowing = False
    elif drive > needed and not refit.inflowing:
        gain = min(max(1.0, refit.length / (SLOW_SWING_S * WORK_HZ)), SLOW_GAIN)
        refit.proof = min(max(0.0, refit.proof + (gain if _is_breath(refit) else -1)), PROOF + 1)
        refit.last_length, refit.last_volume = refit.length, refit.volume
        refit.inflowing, refit.length, refit.volume, refit.spent = True, 0, 0.0, 0.0


@subkernel
def _is_breath(refit: Record) -> bool:
    return bool(
        SWING_S[0] < refit.length / WORK_HZ < SWING_S[1]
        and 1 / UNBALANCED < refit.volume / refit.spent < UNBALANCED
        and are_alike(refit.length / refit.last_length, refit.volume / refit.last_volume)
    )


@subkernel
def is_proved(refit: Record) -> bool:
    return bool(refit.proof >= PROOF)


@subkernel
def start_over(refit: Record) -> None:
    refit.proof = refit.peak = refit.last_length = 0.0
