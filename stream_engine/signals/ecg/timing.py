"""What its timing says of a beat, given the intervals before and after it.

Breathing may change the interval by half, and a young heart may slow within one beat, but neither
makes one interval stand apart from both its neighbours. An ectopic beat makes such a dip, and a
missed beat such a spike. How deep a dip must be follows the subject: deeper where the normal
intervals swing widely, and shallower where ectopics are frequent or the P wave has changed. An
interval that is not known is NaN, and so counts against no beat.

The limits were fitted together; docs/validation.md says on what.
"""

import math
from typing import Any

import numpy as np

from stream_engine.jit import subkernel
from stream_engine.signals.stage import ECTOPIC, EXTRA, MISSED, NORMAL

# Intervals are compared by the logarithm of their ratio: 0.1 is about a tenth of an interval.
DIP_STEADY = 0.042  # tolerated in the steadiest rhythm,
DIP_SWINGS = 3.6  # plus this many times the subject's usual swing,
DIP_MOST = 0.33  # up to this at 60 a minute
DIP_MOST_POWER = 1.35  # that limit shrinks with the interval, as sinus arrhythmia does,
DIP_MOST_FAST = 0.14  # as far as this
HABIT_STRICTNESS = 6.0  # times the recent share of narrow ectopics
P_WAVE_STRICTNESS = 0.8  # times the loss of correlation with a steady P wave
DIP_LEAST = 0.041  # those two leave at least this,
DIP_LEAST_SWINGS = 0.46  # and this many swings, or false ectopics would breed more

# Ectopics on every second or third beat inflate the swing that should expose them. But their
# intervals keep to two levels, dip after dip, where those of a breath drift through all between.
PATTERN_DIP = 0.08  # the shallowest dip that counts, and the tolerance once the pattern is seen
PATTERN_LEVEL = 0.3  # of the dip's depth: neighbours this close are level
PATTERN_SHARE = 0.75  # of the recent dips
PATTERN_GAIN = 0.15
PATTERN_FADE = 0.005  # at each beat with no dip

RUN_DIPS = 2.0  # an interval this many tolerances short needs no rebound: a run may begin,
RUN_LEAST = 0.05  # if it is also this far under the mean,
RUN_SPREADS = 1.4  # plus this many times the usual distance from the mean
RUN_END_DIPS = 3.6  # a beat with a far shorter interval after it is no part of that run

EXTRA_SUM = 1.25  # two intervals that make no more than one normal interval
SPIKE = 0.41  # half as long again as both neighbours: a pause or an undetected beat
DOUBLE = 0.58  # nearly twice the usual interval, which needs no short neighbour

FIRST_SWING = 0.035  # that of a healthy adult at rest, until the subject's own is known
SWING_GAIN = 0.028
MEAN_GAIN = 0.02
HABIT_GAIN = 0.011
QUICKENING_GAIN = 0.04  # how the normal interval follows the pace while there is none:
SLOWING_GAIN = 0.16  # more slowly down than up, so that most runs of ectopics end first
GAP_COUNT = 2  # the pace from before a gap weighs only as much as this many intervals

PACE = np.dtype(
    [
        ("last_rr_s", "f8"),
        ("earlier_rr_s", "f8"),  # the one before that
        ("pattern", "f8"),  # the recent share of dips that kept to two levels
        ("last_label", "i8"),  # fibrillation aside
        ("was_alike", "i8"),  # whether the beat before had the normal shape
        ("normal_rr_s", "f8"),  # the last interval between two normal beats
        ("mean_rr_s", "f8"),  # of those, over several breaths
        ("swing", "f8"),  # their usual change from one to the next
        ("spread", "f8"),  # their usual distance from the mean
        ("habit", "f8"),  # the recent share of beats that were narrow ectopics after a normal one
        ("count", "i8"),
    ]
)


def prepare_pace(pace: Any) -> None:
    pace["swing"] = pace["spread"] = FIRST_SWING
    pace["last_rr_s"] = pace["earlier_rr_s"] = pace["normal_rr_s"] = pace["mean_rr_s"] = np.nan


@subkernel
def toward(usual: float, value: float, gain: float) -> float:
    """A running mean of small positive values, which one outlier hardly moves."""
    return usual + gain * (min(value, 2 * usual + 0.01) - usual)


@subkernel
def _tolerance(pace: Any, p_wave_loss: float) -> float:
    most = max(DIP_MOST * pace.mean_rr_s**DIP_MOST_POWER, DIP_MOST_FAST)
    least = DIP_LEAST + DIP_LEAST_SWINGS * pace.swing
    strictness = (1 + HABIT_STRICTNESS * pace.habit) * (1 + P_WAVE_STRICTNESS * p_wave_loss)
    return float(max(min(DIP_STEADY + DIP_SWINGS * pace.swing, most) / strictness, least))


