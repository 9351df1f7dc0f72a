"""An onset from the smoothed flows, moved to where the unsmoothed signal has its corner.

Smoothing is proof against the heart's ripple, but it is wrong by up to 0.7 s after a hold, and
beside a much quicker phase. A fitted corner has neither fault, but ripple misleads it. So the
corner is believed as far as it fits, and the more readily where smoothing is known to fail.
"""

from stream_engine.jit import subkernel
from stream_engine.signals.resp.corner import fit_corner
from stream_engine.signals.resp.onsets import last_crossing
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.smoothing import HEAVY_REACH, LIGHT_LEAD
from stream_engine.signals.resp.trace import LARGEST, RING, Record, mean_of

FLANK = 0.8  # of its peak: a flow is fitted up to here
LOOK_BACK = 40  # samples in which the phase before is looked for;
BEFORE_SHARE = 0.3  # a flow under this share of the new one is not that phase
RESTING_SHARE = 0.1  # but outflow dies away slowly, and is over only under this share
REST_RISES = 1.5  # the rest that is fitted, as a multiple of the rise,
SHORTEST_REST = 8  # and in samples
NARROWING = 0.6  # a rise is cut to this share, again and again, since few rise evenly,
IN_ERROR, OUT_ERROR = 0.25, 0.45  # while its standard error stays under this many samples
SHORTEST_RISE = 3
IN_MISFIT, OUT_MISFIT = 0.02, 0.007  # of a breath's volume: a corner that fits so is half believed
SURE_HOLD_S = 2.5  # ripple does not fake a longer hold,
LOPSIDED = 2.3  # nor a phase this much quicker than the next
QUICKER = 1.7  # smoothing puts a turn late if a flow this much quicker has just stopped short
ABRUPT = 4  # samples from flank to standstill: a rail is met at full speed, and a hold is not
SHOULDER_REACH, SHOULDER_SHARE = 24, 0.4  # samples, and the share of their mean that is taken off


@subkernel
def sharpen(
    trace: Record, smoothing: Record, onset: float, n: int, sign: float, volume: float
) -> float:
    """Correct the onset of the inflow (sign 1) or outflow (-1) that is under way at `n`."""
    light, zero, near = smoothing.light, smoothing.zero.level, round(onset)
    peak, flank = _rising_flank(light, near, n, sign)
    top = _top(light, near - LOOK_BACK, near, -sign)
    before = max(0.0, -sign * light[top & RING] / peak)
    ended, end_error, stop = float(near - LOOK_BACK), float(LOOK_BACK), float(LOOK_BACK)
    if before > BEFORE_SHARE:
        ended, end_error, stop = _end_of_flow(trace, smoothing, top, near)
    elif sign < 0:  # a long rest shows the zero better than the balance of volumes does
        zero += mean_of(smoothing.drive, near - LOOK_BACK + HEAVY_REACH, near - HEAVY_REACH)
    elif before < RESTING_SHARE:
        zero += mean_of(smoothing.drive, near - LOOK_BACK, near - HEAVY_REACH)
    rest = max(round(ended), near - max(SHORTEST_REST, int(REST_RISES * (flank - near))))
    most_error, most_misfit = (IN_ERROR, IN_MISFIT) if sign > 0 else (OUT_ERROR, OUT_MISFIT)
    corner, error, misfit = _narrowest_corner(trace, zero, rest, flank, most_error)
    if sign < 0 and stop < ABRUPT and _is_clipped(trace, round((ended + corner) / 2)):
        return (ended + corner) / 2
    if before > QUICKER and stop < ABRUPT:
        onset = min(onset, max(corner, ended + 1))
    hold_s = max(0.0, corner - ended) / WORK_HZ
    if corner - ended < error + end_error:  # no hold: both fits have found the same turn
        corner += (ended - corner) * error**2 / (error**2 + end_error**2 + 1 / LARGEST)
    allowed = most_misfit * volume * (1 + (hold_s / SURE_HOLD_S) ** 8 + (before / LOPSIDED) ** 4)
    belief = 1 / (1 + (misfit / allowed) ** 4)
    return float(onset + belief * (corner - onset)) if belief > 0 else onset


@subkernel
def shoulder(trace: Record, onset: float, earliest: int, n: int) -> float:
    """Where a thermistor stands highest above its surroundings, from `earliest` on.

    It has cooled as far as it can well before a slow inflow ends, and then sags. So its top is
    broad, and outflow begins at the shoulder rather than at the highest point.
    """
    raw, best, place, around = trace.raw, -LARGEST, onset, 0.0
    for k in range(earliest - SHOULDER_REACH - 1, earliest + SHOULDER_REACH):
        around += raw[min(k, trace.newest) & RING]
    for k in range(earliest, n + LIGHT_LEAD):
        around += raw[min(k + SHOULDER_REACH, trace.newest) & RING]
        around -= raw[(k - SHOULDER_REACH - 1) & RING]
        near = (raw[(k - 1) & RING] + raw[k & RING] + raw[(k + 1) & RING]) / 3
        height = trace.slope_weight * (near - SHOULDER_SHARE * around / (2 * SHOULDER_REACH + 1))
        if not abs(height) < LARGEST:
            return onset
        if height > best:
            best, place = height, float(k)
    return place


@subkernel
def _rising_flank(light: Record, onset: int, n: int, sign: float) -> tuple[float, int]:
    """The peak of a flow so far, and the last sample of its rise: the newest, if it goes on."""
    top = _top(light, onset, n + LIGHT_LEAD, sign)
    flank = int(last_crossing(light, onset, top, FLANK * light[top & RING], sign) + 1.5)
    if top == n + LIGHT_LEAD and 2 * (top - flank) < flank - onset:
        flank += flank - onset
    return sign * light[top & RING], min(flank, n + HEAVY_REACH)


@subkernel
def _end_of_flow(
    trace: Record, smoothing: Record, top: int, latest: int
) -> tuple[float, float, float]:
    """When the flow that peaked at `top` ended, its standard error, and how long its fall took."""
    light, flank = smoothing.light, latest
    while flank > top and light[flank & RING] / light[top & RING] < FLANK:
        flank -= 1
    ended, error, _ = fit_corner(trace, smoothing.zero.level, latest, flank - 1)
    return ended, error, ended - flank


@subkernel
def _narrowest_corner(
    trace: Record, zero: float, rest: int, flank: int, most_error: float
) -> tuple[float, float, float]:
    """The corner from the shortest part of the rise that still fixes it precisely."""
    fit = fit_corner(trace, zero, rest, flank)
    while flank - fit[0] > SHORTEST_RISE:
        flank = int(fit[0] + NARROWING * (flank - fit[0]))
        narrower = fit_corner(trace, zero, rest, flank)
        if not narrower[1] < most_error:
            break
        fit = narrower
    return fit


@subkernel
def _is_clipped(trace: Record, n: int) -> bool:
    """Whether a sensor of volume stands exactly still. The turn is then hidden in the middle."""
    return bool(trace.slope_weight != 0 and trace.raw[n & RING] == trace.raw[(n + 1) & RING])


@subkernel
def _top(flow: Record, start: int, end: int, sign: float) -> int:
    top, highest = start, -LARGEST
    for n in range(start, end + 1):
        if sign * flow[n & RING] > highest:
            top, highest = n, sign * flow[n & RING]
    return top
