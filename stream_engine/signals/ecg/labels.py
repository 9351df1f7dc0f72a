"""What kind of beat each one is, decided when the next has been seen.

Shape is judged against the sinus template: the commonest, with a handicap for coming early, so
that bigeminy does not crown the ventricular beat. A second shape that takes over without a break
in the pace, as when a bundle blocks, is adopted as normal after a few beats; any other, after 50.
Timing is judged against the last normal interval. Both tolerances follow the subject's own
variation, so deep sinus arrhythmia is not ectopy, while a slightly early beat in a steady rhythm
is. An interval that is not known is NaN, and so counts against no beat.
"""

import math
from typing import Any

import numpy as np

from stream_engine.jit import subkernel
from stream_engine.signals.ecg.fibrillation import RHYTHM, watch_interval, watch_p_wave
from stream_engine.signals.ecg.outbox import BEAT, post
from stream_engine.signals.ecg.shapes import BLEND_BEATS, SAME_SHAPE, SHAPE, TEMPLATES, likeness
from stream_engine.signals.stage import ECTOPIC, EXTRA, IRREGULAR, MISSED, NOISY, NORMAL

# Distance from a template is one less the likeness, plus terms for size and for sharpness.
SIZE_DISTANCE = 0.15
BLUNT_DISTANCE = 14.0  # ventricular and fusion beats are wider, however like in outline
ODD_LEAST = 0.17  # the distance tolerated in the cleanest signal,
ODD_TIMES = 4.0  # plus this many times the subject's usual distance,
ODD_MOST = 0.55  # up to this
P_WAVE_LENIENCE = 1.0  # a beat behind the usual P wave may differ this much more again
EARLY_STRICTNESS = 3.0  # and an early one this many times less
DISTANCE_GAIN = 0.08
EARLINESS_HANDICAP = 3.0
REPEATED_WEIGHT = 1.5  # a shape seen only once is nobody's normal
ADOPT_BEATS = 5.0
ADOPT_PACE = 0.12  # how far from the normal interval the first beat of such a run may come
P_WAVE_LOSS = 0.3  # nor may the P wave vanish with the old shape
TACHYCARDIA = 0.8  # nor may the intervals shrink to this share
ADOPT_ANYWAY_BEATS = 50.0
CONDUCTED = 0.6  # a shape that comes in runs, behind P waves, needs no such wait
NOISY_PROMINENCE = 10.0  # an odd beat no clearer of the background than this may be only noise

# Earliness is the share by which an interval falls short of the normal one.
EARLY_LEAST = 0.08  # tolerated in the steadiest rhythm,
EARLY_TIMES = 1.8  # plus this many times the subject's usual swing,
EARLY_MOST = 0.25  # up to this
# In tolerances. Breathing shortens intervals by degrees; an ectopic makes a dip of one interval.
REBOUND = 0.7  # the least on each side of a dip,
DIP = 2.0  # and on both together
RUN = 1.6  # so early a beat needs no rebound: a run may begin
EXTRA_SUM = 1.25  # two intervals that make no more than one normal interval
LATE = 1.5  # times the normal interval, plus some swings: a pause or an undetected beat
LATE_TIMES = 3.0
LATE_MOST = 1.75  # under two, whatever the swing
SWING_GAIN = 0.06
DRIFT = 0.15  # how the normal interval follows the pace while there is no normal interval

LABELLER = np.dtype(
    [
        ("waiting", "i8"),  # whether the fields down to `shape` describe a beat with no label yet
        ("t", "f8"),
        ("rr_s", "f8"),
        ("kind", "i8"),  # its template
        ("strength", "f8"),
        ("sharpness", "f8"),
        ("prominence", "f8"),
        ("p_wave", "f8"),
        ("shape", "f8", SHAPE),
        ("last_rr_s", "f8"),
        ("was_sound", "i8"),  # whether the beat before was normal, fibrillation aside
        ("was_alike", "i8"),  # whether it had the normal shape
        ("run", "i8"),  # beats in a row of one template
        ("run_began_on_time", "i8"),  # these two date from the first beat after a normal shape
        ("run_pace_s", "f8"),  # the normal interval then
        ("adopted", "i8"),
        ("normal", "i8"),  # the template that the last beat of normal shape was judged by
        ("distance", "f8"),  # usual for a normal beat
        ("normal_rr_s", "f8"),
        ("swing", "f8"),  # usual change from one normal interval to the next, as a share
        ("rhythm", RHYTHM),
    ]
)


