"""What kind of beat each one is, decided when the next has been seen.

Shape is judged against the sinus template: the commonest, with a handicap for coming early, so
that bigeminy does not crown the ventricular beat. A second shape that takes over without a break
in the pace, as when a bundle blocks, is adopted as normal after a few beats; any other, after 50.
A beat of normal shape is then judged by `timing` and `fibrillation`.
"""

import math
from typing import Any

import numpy as np

from stream_engine.jit import subkernel
from stream_engine.signals.ecg.fibrillation import RHYTHM, is_irregular, watch_beat
from stream_engine.signals.ecg.outbox import BEAT, post
from stream_engine.signals.ecg.p_waves import P_WAVES, watch_p_wave
from stream_engine.signals.ecg.shapes import BLEND_BEATS, SAME_SHAPE, SHAPE, TEMPLATES, likeness
from stream_engine.signals.ecg.timing import PACE, by_timing, learn_pace, prepare_pace, toward
from stream_engine.signals.stage import ECTOPIC, IRREGULAR, MISSED, NOISY, NORMAL

# Distance from a template is one less the likeness, plus terms for size and for sharpness.
SIZE_DISTANCE = 0.15
BLUNT_DISTANCE = 9.5  # ventricular and fusion beats are wider, however like in outline
ODD_LEAST = 0.09  # the distance tolerated in the cleanest signal,
ODD_TIMES = 6.2  # plus this many times the subject's usual distance,
ODD_MOST = 0.7  # up to this
P_WAVE_LENIENCE = 1.3  # a beat behind the usual P wave may differ this much more again
EARLY_STRICTNESS = 6.4  # and an early one this many times less
NO_P_WAVE_STRICTNESS = 1.3  # the same for one that has lost a steady P wave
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

# A beat is wholly suspect if its interval falls short of its neighbours by this share:
SUSPECT_LEAST = 0.16  # in the steadiest rhythm,
SUSPECT_SWINGS = 3.4  # plus this many times the subject's usual swing,
SUSPECT_MOST = 0.26  # up to this
SUSPECT_IN_FIBRILLATION = 0.15  # at most, since any beat may then be early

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
        ("run", "i8"),  # beats in a row of one template
        ("run_began_on_time", "i8"),  # these two date from the first beat after a normal shape
        ("run_pace_s", "f8"),  # the normal interval then
        ("adopted", "i8"),
        ("normal", "i8"),  # the template that the last beat of normal shape was judged by
        ("distance", "f8"),  # usual for a normal beat
        ("p_waves", P_WAVES),
        ("pace", PACE),
        ("rhythm", RHYTHM),
    ]
)


def prepare_labeller(labeller: Any) -> None:
    """Start tolerant, until the subject's own variation is known."""
    labeller["distance"] = 0.02
    prepare_pace(labeller["pace"])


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
    if beat.pace.was_alike:
        beat.run_began_on_time = not abs(1 - beat.rr_s / beat.pace.normal_rr_s) > ADOPT_PACE
        beat.run_pace_s = beat.pace.normal_rr_s
    if beat.rr_s < TACHYCARDIA * beat.run_pace_s:
        return bool(beat.run >= ADOPT_ANYWAY_BEATS)
    if template.weight > ADOPT_BEATS and min(template.p_wave, template.repeats) > CONDUCTED:
        return True
    is_likely = beat.run_began_on_time and template.p_wave > beat.p_waves.steadiness - P_WAVE_LOSS
    return bool(beat.run >= (ADOPT_BEATS if is_likely else ADOPT_ANYWAY_BEATS))


@subkernel
def _is_alike(beat: Any, templates: Any, suspicion: float, p_wave_loss: float) -> bool:
    """Whether the beat has a normal shape. `suspicion`, 0 to 1, is what its timing raised."""
    tolerance = min(ODD_LEAST + ODD_TIMES * beat.distance, ODD_MOST)
    tolerance *= 1 + P_WAVE_LENIENCE * max(0.0, beat.p_wave) ** 2
    tolerance /= (1 + EARLY_STRICTNESS * suspicion) * (1 + NO_P_WAVE_STRICTNESS * p_wave_loss)
    if _has_taken_over(beat, templates[beat.kind]):
        beat.adopted = beat.kind
    sinus = _sinus(templates)
    if _distance(beat, templates[sinus]) < tolerance:
        beat.adopted = sinus
    template = templates[beat.adopted]
    distance = _distance(beat, template)
    beat.distance = toward(beat.distance, distance, DISTANCE_GAIN * (1 - suspicion) ** 2)
    if distance > tolerance or template.weight < REPEATED_WEIGHT:
        return False
    kinship = abs(likeness(template.shape, templates[beat.normal].shape))
    beat.normal = beat.adopted
    # Two shapes are timed at different points, so an interval from one to the other is not true.
    return bool(kinship > 1 - tolerance or not beat.pace.was_alike)


@subkernel
def _suspicion(beat: Any, next_rr_s: float) -> float:
    """How far, from 0 to 1, a beat's timing suggests a ventricular one."""
    pace, rr_s = beat.pace, beat.rr_s
    tolerance = min(SUSPECT_LEAST + SUSPECT_SWINGS * pace.swing, SUSPECT_MOST)
    early = 1 - rr_s / pace.normal_rr_s
    rebound = early if math.isnan(next_rr_s) else 1 - rr_s / next_rr_s
    suspicion = (early + min(rebound, 2 * early + tolerance)) / 2 / tolerance
    most = SUSPECT_IN_FIBRILLATION if is_irregular(beat.rhythm) else 1.0
    return float(min(suspicion, most)) if suspicion > 0 else 0.0


@subkernel
def _label(beat: Any, templates: Any, next_rr_s: float) -> int:
    pace, steadiness = beat.pace, max(beat.p_waves.steadiness, 0.0)
    p_wave_loss = steadiness * min(max(steadiness - beat.p_wave, 0.0), 1.0)
    is_alike = _is_alike(beat, templates, _suspicion(beat, next_rr_s), p_wave_loss)
    label = by_timing(pace, beat.rr_s, next_rr_s, p_wave_loss)
    if not is_alike and label in (NORMAL, MISSED):
        label = NOISY if beat.prominence < NOISY_PROMINENCE else ECTOPIC
    if is_alike:
        rr_s = beat.rr_s if pace.was_alike else np.nan
        watch_beat(beat.rhythm, rr_s, (beat.p_wave + steadiness) / 2)
    learn_pace(pace, beat.rr_s, label, is_alike)
    return IRREGULAR if is_alike and is_irregular(beat.rhythm) else label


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
    label = _label(beat, templates, next_rr_s)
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
    beat.p_wave = watch_p_wave(beat.p_waves, new.lead_in, kind == beat.normal)
    for k in range(SHAPE):
        beat.shape[k] = new.shape[k]
