"""Breathing far smaller than the habit, from a sensor that has been put back.

Size cannot tell it from a loose sensor's wander or the heart's ripple in an apnoea, but rhythm
can: wander is uneven, and the heart is too fast. So while no breath is found, the faint swings of
the drive are followed at their own scale, and each is compared with the one before.
"""

from stream_engine.jit import subkernel
from stream_engine.signals.resp.habit import PEAK, are_alike
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.trace import Record, layout

LEAST_SHARE = 0.005  # of the usual peak inflow
TURN_SHARE = 0.2  # of the last swing's peak, to pass on each side
MEMORY_S = 8.0  # over which that peak is forgotten
SWING_S = (1.7, 24.0)  # slower than a heart, and no slower than box breathing
PROOF = 6.0  # swings alike, less those unlike: noise gets there once in some 20,000 swings
SLOW_SWING_S = 5.0  # a longer swing counts for more, so that slow breaths are proved in a minute

# The swing in progress has lasted `length` samples and drawn in `volume`.
REFIT = layout(floats="peak volume last_length last_volume proof", ints="length inflowing")


@subkernel
def follow_faint(refit: Record, habit: Record, drive: float, noise: float) -> None:
    """Take the newest drive. A swing must pass `noise` both ways."""
    refit.peak = max(abs(drive), refit.peak * (1 - 1 / (MEMORY_S * WORK_HZ)))
    needed = max(noise, TURN_SHARE * refit.peak, LEAST_SHARE * habit.usual[PEAK])
    refit.length += 1
    refit.volume += max(0.0, drive)
    if refit.length > SWING_S[1] * WORK_HZ:
        refit.proof = 0.0
    if drive < -needed:
        refit.inflowing = False
    elif drive > needed and not refit.inflowing:
        length = float(refit.length)
        alike = SWING_S[0] < length / WORK_HZ < SWING_S[1] and are_alike(
            length / refit.last_length, refit.volume / refit.last_volume
        )
        gain = max(1.0, length / (SLOW_SWING_S * WORK_HZ)) if alike else -1.0
        refit.proof = min(max(0.0, refit.proof + gain), PROOF + 1)
        refit.last_length, refit.last_volume = length, refit.volume
        refit.inflowing, refit.length, refit.volume = True, 0, 0.0


@subkernel
def is_proved(refit: Record) -> bool:
    return bool(refit.proof >= PROOF)


@subkernel
def start_over(refit: Record) -> None:
    refit.proof = refit.peak = refit.last_length = 0.0