def prepare_labeller(labeller: Any) -> None:
    """Start tolerant, until the subject's own variation is known."""
    labeller["swing"], labeller["distance"] = 0.08, 0.02
    labeller["normal_rr_s"] = labeller["rhythm"]["log_rr"] = np.nan


@subkernel
def _toward(usual: float, value: float, gain: float) -> float:
    """A running mean of small positive values, which one outlier hardly moves."""
    return usual + gain * (min(value, 2 * usual + 0.01) - usual)


@subkernel
def _sinus(templates: Any) -> int:
    best, best_claim = 0, 0.0
    for k in range(TEMPLATES):
        handicap = 1 + EARLINESS_HANDICAP * max(0.0, templates[k].earliness)
        claim = templates[k].weight / handicap**2
        if claim > best_claim:
            best, best_claim = k, claim
    return best


@subkernel
def _distance(beat: Any, template: Any) -> float:
    alike = template.polarity * likeness(beat.shape, template.shape)
    size = math.log(beat.strength / template.strength)
    blunter = max(0.0, 1 - beat.sharpness / template.sharpness)
    return float(1 - alike + SIZE_DISTANCE * min(size**2, 1.0) + BLUNT_DISTANCE * blunter**2)


@subkernel
def _has_taken_over(beat: Any, template: Any) -> bool:
    """Whether the beat's own template is, for now, how this heart conducts its sinus beats."""
    if beat.was_alike:
        beat.run_began_on_time = not abs(1 - beat.rr_s / beat.normal_rr_s) > ADOPT_PACE
        beat.run_pace_s = beat.normal_rr_s
    if beat.rr_s < TACHYCARDIA * beat.run_pace_s:
        return bool(beat.run >= ADOPT_ANYWAY_BEATS)
    if template.weight > ADOPT_BEATS and min(template.p_wave, template.repeats) > CONDUCTED:
        return True
    is_likely = beat.run_began_on_time and template.p_wave > beat.rhythm.p_wave - P_WAVE_LOSS
    return bool(beat.run >= (ADOPT_BEATS if is_likely else ADOPT_ANYWAY_BEATS))


@subkernel
def _is_alike(beat: Any, templates: Any, suspicion: float) -> bool:
    """Whether the beat has a normal shape. `suspicion`, 0 to 1, is what its timing raised."""
    tolerance = min(ODD_LEAST + ODD_TIMES * beat.distance, ODD_MOST)
    tolerance *= 1 + P_WAVE_LENIENCE * max(0.0, beat.p_wave) ** 2
    tolerance /= 1 + EARLY_STRICTNESS * suspicion
    if _has_taken_over(beat, templates[beat.kind]):
        beat.adopted = beat.kind
    sinus = _sinus(templates)
    if _distance(beat, templates[sinus]) < tolerance:
        beat.adopted = sinus
    template = templates[beat.adopted]
    distance = _distance(beat, template)
    beat.distance = _toward(beat.distance, distance, DISTANCE_GAIN * (1 - suspicion) ** 2)
    if distance > tolerance or template.weight < REPEATED_WEIGHT:
        return False
    kinship = abs(likeness(template.shape, templates[beat.normal].shape))
    beat.normal = beat.adopted
    # Two shapes are timed at different points, so an interval from one to the other is not true.
    return bool(kinship > 1 - tolerance or not beat.was_alike)


@subkernel
def by_timing(beat: Any, next_rr_s: float) -> int:
    """The label of a beat of normal shape, fibrillation aside."""
    tolerance = min(EARLY_LEAST + EARLY_TIMES * beat.swing, EARLY_MOST)
    early = 1 - beat.rr_s / beat.normal_rr_s
    rebound = early if math.isnan(next_rr_s) else 1 - beat.rr_s / next_rr_s
    is_between = beat.was_sound and beat.rr_s + next_rr_s < EXTRA_SUM * beat.normal_rr_s
    if is_between and early > tolerance:
        return EXTRA
    if min(early, rebound) > REBOUND * tolerance and early + rebound > DIP * tolerance:
        return ECTOPIC
    if 1 - beat.rr_s / beat.last_rr_s > EARLY_MOST and rebound > EARLY_MOST:
        return ECTOPIC  # atrial bigeminy leaves no normal interval to compare with
    if early > RUN * tolerance and (beat.was_sound or rebound > -tolerance):
        return ECTOPIC
    if beat.was_sound and 1 - early > min(LATE + LATE_TIMES * beat.swing, LATE_MOST):
        return MISSED
    return NORMAL


