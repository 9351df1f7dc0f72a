"""Flow made fit to trigger on: without ripple, and measured from its own zero.

Two symmetric smoothers run side by side. The heavy one has a null at 1 Hz, so it removes the
heart's ripple, but also the fastest breaths. The light one keeps both. The `drive`, on which
breaths are triggered, is the heavy flow, and moves over to the light one when that holds nearly
all of the moving volume. The choice does not rest on the breaths found, so it cannot lock onto a
wrong rate. A third, fine flow serves only to time the onsets.

The sensor's noise is measured in two bands above those of breathing, and scaled to what would reach
the drive. The quieter band counts, since the other may hold a tremor or an alias of the mains.
"""

import math

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.trace import LARGEST, RING, SLOPE_REACH, Record, layout
from stream_engine.signals.resp.zero import ZERO, follow_zero, forget_zero


def _hann(reach: int) -> Floats:
    weights = np.hanning(2 * reach + 3)[1:-1]
    return weights / float(weights.sum())


HEAVY_REACH, LIGHT_REACH, FINE_REACH = 15, 6, 2
HEAVY, LIGHT, FINE = _hann(HEAVY_REACH), _hann(LIGHT_REACH), _hann(FINE_REACH)
DELAY = SLOPE_REACH + HEAVY_REACH  # from the newest sample to the newest drive
LIGHT_LEAD = HEAVY_REACH - LIGHT_REACH

VOLUME_LEAK_S = 0.45  # volume is weighed above 0.35 Hz, so that wander has no say
WANDER_S = 1.1  # and what is slower than this is taken out first
POWER_S = 3.5  # a change of pace is followed within a few breaths
FAST_SHARE = 0.08  # the heavy flow keeps this share of the power at about 45 breaths a minute,
SLOW_SHARE = 0.28  # and this at about 30
RIPPLE_POWER = 0.02  # of the breaths' power: less than this, alone in a pause, is the heart's
NOISE_S = 10.0  # short, so that the corners of a movement are soon forgotten
ROUGHNESS_ORDER = 12  # a difference so high that it is blind to 60 breaths a minute at 3.9 Hz
ROUGHNESS = np.diff(np.eye(ROUGHNESS_ORDER + 1), ROUGHNESS_ORDER).ravel()
NOISE_BANDS = 2

SMOOTHING = layout(
    floats="wander heavy_volume light_volume heavy_power light_power breath_power fast",
    ints="seen stride",
    zero=(ZERO, ()),
    roughness=("f8", NOISE_BANDS),
    heavy_noise=("f8", NOISE_BANDS),
    light_noise=("f8", NOISE_BANDS),
    light=("f8", RING + 1),
    fine=("f8", RING + 1),
    drive=("f8", RING + 1),
)


