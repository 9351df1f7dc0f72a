"""Nasal pressure made into flow: the pressure at a cannula goes with the square of the flow.

The root must be taken from the true zero: an error of 1% of the peak pressure makes inflow and
outflow differ by a fifth. Two things show the zero. The volumes in and out balance around it, which
is precise, but wrong if air leaves by the mouth. And the square law makes pressure linger there
whenever flow pauses or turns, which is precise only in a pause. So the balance is believed unless
the signal clearly lingers elsewhere.

The root is infinitely steep at zero, and would turn faint noise into flow. Within the noise it
gives way to a straight line, alike on both sides.
"""

import math

from stream_engine.jit import subkernel
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.trace import LARGEST, RING, Record, layout, limits
from stream_engine.signals.resp.zero import NOUGHT_SHARE

ENOUGH_S = 8.0  # of signal, to hold a turn of the breath
EARLY_SAMPLES, LATER_SAMPLES = 4, 64  # from one estimate to the next, before that and after
BISECTIONS = 13  # find the balance to a ten-thousandth of the signal's range
FIRST_BAND = 0.015  # of that range: the signal is looked for this near to the balance,
NARROWINGS, NARROWING = 6, 0.6  # and then ever nearer to where it lingers
STILL_SDS = 0.3  # a sample counts half if it moves by so much of the noise
BLUR_SDS, BLUR_RANGE = 2.0, 0.002  # without a pause, the lingering may be this far from the zero
PAUSING_SHARE = 0.3  # of the time: so much lingering is a pause, and is not blurred
MEAN_BEND_SDS = 2.0  # the mean size of a second difference of white noise

CANNULA = layout(floats="offset noise flow", pressure=("f8", RING + 1))


@subkernel
def undo_square(cannula: Record, trace: Record, pressure: float, usable_from: int) -> float:
    """The flow at the next sample. Samples before `usable_from` say nothing about the zero."""
    n = trace.newest + 1
    cannula.pressure[n & RING] = pressure
    if not abs(pressure) < LARGEST:
        return pressure
    if n > trace.first and pressure == cannula.pressure[(n - 1) & RING]:
        return float(cannula.flow)  # a flat line stays one, though the zero moves
    start, age = max(usable_from, trace.first, n - RING), n - trace.first
    if age < ENOUGH_S * WORK_HZ:
        if age % EARLY_SAMPLES == 0:
            _find_zero(cannula, trace.first, n + 1, True)
    elif age % LATER_SAMPLES == 0 and n - start >= ENOUGH_S * WORK_HZ:
        _find_zero(cannula, start, n + 1, False)
    above = pressure - cannula.offset
    cannula.flow = above / math.sqrt(math.hypot(above, cannula.noise)) if above else 0.0
    return float(cannula.flow)


@subkernel
def _find_zero(cannula: Record, start: int, end: int, early: bool) -> None:
    """Early on there is too little to judge by, so a plain zero that is in range is trusted."""
    low, high = limits(cannula.pressure, start, end)
    balance = cannula.offset = _balance(cannula.pressure, start, end, low, high)
    if not high > low:
        return
    level, band, share = balance, FIRST_BAND * (high - low), 0.0
    cannula.noise = band
    for _ in range(NARROWINGS):
        level, share = _linger(cannula, start, end, level, band)
        band = max(NARROWING * band, cannula.noise)
    blur = (BLUR_SDS * cannula.noise + BLUR_RANGE * (high - low)) * (1 - share / PAUSING_SHARE)
    margin = NOUGHT_SHARE * (high - low)
    if early and low - margin <= 0 <= high + margin:
        cannula.offset = 0.0
    elif abs(level - balance) > blur:
        cannula.offset = level


@subkernel
def _balance(ring: Record, start: int, end: int, low: float, high: float) -> float:
    """The level about which flow sums to nothing. Tapering discounts the breaths that are cut."""
    for _ in range(BISECTIONS):
        level, volume = (low + high) / 2, 0.0
        for n in range(start, end):
            above = ring[n & RING] - level
            if abs(above) < LARGEST:
                volume += min(n + 1 - start, end - n) * math.copysign(math.sqrt(abs(above)), above)
        low, high = (level, high) if volume > 0 else (low, level)
    return (low + high) / 2


@subkernel
def _linger(
    cannula: Record, start: int, end: int, level: float, band: float
) -> tuple[float, float]:
    """The mean of the still samples near a level, and the share that is near. Renews the noise."""
    ring, near, bends, weights, shift = cannula.pressure, 0.0, 0.0, 0.0, 0.0
    for n in range(start + 1, end - 1):
        before, here, after = ring[(n - 1) & RING], ring[n & RING], ring[(n + 1) & RING]
        bend = abs(before - 2 * here + after)
        if bend < LARGEST:
            nearness = 1 / (1 + ((here - level) / band) ** 2) ** 2
            weight = nearness / (1 + ((after - before) / (2 * STILL_SDS * cannula.noise)) ** 2)
            near, bends = near + nearness, bends + nearness * bend
            weights, shift = weights + weight, shift + weight * (here - level)
    if not (weights > 0 and bends > 0):
        return level, 0.0
    cannula.noise = bends / near / MEAN_BEND_SDS
    return level + shift / weights, near / (end - start)
