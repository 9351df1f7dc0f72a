"""Every hump of the envelope that might be a beat, timed and described.

A hump holds several peaks of the wave: Q, R and S. The one that times it is the one around which
it looks most like the subject's usual beats, so the fiducial point stays on the same wave when R
and S trade places as the tallest. A hump of unknown shape is timed by its tallest peak.
"""

import math
from typing import Any

import numpy as np

from stream_engine.jit import subkernel
from stream_engine.signals.ecg.faults import hides
from stream_engine.signals.ecg.filters import FRAME, WAVE_END, time_of
from stream_engine.signals.ecg.shapes import (
    ESTABLISHED_WEIGHT,
    SHAPE,
    TEMPLATES,
    cut,
    likeness,
)

QUEUE = 64  # at least 5 s of candidates
HUMP_APART = 5  # samples on each side over which a hump must be the highest
PEAK_REACH = 7  # samples from the top of a hump to the peaks of its complex
SCAN_END = WAVE_END - PEAK_REACH - SHAPE // 2 - 2
LESSER_PEAK = 0.35  # of the tallest; anything smaller is too easily moved by noise
FAMILIAR = 0.8  # likeness below which a template says nothing about where to time a beat
HABIT = 0.3  # likeness that the commonest template is spared, so that rare ones don't steal beats
UPSIDE_DOWN = 0.03  # an RS complex timed at S looks much like itself upside down
SIZE_MISMATCH = 0.21  # likeness lost for each e-fold between the size of a hump and a template's

WAKE_S = 0.42  # the top of a T wave comes this soon after its complex,
WAKE_SHARPNESS = 0.7  # and has less than this share of its sharpness
STEP_SHARE = 0.9  # of the way travelled: a complex comes back, and an electrode's pop does not
STEP_STRIDE = 4  # samples: one period of the ringing that the low-pass adds to a step
EDGE_S = 0.03  # a hump nearer to an end of the recording is made by that end

LEAD_IN = 12  # points, two samples apart, of the stretch where a P wave would be
LEAD_IN_START = 33  # samples before the fiducial point

CANDIDATE = np.dtype(
    [
        ("t", "f8"),
        ("strength", "f8"),  # height of the hump
        ("sharpness", "f8"),  # slope of the shape: a QRS complex has more than P and T waves
        ("height", "f8"),  # of the ECG itself, in which a wide beat loses nothing
        ("in_wake", "i8"),  # whether it follows a far steeper hump, as a T wave does
        ("match", "f8"),  # likeness in shape and size to the nearest established template
        ("background", "f8"),  # this and the next two are set by `selection`
        ("evidence", "f8"),
        ("prospect", "f8"),  # score of the best run of beats that starts here
        ("shape", "f8", SHAPE),
        ("lead_in", "f8", LEAD_IN),
    ]
)
CANDIDATES = np.dtype(
    [
        ("ring", CANDIDATE, QUEUE),
        ("count", "i8"),
        ("decided", "i8"),  # candidates from this number on are pending
        ("seen_t", "f8"),  # humps up to this time have been queued
    ]
)


@subkernel
def _height(smooth: Any, hump: int) -> float:
    """How far the ECG goes out and back around a hump; zero for a step."""
    start, stop = hump - SHAPE // 2, hump + SHAPE // 2
    climb = smooth[stop] - smooth[start]
    travelled = above = below = 0.0
    for i in range(start, stop, STEP_STRIDE):
        travelled += abs(smooth[i + STEP_STRIDE] - smooth[i])
    for i in range(start, stop):
        off_line = smooth[i] - smooth[start] - climb * (i - start) / SHAPE
        above, below = max(above, off_line), min(below, off_line)
    return above - below if abs(climb) < STEP_SHARE * travelled else 0.0


@subkernel
def _place(wave: Any, hump: int, templates: Any, candidate: Any) -> float:
    """Choose the peak that times a hump; set its match and shape, and give the peak's index."""
    tallest = 0.0
    for i in range(hump - PEAK_REACH, hump + PEAK_REACH + 1):
        tallest = max(tallest, abs(wave[i]))
    all_weight = 0.0
    for k in range(TEMPLATES):
        all_weight += templates[k].weight
    centre, best_centre, best_fit = -1.0, -1.0, 0.0
    candidate.match = 0.0
    for i in range(hump - PEAK_REACH, hump + PEAK_REACH + 1):
        rise, fall = wave[i] - wave[i - 1], wave[i] - wave[i + 1]
        if rise * wave[i] <= 0 or fall * wave[i] < 0 or abs(wave[i]) < LESSER_PEAK * tallest:
            continue
        centre = i + (rise - fall) / (rise + fall) / 2
        cut(wave, centre, candidate.shape)
        fit = FAMILIAR * abs(wave[i]) / tallest
        for k in range(TEMPLATES):
            template = templates[k]
            signed = likeness(template.shape, candidate.shape)
            alike = max(signed, -signed - UPSIDE_DOWN)
            if alike > FAMILIAR:
                fit = max(fit, alike + HABIT * template.weight / all_weight)
                if template.weight > ESTABLISHED_WEIGHT:
                    misfit = abs(math.log(candidate.strength / template.strength))
                    candidate.match = max(candidate.match, alike - SIZE_MISMATCH * misfit)
        if fit > best_fit:
            best_centre, best_fit = centre, fit
    if 0 <= best_centre != centre:
        cut(wave, best_centre, candidate.shape)
    return best_centre


@subkernel
def _is_in_wake(queue: Any, candidate: Any) -> bool:
    for number in range(queue.count - 1, max(queue.count - QUEUE, -1), -1):
        earlier = queue.ring[number % QUEUE]
        if candidate.t - earlier.t > WAKE_S:
            break
        bluntness = candidate.sharpness / earlier.sharpness
        if bluntness < WAKE_SHARPNESS and bluntness * candidate.strength < earlier.strength:
            return True
    return False


@subkernel
def gather(queue: Any, traces: Any, faults: Any, templates: Any, least_strength: float) -> None:
    """Queue the humps of the newest frame."""
    envelope = traces.envelope
    queue.seen_t = time_of(traces, float(SCAN_END))
    for hump in range(SCAN_END - FRAME, SCAN_END):
        strength = envelope[hump]
        if not (envelope[hump - 1] < strength >= envelope[hump + 1]):
            continue
        is_top = strength > least_strength
        for k in range(2, HUMP_APART + 1):
            is_top &= (strength > envelope[hump - k]) & (strength >= envelope[hump + k])
        height = _height(traces.smooth, hump) if is_top else 0.0
        if height == 0:
            continue
        candidate = queue.ring[queue.count % QUEUE]
        candidate.strength, candidate.height = strength, height
        centre = _place(traces.wave, hump, templates, candidate)
        candidate.t = time_of(traces, centre)
        if centre < 0 or candidate.t < EDGE_S or hides(faults, candidate.t, strength):
            continue
        slope = 0.0
        for k in range(1, SHAPE):
            slope += (candidate.shape[k] - candidate.shape[k - 1]) ** 2
        candidate.sharpness = math.sqrt(slope)
        for k in range(LEAD_IN):
            candidate.lead_in[k] = traces.smooth[int(centre + 0.5) - LEAD_IN_START + 2 * k]
        candidate.in_wake = _is_in_wake(queue, candidate)
        queue.count += 1