def start_smoothing(smoothing: Record, trace: Record, fs: float) -> None:
    """Work out how much white noise reaches each smoother, for a roughness of 1 in each band."""
    stride = smoothing["stride"] = max(2, round(WORK_HZ / fs))
    hz = np.linspace(0, min(fs, WORK_HZ) / 2, 64)
    turn = 2 * np.pi * hz / WORK_HZ
    rolloff = np.where(hz < 0.8 * hz[-1], 1, 0.6)  # the resampler's
    difference = 2 * np.sin(np.outer(stride + np.arange(NOISE_BANDS), turn) / 2)
    roughness = np.linalg.norm(rolloff * difference**ROUGHNESS_ORDER, axis=1)
    to_flow = np.hypot(trace["slope_weight"] * turn, trace["level_weight"])
    for name, weights in (("heavy_noise", HEAVY), ("light_noise", LIGHT)):
        gain = np.cos(np.outer(turn, np.arange(len(weights)) - len(weights) // 2)) @ weights
        smoothing[name] = math.sqrt(math.pi / 2) * np.linalg.norm(gain * to_flow) / roughness


@subkernel
def smooth(smoothing: Record, trace: Record, breath_length: float) -> None:
    """Add the drive `DELAY` before the newest sample, and the finer flows `LIGHT_LEAD` after it."""
    n, ahead = trace.newest - DELAY, trace.newest - DELAY + LIGHT_LEAD
    heavy = _weigh(trace, n, HEAVY)
    smoothing.seen += 1
    if not trace.is_cannula:  # whose zero is found before the root is taken
        follow_zero(smoothing.zero, trace, n, heavy, breath_length)
    zero = smoothing.zero.level
    _follow_noise(smoothing, trace)
    smoothing.light[ahead & RING] = _weigh(trace, ahead, LIGHT) - zero
    smoothing.fine[ahead & RING] = _weigh(trace, ahead, FINE) - zero
    heavy, light = heavy - zero, smoothing.light[n & RING]
    _follow_pace(smoothing, heavy, light)
    smoothing.drive[n & RING] = heavy + smoothing.fast * (light - heavy)


@subkernel
def skip(smoothing: Record, trace: Record, forget: bool) -> None:
    """Pass over a sample in a gap. Forget the zero and the noise if the sensor may have moved."""
    n = trace.newest - DELAY
    smoothing.light[(n + LIGHT_LEAD) & RING] = smoothing.fine[(n + LIGHT_LEAD) & RING] = 0.0
    smoothing.drive[n & RING] = 0.0
    smoothing.zero.cycle = 0
    if forget:
        forget_zero(smoothing.zero)
        smoothing.seen = 0


@subkernel
def _weigh(trace: Record, n: int, weights: Floats) -> float:
    reach = len(weights) // 2
    total = weights[reach] * trace.flow[n & RING]
    for k in range(1, reach + 1):
        total += weights[reach + k] * (trace.flow[(n - k) & RING] + trace.flow[(n + k) & RING])
    return float(total)


@subkernel
def noise(smoothing: Record) -> float:
    """The SD of sensor noise in the drive; overstated while there is little to judge by."""
    least = LARGEST
    for band in range(NOISE_BANDS):
        heavy, light = smoothing.heavy_noise[band], smoothing.light_noise[band]
        least = min(least, smoothing.roughness[band] * (heavy + smoothing.fast * (light - heavy)))
    return float(least * (1 + (ROUGHNESS_ORDER * smoothing.stride / smoothing.seen) ** 2))


@subkernel
def _follow_noise(smoothing: Record, trace: Record) -> None:
    band, difference = smoothing.seen % NOISE_BANDS, 0.0  # they take turns
    for k in range(len(ROUGHNESS)):
        sample = trace.raw[(trace.newest - k * (smoothing.stride + band)) & RING]
        difference += ROUGHNESS[k] * sample
    rate = min(1.0, NOISE_BANDS / min(smoothing.seen, NOISE_S * WORK_HZ))
    if abs(difference) < LARGEST:
        smoothing.roughness[band] += rate * (abs(difference) - smoothing.roughness[band])


@subkernel
def _follow_pace(smoothing: Record, heavy: float, light: float) -> None:
    leak, rate = 1 / (VOLUME_LEAK_S * WORK_HZ), 1 / (POWER_S * WORK_HZ)
    smoothing.wander += (heavy - smoothing.wander) / (WANDER_S * WORK_HZ)
    heavy, light = heavy - smoothing.wander, light - smoothing.wander
    smoothing.heavy_volume += leak * (heavy - smoothing.heavy_volume)
    smoothing.light_volume += leak * (light - smoothing.light_volume)
    smoothing.heavy_power += rate * (smoothing.heavy_volume**2 - smoothing.heavy_power)
    smoothing.light_power += rate * (smoothing.light_volume**2 - smoothing.light_power)
    floor = RIPPLE_POWER * smoothing.breath_power + 1e-300
    share = (smoothing.heavy_power + floor) / (smoothing.light_power + floor)
    smoothing.fast = min(1.0, max(0.0, (SLOW_SHARE - share) / (SLOW_SHARE - FAST_SHARE)))
