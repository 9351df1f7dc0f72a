"""Which candidates are beats.

Each candidate has evidence of its own, from its size and shape, and each pair of successive beats
has a score for its timing. The oldest candidate is a beat if it begins the best-scoring run
through those that have come since (dynamic programming with a fixed lag). In a clean signal size
decides, so any rhythm is followed. As noise rises, size counts for less, and shape and rhythm take
over. Scores are in the manner of log odds: zero is an even chance. The weights were fitted together
on real, noise-mixed and simulated recordings; docs/validation.md says which.
"""

import math
from typing import Any

import numpy as np

from stream_engine.jit import subkernel
from stream_engine.signals.ecg.candidates import QUEUE
from stream_engine.signals.ecg.filters import background
from stream_engine.signals.ecg.shapes import SHAPE, WILD, likeness

REFRACTORY_S = 0.2
LONGEST_RR_S = 2.5  # anything longer is a pause, and says nothing of the pace

# A candidate's size is held against a threshold made of three shares.
LEVEL_SHARE = 0.12  # of the usual beat: ventricular beats can be this weak in the QRS band
BACKGROUND_SHARE = 2.0  # of the envelope between the humps around it
CLUTTER_SHARE = 0.43  # of the humps that were lately rejected
BACKGROUND_FRAMES = np.int64(5)
HEIGHT_SHARE = 0.25  # added for a hump as tall as the usual beat, however slow
SIZE_CAP = 1.2  # of the usual beat: larger than that is no more likely to be one
SIZE_WEIGHT = 3.0
MATCH_FROM = 0.72  # noise matches a template about this well by chance
MATCH_WEIGHT = 4.0
BEAT_COST = 1.5

ON_TIME_WEIGHT = 3.3
ON_TIME_WIDTH = 0.075  # share of the usual interval, in a steady rhythm
SPREAD_WEIGHT = 1.2  # an unsteady rhythm widens and lowers that reward
EARLY = 0.7  # share of the usual interval below which a beat is a surprise
EARLY_WEIGHT = 4.0
CLEAN_RHYTHM = 0.4  # the share of those two that counts where there is no noise,
NOISY_BACKGROUND = 0.06  # rising with the background, as a share of the usual beat
CROWDED_S = 0.3  # few hearts beat again sooner
CROWDED_WEIGHT = 2.1

T_WAVE_END_S = 0.52  # at 60 a minute
T_WAVE_FADE_S = 0.17
SHORTEST_CYCLE_S = 0.68
T_WAVE_MARGIN = 2.0  # times the subject's usual T wave, below which a hump there is suspect
T_WAVE_WEIGHT = 6.0
T_WAVE_SLOPE = 0.4  # of the beat's slope: even a T wave taller than its beat is gentler than this
T_WAVE_GENTLE_WEIGHT = 6.0
FIRST_T_WAVE = 0.4  # assumed until it has been learned
BLUNTER = 0.75  # of the last beat's sharpness: if taken for a beat, it may still be a T wave

P_WAVE_S = 0.33  # a weak beat this soon before a strong one is likely its P wave
P_WAVE_WEIGHT = 4.0
P_TO_QRS_S = 0.1  # so is any hump with one about as steep this long after it
LONGEST_PR_S = 0.22
P_WAVE_SLOPE = 0.75
HERALD_COST = 2.0

# A large hump that is passed over again and again in one shape is no noise, but the other beat of
# a bigeminy. It counts as a template, and not as clutter, or it would keep itself out for good.
STRAY_SIZE = 0.25  # of the usual beat
STRAY_TIMES = 2
STRAY_REPEATED = 0.97  # likeness

INTERVALS = 7
LEVEL_GAIN = 0.15
LEVEL_STEP = 0.5  # the most that one large beat counts for
RESCALED = 2.0  # the usual shape at this many times the usual size means that the gain has changed
CLUTTER_GAIN = 0.2
SPREAD_GAIN = 0.1
WIDEST_SPREAD = 0.3

