"""Whether the rhythm is irregular in the way of atrial fibrillation.

Size of variation cannot tell: a young slow breather's intervals swing as far. But breathing and
bigeminy make patterns, in which an interval resembles the one some fixed number of beats before,
and sinus beats follow a P wave that is the same each time. Fibrillation has neither.
"""

import math
from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel
from stream_engine.signals.ecg.candidates import LEAD_IN

LAGS = 6
MEMORY_BEATS = 32.0
SETTLE_BEATS = 12
LARGEST_CHANGE = 0.25  # so that a few premature beats do not pass for a rhythm
UNEVEN = 0.06  # mean change of interval, at the lag that repeats best
P_WAVE = 0.6  # mean correlation of the stretch before each beat with its running mean
P_BEATS = 20.0
CHAOTIC = 0.12  # beyond this change, the last T wave may be what passes for a P wave,
P_EXCUSE = 1.5  # so the correlation must be higher by this many times the change,
PATTERNLESS = 0.65  # unless the best lag repeats this much better than the worst
JUMP = 0.04  # most intervals differ from the last by more, unlike those between bursts of ectopy
JUMP_SHARE = 0.67
JUMP_BEATS = 16.0
STAY = 0.8  # the limits on change and jumps, as a share, once the rhythm is irregular

RHYTHM = np.dtype(
    [
        ("log_rr", "f8", LAGS),  # newest first; NaN where a beat of another shape came
        ("change", "f8", LAGS),
        ("pairs", "f8", LAGS),
        ("lead_in", "f8", LEAD_IN),
        ("jumps", "f8"),
        ("p_wave", "f8"),
        ("beats", "f8"),
        ("is_irregular", "i8"),
    ]
)


@subkernel
def watch_p_wave(rhythm: Any, lead_in: Floats, is_usual: bool) -> float:
    """Correlate the stretch before a beat, less its trend, with that before the usual beats."""
    middle = (LEAD_IN - 1) / 2
    mean = slope = 0.0
    for k in range(LEAD_IN):
        mean += lead_in[k] / LEAD_IN
        slope += (lead_in[k] - lead_in[0]) * (k - middle) * 12 / (LEAD_IN**3 - LEAD_IN)
    own = usual = shared = 0.0
    for k in range(LEAD_IN):
        value = lead_in[k] - mean - slope * (k - middle)
        own, usual = own + value**2, usual + rhythm.lead_in[k] ** 2
        shared += value * rhythm.lead_in[k]
    alike = shared / math.sqrt(own * usual) if own * usual > 0 else 0.0
    if is_usual and own > 0:
        for k in range(LEAD_IN):
            value = (lead_in[k] - mean - slope * (k - middle)) / math.sqrt(own)
            rhythm.lead_in[k] += (value - rhythm.lead_in[k]) / SETTLE_BEATS
        rhythm.beats = min(rhythm.beats + 1, P_BEATS)
        rhythm.p_wave += (alike - rhythm.p_wave) / rhythm.beats
    return alike


@subkernel
def watch_interval(rhythm: Any, rr_s: float) -> None:
    """Take the next interval, or NaN for one that says nothing of the atria."""
    log_rr = math.log(rr_s)
    least, most = np.inf, 0.0
    for k in range(LAGS - 1, -1, -1):
        change = abs(log_rr - rhythm.log_rr[k])
        if not math.isnan(change):
            rhythm.pairs[k] = min(rhythm.pairs[k] + 1, MEMORY_BEATS)
            rhythm.change[k] += (min(change, LARGEST_CHANGE) - rhythm.change[k]) / rhythm.pairs[k]
            if k == 0:
                rhythm.jumps += ((change > JUMP) - rhythm.jumps) / min(rhythm.pairs[0], JUMP_BEATS)
        least, most = min(least, rhythm.change[k]), max(most, rhythm.change[k])
        rhythm.log_rr[k] = rhythm.log_rr[k - 1] if k else log_rr
    jumps = rhythm.jumps
    if rhythm.is_irregular:
        least, jumps = least / STAY, jumps / STAY
    is_chaotic = least > max(CHAOTIC, PATTERNLESS * most)
    lacks_p_wave = rhythm.p_wave < P_WAVE + is_chaotic * P_EXCUSE * least
    is_uneven = least > UNEVEN and jumps > JUMP_SHARE
    rhythm.is_irregular = rhythm.pairs[0] >= SETTLE_BEATS and is_uneven and lacks_p_wave
