"""The shapes that this subject's beats take, learned as they come.

A shape is 0.2 s of the wave around one of its peaks, placed to a fraction of a sample and scaled
to unit length. The likeness of two shapes is their correlation. A template is the running mean of
like shapes, whichever way up they came, and its weight is the recent count of them.
"""

import math
from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel
from stream_engine.signals.dot import dot

SHAPE = 24  # samples
TEMPLATES = 6
SAME_SHAPE = 0.92  # likeness
MEMORY_BEATS = 150.0  # longer than most ventricular runs, so that sinus beats stay the commonest
BLEND_BEATS = 12.0  # a template follows a change of posture in about this many beats
ESTABLISHED_WEIGHT = 3.0  # noise seldom takes one shape so often
WILD = 9.0  # no beat counts as more than this many times the usual size: it may be a bad sample

TEMPLATE = np.dtype(
    [
        ("shape", "f8", SHAPE),
        ("weight", "f8"),
        ("strength", "f8"),  # height of its hump in the envelope
        ("sharpness", "f8"),
        ("polarity", "f8"),  # -1 once the lead has been turned over
        ("earliness", "f8"),  # running means over its beats: how much sooner than the next one,
        ("p_wave", "f8"),  # how like the usual P wave the stretch before,
        ("repeats", "f8"),  # and how often straight after another of its own
    ]
)


@subkernel
def likeness(one: Floats, other: Floats) -> float:
    return float(dot(one, 0, other, 0, SHAPE, 0.0))


@subkernel
def _normalise(shape: Floats) -> None:
    scale = 1 / math.sqrt(likeness(shape, shape))
    for k in range(len(shape)):
        shape[k] *= scale


@subkernel
def cut(wave: Floats, centre: float, shape: Floats) -> None:
    """Fill `shape` from around a fractional index, by cubic interpolation."""
    whole = int(centre)
    u = centre - whole
    a, b = -u * (u - 1) * (u - 2) / 6, (u + 1) * (u - 1) * (u - 2) / 2
    c, d = -(u + 1) * u * (u - 2) / 2, (u + 1) * u * (u - 1) / 6
    near = wave[whole - SHAPE // 2 - 1 :]
    for k in range(len(shape)):  # a loop of fixed length would be unrolled, and not vectorised
        shape[k] = a * near[k] + b * near[k + 1] + c * near[k + 2] + d * near[k + 3]
    _normalise(shape)


@subkernel
def learn(templates: Any, beat: Any) -> int:
    """Blend a beat into its template, or let it replace the least used. Gives the template."""
    shape = beat.shape
    chosen, least, most_weight = -1, 0, 0.0
    for k in range(TEMPLATES):
        template = templates[k]
        template.weight *= 1 - 1 / MEMORY_BEATS
        if template.weight > most_weight and abs(likeness(template.shape, shape)) > SAME_SHAPE:
            chosen, most_weight = k, template.weight
        if template.weight < templates[least].weight:
            least = k
    if chosen < 0:
        chosen = least
        templates[chosen].weight = templates[chosen].earliness = 0.0
        templates[chosen].polarity = 1.0
    template = templates[chosen]
    template.weight += 1
    share = 1 / min(template.weight, BLEND_BEATS)
    signed = share if share == 1 else math.copysign(share, likeness(template.shape, shape))
    for k in range(SHAPE):
        template.shape[k] = (1 - share) * template.shape[k] + signed * shape[k]
    _normalise(template.shape)
    strength = beat.strength if share == 1 else min(beat.strength, WILD * template.strength)
    template.strength += share * (strength - template.strength)
    template.sharpness += share * (beat.sharpness - template.sharpness)
    return chosen