TRACK = np.dtype(
    [
        ("t", "f8"),  # of the last beat
        ("strength", "f8"),
        ("sharpness", "f8"),
        ("level", "f8"),  # the usual strength of a beat
        ("stature", "f8"),  # its usual height over its strength
        ("clutter", "f8"),  # the usual strength of the tallest hump between two beats
        ("t_wave", "f8"),  # the usual strength of a T wave, as a share of its beat's
        ("last_clutter", "f8"),  # the same two since the last beat
        ("last_t_wave", "f8"),
        ("clutter_t", "f8"),  # time and shape of the hump that gave `last_clutter`
        ("clutter_shape", "f8", SHAPE),
        ("stray", "f8", SHAPE),  # the last such shape that was too big and too early for a P wave
        ("stray_count", "i8"),  # how many times running it has come again
        ("rr_s", "f8"),  # the median of `intervals`
        ("spread", "f8"),  # how far intervals usually fall from it, as a share
        ("intervals", "f8", INTERVALS),
        ("count", "i8"),
    ]
)


@subkernel
def weigh(track: Any, traces: Any, candidate: Any) -> None:
    """Set a candidate's own evidence of being a beat."""
    candidate.background = background(traces, candidate.t, BACKGROUND_FRAMES)
    threshold = (
        LEVEL_SHARE * track.level
        + BACKGROUND_SHARE * candidate.background
        + CLUTTER_SHARE * track.clutter
    )
    by_height = HEIGHT_SHARE * min(candidate.height / track.stature, track.level)
    size = min(candidate.strength + by_height, SIZE_CAP * track.level)
    match = candidate.match
    if track.stray_count >= STRAY_TIMES and candidate.strength > STRAY_SIZE * track.level:
        match = max(match, likeness(candidate.shape, track.stray))
    candidate.evidence = (
        SIZE_WEIGHT * math.log(size / threshold)
        + MATCH_WEIGHT * max(0.0, match - MATCH_FROM) / (1 - MATCH_FROM)
        - BEAT_COST
    )


@subkernel
def _t_wave_end_s(track: Any) -> float:
    """Bazett's rule, with a floor: counting T waves as beats must not shrink their own window."""
    return T_WAVE_END_S * math.sqrt(max(track.rr_s, SHORTEST_CYCLE_S))


@subkernel
def _timing(track: Any, t: float, strength: float, sharpness: float, beat: Any) -> float:
    """The score for `beat` being the next after one of this time, strength and sharpness."""
    rr_s = beat.t - t
    if rr_s < REFRACTORY_S:
        return -np.inf
    ratio = rr_s / track.rr_s
    width = ON_TIME_WIDTH + SPREAD_WEIGHT * track.spread
    score = ON_TIME_WEIGHT * ON_TIME_WIDTH / width / (1 + ((ratio - 1) / width) ** 2)
    score -= EARLY_WEIGHT * max(0.0, EARLY - ratio)
    score *= min(1.0, CLEAN_RHYTHM + beat.background / (NOISY_BACKGROUND * track.level))
    score -= CROWDED_WEIGHT * max(0.0, CROWDED_S - rr_s) / (CROWDED_S - REFRACTORY_S)
    in_t_wave = min(1.0, (_t_wave_end_s(track) - rr_s) / T_WAVE_FADE_S)
    if in_t_wave > 0:
        t_wave = T_WAVE_MARGIN * track.t_wave * strength
        score -= in_t_wave * T_WAVE_WEIGHT * max(0.0, 1 - beat.strength / t_wave)
        slope = beat.strength / strength * (beat.sharpness / sharpness) ** 2
        score -= in_t_wave * T_WAVE_GENTLE_WEIGHT * max(0.0, 1 - slope / T_WAVE_SLOPE)
    if rr_s < P_WAVE_S:
        score -= P_WAVE_WEIGHT * max(0.0, 1 - strength / beat.strength)
    return float(score)


