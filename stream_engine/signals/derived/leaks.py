"""Whether a rhythm in the shape is more than beat timing that has leaked into it.

The last interval decides where the T wave lies and how full the heart is, and the beat's place
between two samples decides how a sharp complex is aliased. So a leak is a smooth function of those
two, and with the best such function taken out it leaves only noise. Breathing leaves more, even
where the intervals follow it closely: part of its peak, or a part that other intervals explain,
since one interval alone is a noisy copy of the breath.
"""

import numpy as np

from stream_engine.arrays import Flags, Floats
from stream_engine.signals.derived.spectrum import Spectra

POWERS = np.arange(5)  # of the last interval
NEIGHBOURS = (1, 2, -1)  # the two intervals before it, and the one after
STEADIEST_S = 1e-4  # intervals that vary less tell nothing

# What is left must pass the noise so many times, and then an RMS depth, as a share of the
# complex's size, below which lie the errors of interpolation.
PEAK_TIMES, PEAK_DEPTH = 1.6, 0.002
NEIGHBOUR_TIMES, NEIGHBOUR_DEPTH = 4.0, 0.001


def beyond_timing(
    values: Floats, sample: Floats, rr_s: Floats, transform: Spectra, near: Flags
) -> Floats:
    """The two signs of breathing, each from -1 for none to 1 for a plain one.

    `sample` is each beat's time counted in samples. `transform` is for the newest values, and
    `near` marks their peak.
    """
    rr = (rr_s - rr_s.mean()) / (rr_s.std() + STEADIEST_S)
    turn = 2 * np.pi * (sample % 1)
    others = [np.roll(rr, beats) for beats in NEIGHBOURS]
    columns = rr[:, None] ** POWERS, sample - sample[0], np.cos(turn), np.sin(turn), *others
    basis = np.linalg.qr(np.column_stack(columns))[0]
    parts, own = values @ basis, basis.shape[1] - len(others)
    left = values - basis[:, :own] @ parts[:own]

    power = np.abs(transform @ left[-transform.shape[1] :]) ** 2
    variance = power / (np.abs(transform) ** 2).sum(axis=1)
    peak_needed = PEAK_TIMES * variance[~near].mean() + PEAK_DEPTH**2 / near.mean()

    explained = parts[own:] @ parts[own:]
    noise = max(left @ left - explained, 0.0) / (len(values) - len(parts))
    others_needed = NEIGHBOUR_TIMES * len(others) * noise + NEIGHBOUR_DEPTH**2 * len(values)

    found = np.array([variance[near].mean(), explained])
    needed = np.array([peak_needed, others_needed])
    return np.asarray((found - needed) / (found + needed))
