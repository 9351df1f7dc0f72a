"""Whether there is a heartbeat in the signal at all.

No threshold on size can tell, because the unit is unknown and any noise has tallest peaks. What a
heart does and noise does not is to repeat one shape, standing clear of what lies between. Beats
are reported only after such a family of humps has been seen.
"""

import math
from typing import Any

import numpy as np

from stream_engine.jit import subkernel
from stream_engine.signals.ecg.candidates import QUEUE
from stream_engine.signals.ecg.filters import background
from stream_engine.signals.ecg.shapes import likeness

SPAN_S = 4.5  # three beats at 30 a minute
APART_S = 0.24  # 250 a minute
TWIN_LIKENESS = 0.78
TWIN_SIZE = 1.7  # ratio of strengths
OVERSHADOWED = 0.4  # of a hump close by: this one is then its P or T wave
NEARBY_S = 0.8
LEAST_SHARPNESS = 0.25  # that of a 5 Hz sine; the widest complex has more
BACKGROUND_FRAMES = np.int64(10)

# Each twin adds to the certainty by how clear and how alike the pair is. Each other hump as large
# takes from it. One twin is enough in a clean signal; white noise falls short for hours on end.
CERTAIN = 4.0
NOISE_PROMINENCE = 4.0  # an ordinary tall hump of noise, over its background
MOST_PROMINENCE = 25.0
CLEAR_WEIGHT = 2.8
ALIKE_WEIGHT = 0.6
RIVAL_COST = 1.0

OPENING_S = 1.5  # a sharp, lone hump this early passes, or a slow heart would lose its first beat
OPENING_SHARPNESS = 0.6
USUAL_RR_S = 1.0


@subkernel
def heartbeat_interval(queue: Any, traces: Any, number: int) -> float:
    """The time to this candidate's nearest twin; NaN unless its twins prove a heartbeat."""
    one = queue.ring[number % QUEUE]
    if one.in_wake or one.sharpness < LEAST_SHARPNESS:
        return math.nan
    clear = one.strength / background(traces, one.t, BACKGROUND_FRAMES)
    is_plain = clear > MOST_PROMINENCE and one.sharpness > OPENING_SHARPNESS
    if is_plain and APART_S < one.t < OPENING_S:
        return USUAL_RR_S
    certainty, twin_t, rr_s = 0.0, math.inf, math.inf
    for k in range(queue.count - 1, max(queue.count - QUEUE, -1), -1):
        other = queue.ring[k % QUEUE]
        if other.t < queue.seen_t - SPAN_S:
            break
        if abs(other.t - one.t) < NEARBY_S and one.strength < OVERSHADOWED * other.strength:
            return math.nan
        if abs(other.t - one.t) < APART_S or twin_t - other.t < APART_S:
            continue
        if other.strength * TWIN_SIZE < one.strength:
            continue
        alike = likeness(one.shape, other.shape)
        if other.in_wake or alike < TWIN_LIKENESS or other.strength > TWIN_SIZE * one.strength:
            certainty -= RIVAL_COST
        else:
            other_clear = other.strength / background(traces, other.t, BACKGROUND_FRAMES)
            prominence = min(clear, other_clear, MOST_PROMINENCE) / NOISE_PROMINENCE
            closeness = (1 - TWIN_LIKENESS) / max(1 - alike, 0.01)
            support = CLEAR_WEIGHT * math.log(prominence) + ALIKE_WEIGHT * math.log(closeness)
            certainty += max(0.0, support)
            twin_t, rr_s = other.t, min(rr_s, abs(other.t - one.t))
    return rr_s if certainty > CERTAIN else math.nan
