"""Whether the rhythm is irregular in the way of atrial fibrillation.

Size of variation cannot tell: a young slow breather's intervals swing as far. But a sinus rhythm
can be foretold, with or without ectopics, and its beats follow a P wave. So each interval is
guessed in three ways: as the last one again, as the next point of a wave, and as whatever followed
the last time that the intervals ran as they do now. Bad guesses are evidence of fibrillation, and
a steady P wave is evidence against. The lack of one is no evidence, since many leads show none.
The evidence is summed between a floor and a ceiling (Page's cumulative sum), so that neither a
long calm nor a long episode delays the notice of a change.

The weights were fitted together; docs/validation.md says on what.
"""

import math
from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel

# Intervals are held as logarithms, so a difference of 0.1 is about a tenth of an interval.
HISTORY = 32
WAVE_BEATS = 3.6  # the memory of the wave and of its mean: about one breath
EARLIER_SHARE = 0.3  # what the interval before the last counts for, in choosing a precedent
RIDGE = 1e-4  # a variance that keeps the wave's fit finite in a paced rhythm
LEAST_UNEXPLAINED = 0.05  # a share of the variance, which does the same in a smooth trend

FINEST = 0.023  # no guess counts as better than this,
COARSEST = 0.19  # or as worse than this, so that a premature beat does not pass for a rhythm
EVEN = 0.062  # a guess this far out is evidence for neither side
REPEAT_WEIGHT = 0.38
WAVE_WEIGHT = 0.28
PRECEDENT_WEIGHT = 0.64
MEAN_WEIGHT = 0.27  # taken off: guesses are forgiven as far as the mean interval does worse still
SWAY_WEIGHT = 1.5  # to and fro over a few beats is the mark of breathing,
ZIGZAG_WEIGHT = 1.6  # and long and short by turns is that of premature beats
RATE_WEIGHT = 0.12  # a fast heart has little sinus arrhythmia
USUAL_RR_S = 0.74

P_WAVE_WEIGHT = 1.2
P_WAVE_POWER = 2.6  # of the correlation, since noise often gives a middling one
# Flutter waves, or the last T wave, can pass for a P wave. So it counts for less, and then for
# nothing, as the timing's mean evidence goes from the first of these to the second.
CHAOS_FROM = 0.4
CHAOS_TO = 0.5
CHAOS_BEATS = 24.0

ENOUGH = 8.5  # about ten beats of plain fibrillation
CEILING = 14.5
FIRST_EVIDENCE = 2.5  # a recording may well begin in fibrillation

RHYTHM = np.dtype(
    [
        ("log_rr", "f8", HISTORY),  # newest first
        ("count", "i8"),
        ("mean", "f8"),
        ("covariance", "f8", 3),  # at lags of 0, 1 and 2 beats
        ("chaos", "f8"),
        ("evidence", "f8"),
    ]
)


@subkernel
def _surprise(miss: float) -> float:
    return math.log((min(abs(miss), COARSEST) + FINEST) / EVEN)


@subkernel
def _by_precedent(past: Floats) -> float:
    """The interval that followed the pair most like the last two."""
    nearest, guess = np.inf, past[0]
    for k in range(HISTORY - 2):
        distance = abs(past[k + 1] - past[0]) + EARLIER_SHARE * abs(past[k + 2] - past[1])
        if distance < nearest:
            nearest, guess = distance, past[k]
    return float(guess)


@subkernel
def _timing_evidence(rhythm: Any, log_rr: float) -> float:
    past, mean, variance = rhythm.log_rr, rhythm.mean, rhythm.covariance[0] + RIDGE
    lag_1, lag_2 = rhythm.covariance[1] / variance, rhythm.covariance[2] / variance
    second = (lag_2 - lag_1**2) / max(1 - lag_1**2, LEAST_UNEXPLAINED)  # Yule-Walker, order 2
    by_wave = mean + lag_1 * (1 - second) * (past[0] - mean) + second * (past[1] - mean)
    return float(
        REPEAT_WEIGHT * _surprise(log_rr - past[0])
        + WAVE_WEIGHT * _surprise(log_rr - by_wave)
        + PRECEDENT_WEIGHT * _surprise(log_rr - _by_precedent(past))
        - MEAN_WEIGHT * _surprise(log_rr - mean)
        - SWAY_WEIGHT * max(min(second, 0.0), -1.0) ** 2
        + ZIGZAG_WEIGHT * min(lag_1, 0.0)
        - RATE_WEIGHT * (mean - math.log(USUAL_RR_S))
    )


@subkernel
def _remember(rhythm: Any, log_rr: float) -> None:
    past, mean = rhythm.log_rr, rhythm.mean
    for k in range(HISTORY - 1, 0, -1):
        past[k] = past[k - 1]
    past[0] = log_rr
    rhythm.count += 1
    gain = 1 / min(rhythm.count, WAVE_BEATS)
    for lag in range(3):
        product = (log_rr - mean) * (past[lag] - mean)
        rhythm.covariance[lag] += gain * (product - rhythm.covariance[lag])
    rhythm.mean += gain * (log_rr - mean)


@subkernel
def watch_beat(rhythm: Any, rr_s: float, p_wave: float) -> None:
    """Take a beat of normal shape, and the correlation of its P wave with the usual one.

    `rr_s` is NaN unless the beat before had the normal shape too.
    """
    of_timing = 0.0
    if not math.isnan(rr_s):
        log_rr = math.log(rr_s)
        if not rhythm.count:
            rhythm.mean, rhythm.evidence = log_rr, FIRST_EVIDENCE
            for k in range(HISTORY):
                rhythm.log_rr[k] = log_rr
        of_timing = _timing_evidence(rhythm, log_rr)
        _remember(rhythm, log_rr)
    rhythm.chaos += (of_timing - rhythm.chaos) / CHAOS_BEATS
    belief = min(max((CHAOS_TO - rhythm.chaos) / (CHAOS_TO - CHAOS_FROM), 0.0), 1.0)
    against = P_WAVE_WEIGHT * belief * max(p_wave, 0.0) ** P_WAVE_POWER
    rhythm.evidence = min(max(rhythm.evidence + of_timing - against, 0.0), CEILING)


@subkernel
def is_irregular(rhythm: Any) -> bool:
    return bool(rhythm.evidence > ENOUGH)
