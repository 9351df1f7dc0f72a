"""From raw samples at any rate to three traces at 125 Hz, one frame at a time.

`smooth` is the ECG below 30 Hz, which leaves out the mains and its aliases. `wave` is that less
its slow part, and shows the shape of a QRS complex. `envelope` has one hump for each complex,
whichever way it points. Every filter is symmetric, so each trace is only late by a whole number
of samples, and everything after this module is the same for every device.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel
from stream_engine.signals.dot import dot

RATE_HZ = 125.0
FRAME = 16
FRAME_S = FRAME / RATE_HZ
KEPT = 96  # samples of each trace; element i of all three stands at the same time

CUTOFF_HZ = 29.0
STOP_HZ = 40.0  # where 60 Hz mains lands when sampled at 100 Hz
LOW_PASS_REACH_S = 0.09  # with the window below, 65 dB down from STOP_HZ on
KAISER_BETA = 6.2
TIME_STEP_S = 1e-4  # how finely the low-pass can be placed between two raw samples
LARGEST = 1e100  # anything beyond would overflow when squared, and counts as missing

SLOW_REACH = 8
HUMP_REACH = 6
WAVE_END = KEPT - SLOW_REACH
ENVELOPE_END = WAVE_END - HUMP_REACH
TROUGHS = 64  # 8 s of frames


def _bell(reach: int, sigma: float) -> Floats:
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.asarray(weights / weights.sum())


_SLOW = _bell(SLOW_REACH, 3.0)  # taking this mean away halves 8 Hz, and removes most of a T wave
_HUMP = _bell(HUMP_REACH, 3.0)

TRACES = np.dtype(
    [
        ("frames", "i8"),
        ("holding", "i8"),  # whether `smooth` is repeating its last value over missing samples
        ("fresh", "f8", FRAME),
        ("rows", "i8", FRAME),  # for each fresh sample, its row of taps and its first raw sample
        ("starts", "i8", FRAME),
        ("smooth", "f8", KEPT),
        ("wave", "f8", KEPT),
        ("envelope", "f8", KEPT),
        ("troughs", "f8", TROUGHS),  # a ring: the envelope's least value over each two frames
    ]
)


@lru_cache(maxsize=32)
def low_pass_taps(fs: float) -> Floats:
    """A windowed sinc for each position between two raw samples, both ends included."""
    reach = math.ceil(LOW_PASS_REACH_S * fs)
    positions = np.linspace(0, 1, math.ceil(1 / (fs * TIME_STEP_S)) + 1)
    lag_s = (np.arange(1 - reach, reach + 1) - positions[:, None]) / fs
    window = np.i0(KAISER_BETA * np.sqrt(np.maximum(0, 1 - (lag_s * fs / reach) ** 2)))
    cutoff_hz = CUTOFF_HZ - max(0.0, STOP_HZ - (fs - 60))  # below 100 Hz the alias comes lower
    taps = np.sinc(2 * cutoff_hz * lag_s) * window
    return np.asarray(taps / taps.sum(axis=1, keepdims=True))


@subkernel
def resample(traces: Any, raw: Floats, first: int, step: float, taps: Floats) -> None:
    """Low-pass the next frame out of `raw`, whose first element is raw sample `first`."""
    width = taps.shape[1]
    for i in range(FRAME):
        position = (traces.frames * FRAME + i) * step
        whole = int(position)
        traces.rows[i] = int((position - whole) * (len(taps) - 1) + 0.5)
        traces.starts[i] = whole + 1 - width // 2 - first
    for i in range(FRAME):  # apart from the loop above, several of these sums run at once
        row, start = traces.rows[i], traces.starts[i]
        # Measured from one of its samples, a constant of any size comes out exactly constant.
        origin = raw[np.uint64(start)]
        traces.fresh[i] = origin + dot(taps, row * width, raw, start, width, origin)


@subkernel
def advance(traces: Any) -> None:
    """Slide the traces along by the fresh frame."""
    smooth, wave, envelope = traces.smooth, traces.wave, traces.envelope
    for i in range(KEPT - FRAME):
        smooth[i], wave[i], envelope[i] = smooth[i + FRAME], wave[i + FRAME], envelope[i + FRAME]
    for i in range(KEPT - FRAME, KEPT):
        value = traces.fresh[i - (KEPT - FRAME)]
        if not abs(value) < LARGEST:
            value, traces.holding = smooth[i - 1], True
        elif traces.holding:  # join on without a step, which would look like a beat
            held = smooth[i - 1]
            for k in range(i):
                smooth[k] = smooth[k] - held + value
            traces.holding = False
        smooth[i] = value
    for i in range(WAVE_END - FRAME, WAVE_END):
        total = 0.0
        for k in range(2 * SLOW_REACH + 1):
            total += _SLOW[k] * (smooth[i] - smooth[i + k - SLOW_REACH])
        wave[i] = total
    for i in range(ENVELOPE_END - FRAME, ENVELOPE_END):
        total = 0.0
        for k in range(2 * HUMP_REACH + 1):
            total += _HUMP[k] * wave[i + k - HUMP_REACH] ** 2
        envelope[i] = math.sqrt(total)
    trough = np.inf
    for i in range(ENVELOPE_END - 2 * FRAME, ENVELOPE_END):
        trough = min(trough, envelope[i])
    traces.troughs[traces.frames % TROUGHS] = trough
    traces.frames += 1


@subkernel
def time_of(traces: Any, index: float) -> float:
    """Seconds since the first sample, for an index into the traces."""
    return float((traces.frames * FRAME - KEPT + index) / RATE_HZ)


@subkernel
def background(traces: Any, t: float, reach: np.int64) -> float:
    """The envelope between humps, over `reach` frames on the noisier side of a time."""
    frame = int((t * RATE_HZ + KEPT - ENVELOPE_END) / FRAME)
    start, stop = max(frame + 1 - int(reach), 0), min(frame + 1 + int(reach), traces.frames)
    before = after = 0.0
    for k in range(start, frame + 1):
        before += traces.troughs[k % TROUGHS]
    for k in range(frame + 1, stop):
        after += traces.troughs[k % TROUGHS]
    return max(before / (frame + 1 - start), after / max(stop - frame - 1, 2))
