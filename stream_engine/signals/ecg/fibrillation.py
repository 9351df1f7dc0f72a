"""Whether the rhythm is irregular in the way of atrial fibrillation.

Size of variation cannot tell: a young slow breather's intervals swing as far. But a sinus rhythm
can be foretold, with or without ectopics, and its beats follow a P wave. So each interval is
guessed in three ways: as the last one again, as the next point of a wave, and as whatever followed
the last time that the intervals ran as they do now. Bad guesses are evidence of fibrillation, and
a steady P wave is evidence against. The evidence is summed between a floor and a ceiling (Page's
cumulative sum), so that neither a long calm nor a long episode delays the notice of a change.

The weights were fitted together; docs/validation.md says on what.
"""

import math
from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel

# Intervals are held as logarithms, so a difference of 0.1 is about a tenth of an interval.
HISTORY = 32
WAVE_BEATS = 7.41  # the memory of the wave: two slow breaths
EARLIER_SHARE = 0.247  # what the interval before the last counts for, in choosing a precedent
RIDGE = 1e-4  # a variance that keeps the wave's fit finite in a paced rhythm

FINEST = 0.025  # no guess counts as better than this,
COARSEST = 0.194  # or as worse than this, so that a premature beat does not pass for a rhythm
EVEN = 0.0612  # a guess this far out is evidence for neither side
REPEAT_WEIGHT = 0.273
WAVE_WEIGHT = 0.247
PRECEDENT_WEIGHT = 0.446
MEAN_WEIGHT = 0.462  # taken off: guesses are forgiven as far as the mean interval does worse still
ZIGZAG_WEIGHT = 0.838  # long and short by turns is the mark of premature beats
RATE_WEIGHT = 0.172  # a fast heart has little sinus arrhythmia
USUAL_RR_S = 0.74

P_WAVE_WEIGHT = 1.39
P_WAVE_EVEN = 0.141  # correlation
P_WAVE_MOST = 0.25  # flutter waves, or the last T wave, can pass for a P wave
P_WAVE_UNSEEN = 0.164  # what counts against fibrillation where there is no waveform

ENOUGH = 3.0
CEILING = 9.55

RHYTHM = np.dtype(
    [
        ("log_rr", "f8", HISTORY),  # newest first
        ("count", "i8"),
        ("mean", "f8"),
        ("covariance", "f8", 3),  # at lags of 0, 1 and 2 beats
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
    second = (lag_2 - lag_1**2) / max(1 - lag_1**2, 0.05)  # Yule-Walker, of order two
    by_wave = mean + lag_1 * (1 - second) * (past[0] - mean) + second * (past[1] - mean)
    return float(
        REPEAT_WEIGHT * _surprise(log_rr - past[0])
        + WAVE_WEIGHT * _surprise(log_rr - by_wave)
        + PRECEDENT_WEIGHT * _surprise(log_rr - _by_precedent(past))
        - MEAN_WEIGHT * _surprise(log_rr - mean)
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
def watch_interval(rhythm: Any, rr_s: float, p_wave: float) -> None:
    """Take the next interval between two beats of normal shape. `p_wave` is NaN if unseen."""
    log_rr = math.log(rr_s)
    if not rhythm.count:
        rhythm.mean = log_rr
        for k in range(HISTORY):
            rhythm.log_rr[k] = log_rr
    against = P_WAVE_UNSEEN
    if not math.isnan(p_wave):
        against = min(P_WAVE_WEIGHT * (max(p_wave, 0.0) - P_WAVE_EVEN), P_WAVE_MOST)
    evidence = rhythm.evidence + _timing_evidence(rhythm, log_rr) - against
    rhythm.evidence = min(max(evidence, 0.0), CEILING)
    _remember(rhythm, log_rr)


@subkernel
def is_irregular(rhythm: Any) -> bool:
    return bool(rhythm.evidence > ENOUGH)
