"""An ECG in which it is known whether the breath is in the beats' shape, their timing or both."""

import numpy as np
from scipy import signal

# Ways in which timing could leak into a shape that does not breathe.
ONE_SHAPE = {
    "at rest": {},
    "without noise": {"noise": 0.0, "arrhythmia": 0.2},
    "noisy": {"noise": 0.04},
    "T wave under the complex": {"heart_rate": 115, "arrhythmia": 0.18, "noise": 0.005},
    "slow breathing": {"breath_rate": 6, "arrhythmia": 0.2, "noise": 0.003},
    "baseline filter": {"highpass_hz": 0.7, "noise": 0.002},
    "stretched with the interval": {"stretch": 1.0, "noise": 0.003},
    "size follows the interval": {"filling": 0.4, "noise": 0.005},
    "sharp enough to alias": {"r_wave_s": 0.005, "noise": 0.002},
}


def shaped_ecg(
    fs,
    *,
    seed=0,
    duration_s=200,
    heart_rate=65,
    breath_rate=14,
    arrhythmia=0.12,
    coupled=True,
    depth=0.0,
    noise=0.01,
    r_wave_s=0.011,
    stretch=0.0,
    filling=0.0,
    highpass_hz=None,
):
    """The breath moves the baseline, and changes the complex's size by `depth`.

    Intervals swing by `arrhythmia`: with the breath, or else at random.
    """
    rng = np.random.default_rng(seed)
    knots = np.arange(0, duration_s + 10, 3.0)
    wander = rng.normal(0, 0.35, len(knots)).cumsum()
    lead_s, usual_s = rng.uniform(-0.5, 0.5), 60 / heart_rate

    def breath(t):
        return np.sin(2 * np.pi * breath_rate / 60 * t + np.interp(t, knots, wander))

    t = np.arange(round(duration_s * fs)) / fs
    ecg = 0.2 * breath(t) + noise * rng.normal(size=len(t))
    beat_t, pace = 0.5, 1.0
    while beat_t < duration_s - 1:
        around = slice(max(0, int((beat_t - 0.4) * fs)), int((beat_t + 0.7) * fs))
        since_s = (t[around] - beat_t) / pace**stretch
        size = (1 + depth * breath(beat_t)) * pace**filling
        waves = [(-0.16, 0.025, 0.15), (0.28, 0.055, 0.35)]
        waves += [(-0.03, 0.01, -0.1 * size), (0, r_wave_s, size), (0.033, 0.011, -0.25 * size)]
        for centre_s, width_s, height in waves:
            ecg[around] += height * np.exp(-0.5 * ((since_s - centre_s) / width_s) ** 2)
        swing = breath(beat_t + lead_s) if coupled else rng.uniform(-1, 1)
        pace = 1 + arrhythmia * swing + rng.normal(0, 0.008)
        beat_t += usual_s * pace
    if highpass_hz:
        return signal.lfilter(*signal.butter(1, highpass_hz, "highpass", fs=fs), ecg)
    return ecg