@subkernel
def _resumes_pace(pace: Any, rr_s: float, next_rr_s: float, tolerance: float) -> bool:
    """Whether this is the sinus beat after an odd one that left the sinus node undisturbed."""
    cycle = math.log((pace.last_rr_s + rr_s) / pace.normal_rr_s)
    onward = math.log(next_rr_s / pace.normal_rr_s)
    return not pace.was_alike and cycle > -tolerance and abs(onward) < tolerance


@subkernel
def _is_early(pace: Any, rr_s: float, next_rr_s: float, tolerance: float) -> bool:
    early = math.log(pace.normal_rr_s / rr_s)
    if not early > 0 or _resumes_pace(pace, rr_s, next_rr_s, RUN_DIPS * tolerance):
        return False
    is_patterned = pace.pattern > PATTERN_SHARE
    fall = early if math.isnan(pace.last_rr_s) else math.log(pace.last_rr_s / rr_s)
    rebound = early if math.isnan(next_rr_s) else math.log(next_rr_s / rr_s)
    if min(fall, rebound) > (min(tolerance, PATTERN_DIP) if is_patterned else tolerance):
        return True
    is_out_of_range = math.log(pace.mean_rr_s / rr_s) > RUN_LEAST + RUN_SPREADS * pace.spread
    is_in_step = pace.last_label == NORMAL or rebound > -RUN_END_DIPS * tolerance
    return bool(early > RUN_DIPS * tolerance and is_out_of_range and is_in_step)


@subkernel
def by_timing(pace: Any, rr_s: float, next_rr_s: float, p_wave_loss: float) -> int:
    """The label of a beat of normal shape, fibrillation aside. `p_wave_loss` is from 0 to 1."""
    if math.isnan(rr_s + pace.normal_rr_s):
        return NORMAL
    was_normal = pace.last_label == NORMAL
    if was_normal and rr_s + next_rr_s < EXTRA_SUM * min(pace.normal_rr_s, pace.mean_rr_s):
        return EXTRA
    if _is_early(pace, rr_s, next_rr_s, _tolerance(pace, p_wave_loss)):
        return ECTOPIC
    is_spike = math.log(rr_s / pace.normal_rr_s) > SPIKE and not math.log(rr_s / next_rr_s) < SPIKE
    is_double = math.log(rr_s / max(pace.normal_rr_s, pace.mean_rr_s)) > DOUBLE
    if (was_normal and is_spike) or (is_double and (was_normal or pace.last_label == MISSED)):
        return MISSED
    return NORMAL


@subkernel
def _learn_interval(pace: Any, rr_s: float, label: int, is_alike: bool) -> None:
    if math.isnan(pace.normal_rr_s):
        pace.normal_rr_s = pace.mean_rr_s = rr_s
    pace.count += 1
    was_normal = pace.last_label == NORMAL
    if was_normal and label == NORMAL:
        pace.swing = toward(pace.swing, abs(math.log(rr_s / pace.normal_rr_s)), SWING_GAIN)
        pace.spread = toward(pace.spread, abs(math.log(rr_s / pace.mean_rr_s)), SWING_GAIN)
        pace.normal_rr_s = rr_s
    elif is_alike or not was_normal:
        if not was_normal and pace.last_rr_s < rr_s:
            rr_s = (rr_s + pace.last_rr_s) / 2  # an early beat and its pause make two intervals
        gain = QUICKENING_GAIN if rr_s < pace.normal_rr_s else SLOWING_GAIN
        pace.normal_rr_s = toward(pace.normal_rr_s, rr_s, max(gain, 1 / pace.count))
    pace.mean_rr_s += max(MEAN_GAIN, 1 / pace.count) * (pace.normal_rr_s - pace.mean_rr_s)


@subkernel
def _learn_pattern(pace: Any, rr_s: float) -> None:
    """Look at the last interval, now that both its neighbours are known."""
    dip = math.log(min(pace.earlier_rr_s, rr_s) / pace.last_rr_s)
    if dip > PATTERN_DIP:
        is_level = abs(math.log(rr_s / pace.earlier_rr_s)) < PATTERN_LEVEL * dip
        pace.pattern += PATTERN_GAIN * (is_level - pace.pattern)
    else:
        pace.pattern *= 1 - PATTERN_FADE


@subkernel
def learn_pace(pace: Any, rr_s: float, label: int, is_alike: bool) -> None:
    """Take a beat with the label that its timing and shape gave it."""
    if math.isnan(rr_s):
        pace.count = min(pace.count, GAP_COUNT)
    else:
        _learn_interval(pace, rr_s, label, is_alike)
        _learn_pattern(pace, rr_s)
    breaks_in = label == ECTOPIC and is_alike and pace.last_label == NORMAL
    pace.habit += HABIT_GAIN * (breaks_in - pace.habit)
    pace.earlier_rr_s = pace.last_rr_s
    pace.last_rr_s, pace.last_label, pace.was_alike = rr_s, label, is_alike
