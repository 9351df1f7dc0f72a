"""Faults that the raw samples show by themselves: missing, flat and clipped stretches."""

from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel
from stream_engine.signals.ecg.filters import FRAME_S, LARGEST
from stream_engine.signals.stage import GAP_REASONS

REASONS = tuple(GAP_REASONS)
# Numba would compile a kernel once more for each plain int constant passed to it.
MISSING, FLAT, CLIPPED, LEAD_OFF, MOTION = (
    np.int64(REASONS.index(name)) for name in ("missing", "flat", "clipped", "lead_off", "motion")
)

FLAT_S = 1.5  # even a noise-free ECG at 30 a minute rests for less
RANGE_MEMORY_S = 10.0  # several beats, so that the range includes a complex
RAIL_SHARE = 0.3  # of the range; a value held nearer the mean than this is a quiet baseline
MERGE_S = 0.5  # faults closer than this are one
GUARD_S = 0.06  # a complex this near a fault is partly hidden
MIN_STEPS = 4.5  # a complex spans more steps of the converter than a flickering last bit does
LEAK = 0.0005  # of the raw swing: what the low-pass lets through of the mains
STEP_FRAMES = 8

FAULTS = np.dtype(
    [
        ("reason", "i8"),  # of the latest fault
        ("start", "f8"),
        ("end", "f8"),
        ("unreported_t", "f8"),  # the earliest faulty time that has not yet interrupted the beats
        ("changed_t", "f8"),  # when the signal last moved
        ("mean", "f8"),  # these three forget slowly
        ("low", "f8"),
        ("high", "f8"),
        ("spans", "f8", STEP_FRAMES),  # rings over the last frames: highest less lowest sample,
        ("steps", "f8", STEP_FRAMES),  # and the least change from one sample to the next
    ]
)


def prepare_faults(faults: Any) -> None:
    faults["start"] = faults["end"] = faults["high"] = -np.inf
    faults["unreported_t"] = faults["steps"] = np.inf


@subkernel
def _note(faults: Any, reason: np.int64, start: float, end: float) -> None:
    if start > faults.end + MERGE_S:
        faults.reason, faults.start = reason, start
    faults.end = max(faults.end, end)
    faults.unreported_t = min(faults.unreported_t, start)


@subkernel
def inspect(faults: Any, frame: int, raw: Floats, first: int, fs: float) -> None:
    """Look over the raw samples of one frame. `first` is the number of `raw[0]`."""
    low, high, step, before = np.inf, -np.inf, np.inf, raw[0]
    repeats = -1
    for i in range(len(raw)):
        value = raw[i]
        if abs(value) < LARGEST:
            low, high = min(low, value), max(high, value)
            change = abs(value - before)
            repeats += change == 0
            step = min(step, change if change > 0 else np.inf)
        else:
            _note(faults, MISSING, (first + i) / fs, (first + i + 1) / fs)
        before = value
    if repeats == 0:  # fast mains takes only large steps too, but never stands still
        step = 0.0
    start, end = first / fs, (first + len(raw)) / fs
    faults.spans[frame % STEP_FRAMES], faults.steps[frame % STEP_FRAMES] = high - low, step
    if low != high:
        faults.changed_t = end
    if low > high or end - start < FRAME_S / 2:  # all missing, or the stub of a last frame
        return
    if faults.low > faults.high:
        faults.mean = faults.low = faults.high = low
    share = FRAME_S / RANGE_MEMORY_S
    faults.mean += max(share, 1 / (frame + 1)) * ((low + high) / 2 - faults.mean)
    faults.low = min(low, faults.low + share * (faults.mean - faults.low))
    faults.high = max(high, faults.high + share * (faults.mean - faults.high))
    if low == high:
        at_rail = low == faults.low or high == faults.high
        if at_rail and abs(low - faults.mean) > RAIL_SHARE * (faults.high - faults.low):
            _note(faults, CLIPPED, start - FRAME_S, end + FRAME_S)  # it began earlier
        elif end - faults.changed_t > FLAT_S:
            _note(faults, FLAT, faults.changed_t - FRAME_S, end)


@subkernel
def hides(faults: Any, t: float, strength: float) -> bool:
    """Whether a recent hump is the work of a fault, the mains or the converter's last bit."""
    span, step = 0.0, np.inf
    for k in range(STEP_FRAMES):
        span, step = max(span, faults.spans[k]), min(step, faults.steps[k])
    is_residue = span < MIN_STEPS * step or strength < LEAK * span
    return bool(is_residue or faults.start - GUARD_S < t < faults.end + GUARD_S)
