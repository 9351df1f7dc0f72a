"""Whether a beat follows the P wave that this subject's sinus beats follow."""

import math
from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel
from stream_engine.signals.ecg.candidates import LEAD_IN

SHAPE_BEATS = 12  # the usual P wave follows a change in about this many beats
STEADINESS_BEATS = 20

P_WAVES = np.dtype(
    [
        ("lead_in", "f8", LEAD_IN),  # running mean over the beats of the usual shape
        ("steadiness", "f8"),  # their mean correlation with it: near 1 in a clean sinus rhythm
        ("beats", "f8"),
    ]
)


@subkernel
def watch_p_wave(p_waves: Any, lead_in: Floats, is_usual: bool) -> float:
    """Correlate the stretch before a beat, less its trend, with that before the usual beats."""
    middle = (LEAD_IN - 1) / 2
    mean = slope = 0.0
    for k in range(LEAD_IN):
        mean += lead_in[k] / LEAD_IN
        slope += (lead_in[k] - lead_in[0]) * (k - middle) * 12 / (LEAD_IN**3 - LEAD_IN)
    own = usual = shared = 0.0
    for k in range(LEAD_IN):
        value = lead_in[k] - mean - slope * (k - middle)
        own, usual = own + value**2, usual + p_waves.lead_in[k] ** 2
        shared += value * p_waves.lead_in[k]
    alike = shared / math.sqrt(own * usual) if own * usual > 0 else 0.0
    if is_usual and own > 0:
        for k in range(LEAD_IN):
            value = (lead_in[k] - mean - slope * (k - middle)) / math.sqrt(own)
            p_waves.lead_in[k] += (value - p_waves.lead_in[k]) / SHAPE_BEATS
        p_waves.beats = min(p_waves.beats + 1, STEADINESS_BEATS)
        p_waves.steadiness += (alike - p_waves.steadiness) / p_waves.beats
    return alike