@subkernel
def _label(beat: Any, templates: Any, next_rr_s: float) -> tuple[int, bool]:
    """The label, fibrillation aside, and whether the shape is normal."""
    tolerance = min(EARLY_LEAST + EARLY_TIMES * beat.swing, EARLY_MOST)
    early = 1 - beat.rr_s / beat.normal_rr_s
    rebound = early if math.isnan(next_rr_s) else 1 - beat.rr_s / next_rr_s
    suspicion = (early + min(rebound, 2 * early + tolerance)) / 2 / tolerance
    is_alike = _is_alike(beat, templates, min(suspicion, 1.0) if suspicion > 0 else 0.0)
    label = by_timing(beat, next_rr_s)
    if not is_alike and label != EXTRA and label != ECTOPIC:
        label = NOISY if beat.prominence < NOISY_PROMINENCE else ECTOPIC
    return label, is_alike


@subkernel
def learn_pace(beat: Any, is_sound: bool, is_alike: bool) -> None:
    rr_s = beat.rr_s
    if beat.was_sound and is_alike:
        beat.swing = _toward(beat.swing, abs(rr_s / beat.normal_rr_s - 1), SWING_GAIN)
    if not beat.was_sound and beat.last_rr_s < rr_s:
        rr_s = (rr_s + beat.last_rr_s) / 2  # an early beat and its pause make two normal intervals
    if is_sound and beat.was_sound:
        beat.normal_rr_s = rr_s
    elif is_alike or not beat.was_sound:
        beat.normal_rr_s = _toward(beat.normal_rr_s, rr_s, DRIFT)


@subkernel
def release(beat: Any, templates: Any, next_rr_s: float, outbox: Any) -> None:
    """Label the waiting beat, given the interval after it, which is NaN if there is none."""
    if not beat.waiting:
        return
    earliness = 2 * (next_rr_s - beat.rr_s) / (next_rr_s + beat.rr_s)
    template = templates[beat.kind]
    share = 1 / min(max(template.weight, 1.0), BLEND_BEATS)
    template.p_wave += share * (beat.p_wave - template.p_wave)
    template.repeats += share * ((beat.run > 1) - template.repeats)
    if not math.isnan(earliness):
        template.earliness += share * (earliness - template.earliness)
    if math.isnan(beat.normal_rr_s):
        beat.normal_rr_s = beat.rr_s
    label, is_alike = _label(beat, templates, next_rr_s)
    if not math.isnan(beat.rr_s):
        learn_pace(beat, label == NORMAL, is_alike)
    watch_interval(beat.rhythm, beat.rr_s if is_alike and beat.was_alike else np.nan)
    beat.was_sound, beat.was_alike, beat.last_rr_s = label == NORMAL, is_alike, beat.rr_s
    if beat.rhythm.is_irregular and is_alike:
        label = IRREGULAR
    post(outbox, float(BEAT), beat.t, beat.rr_s, float(label))
    beat.waiting = False


@subkernel
def admit(beat: Any, templates: Any, kind: int, new: Any, outbox: Any) -> None:
    """Label the waiting beat, and let a new one of template `kind` wait."""
    rr_s = new.t - beat.t if beat.waiting else np.nan
    template = templates[kind]
    is_upside_down = template.polarity * likeness(new.shape, template.shape) < 0
    if is_upside_down and kind == beat.kind and likeness(new.shape, beat.shape) > SAME_SHAPE:
        template.polarity = -template.polarity  # twice running: the lead has been turned over
    release(beat, templates, rr_s, outbox)
    beat.run = beat.run + 1 if kind == beat.kind else 1
    beat.t, beat.rr_s, beat.kind, beat.waiting = new.t, rr_s, kind, True
    beat.strength, beat.prominence = new.strength, new.strength / new.background
    beat.sharpness = new.sharpness
    beat.p_wave = watch_p_wave(beat.rhythm, new.lead_in, kind == beat.normal)
    for k in range(SHAPE):
        beat.shape[k] = new.shape[k]
