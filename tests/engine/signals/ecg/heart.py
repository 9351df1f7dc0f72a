"""ECG drawn from Gaussian waves at known times, independently of the product's simulator."""

import numpy as np

from benchmarks.detection import pair

FS = 250


def beat_times(duration_s, bpm=70, swing=0.03, breath_hz=0.25):
    times = [0.5]
    while times[-1] < duration_s - 60 / bpm * (1 + swing) - 0.4:
        times.append(times[-1] + 60 / bpm * (1 + swing * np.sin(2 * np.pi * breath_hz * times[-1])))
    return np.array(times)


def draw(times, fs=FS, *, ventricular=(), p=0.15, s=0.25, t=0.3, width=1, noise=0.01, tail_s=0.6):
    """`ventricular` holds indices of wide beats. `s` may be an array, one depth for each beat."""
    samples = noise * np.random.default_rng(0).standard_normal(round((times[-1] + tail_s) * fs))
    scale = np.sqrt(np.clip(np.gradient(times), 0.25, 1.2))
    for k, (beat_t, depth) in enumerate(zip(times, np.broadcast_to(s, len(times)), strict=True)):
        waves = [(p, -0.17 * min(scale[k], 1), 0.022), (-0.1, -0.028 * width, 0.009 * width)]
        waves += [(1, 0, 0.01 * width), (-depth, 0.028 * width, 0.01 * width)]
        waves += [(t, 0.28 * scale[k], 0.045 * scale[k])]
        if k in ventricular:
            waves = [(-1.4, 0, 0.028), (0.3, 0.06, 0.025), (0.5, 0.28, 0.06)]
        near = np.arange(int((beat_t - 0.4) * fs), min(len(samples), int((beat_t + 0.7) * fs)))
        for height, delay, sigma in waves:
            samples[near] += height * np.exp(-0.5 * ((near / fs - beat_t - delay) / sigma) ** 2)
    return samples


def all_found(times, found):
    return (pair(times, found.t) >= 0).all()


def none_invented(times, found):
    return (pair(found.t, times) >= 0).all()


def interval_errors_ms(times, found):
    return found.rr_ms[pair(times, found.t)][1:] - 1000 * np.diff(times)