@subkernel
def next_beat(track: Any, queue: Any, traces: Any) -> int:
    """The number of the pending candidate that begins the best run; `queue.count` if none does."""
    best, best_score = queue.count, 0.0
    for number in range(queue.count - 1, queue.decided - 1, -1):
        one = queue.ring[number % QUEUE]
        weigh(track, traces, one)
        onward = herald = 0.0
        for later in range(number + 1, queue.count):
            other = queue.ring[later % QUEUE]
            slope = other.strength * other.sharpness / (one.strength * one.sharpness)
            if P_TO_QRS_S < other.t - one.t < LONGEST_PR_S and slope > P_WAVE_SLOPE:
                herald = HERALD_COST
            if other.prospect + ON_TIME_WEIGHT > onward:
                timing = _timing(track, one.t, one.strength, one.sharpness, other)
                onward = max(onward, timing + other.prospect)
        one.prospect = one.evidence + onward - herald
        score = one.prospect + _timing(track, track.t, track.strength, track.sharpness, one)
        if score > best_score:
            best, best_score = number, score
    return int(best)


@subkernel
def _median(values: Any, count: int) -> float:
    """By counting, which for a few values is quicker than sorting, to run and to compile."""
    for i in range(count):
        below = equal = 0
        for k in range(count):
            below += values[k] < values[i]
            equal += values[k] == values[i]
        if below <= count // 2 < below + equal:
            return float(values[i])
    return np.nan


@subkernel
def follow(track: Any, beat: Any, has_usual_shape: bool) -> None:
    """Learn the size and pace of the beats from one more."""
    rr_s = beat.t - track.t
    if rr_s < LONGEST_RR_S:
        if track.count:
            miss = min(abs(rr_s / track.rr_s - 1), WIDEST_SPREAD)
            track.spread += SPREAD_GAIN * (miss - track.spread)
        track.intervals[track.count % INTERVALS] = rr_s
        track.count += 1
        track.rr_s = _median(track.intervals, min(track.count, INTERVALS))
    if beat.sharpness < BLUNTER * track.sharpness:
        pass_over(track, beat)
    track.stature += LEVEL_GAIN * has_usual_shape * (beat.height / beat.strength - track.stature)
    size = min(beat.strength / track.level, WILD)
    if has_usual_shape and not 1 / RESCALED < size < RESCALED:
        track.level *= math.sqrt(size)
    else:
        track.level *= 1 + LEVEL_GAIN * min(size - 1, LEVEL_STEP)
    if track.last_clutter > STRAY_SIZE * track.level and beat.t - track.clutter_t > P_WAVE_S:
        is_repeated = likeness(track.stray, track.clutter_shape) > STRAY_REPEATED
        track.stray_count = (track.stray_count + 1) * is_repeated
        if track.stray_count >= STRAY_TIMES:
            track.clutter = track.last_clutter = 0.0
        for k in range(SHAPE):
            track.stray[k] = track.clutter_shape[k]
    track.clutter += CLUTTER_GAIN * (min(track.last_clutter, track.level) - track.clutter)
    track.t_wave += CLUTTER_GAIN * (min(track.last_t_wave, 1.0) - track.t_wave)
    track.t, track.strength, track.sharpness = beat.t, beat.strength, beat.sharpness
    track.last_clutter = track.last_t_wave = 0.0


@subkernel
def pass_over(track: Any, hump: Any) -> None:
    """Learn from a candidate that is not a beat."""
    since_s = hump.t - track.t
    if since_s > _t_wave_end_s(track):
        if hump.strength > track.last_clutter:
            track.last_clutter, track.clutter_t = hump.strength, hump.t
            for k in range(SHAPE):
                track.clutter_shape[k] = hump.shape[k]
    elif since_s > REFRACTORY_S:
        track.last_t_wave = max(track.last_t_wave, hump.strength / track.strength)


@subkernel
def restart(track: Any, beat: Any, rr_s: float) -> None:
    """Begin afresh with beats like this one, at this interval."""
    track.level, track.clutter, track.last_clutter = beat.strength, 0.0, 0.0
    track.stature = beat.height / beat.strength
    track.t_wave = track.last_t_wave = FIRST_T_WAVE
    track.count, track.spread, track.rr_s = 0, WIDEST_SPREAD / 2, rr_s
