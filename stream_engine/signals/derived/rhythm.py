"""Which change of shape follows the breath, at what rate, and whether any does.

Every few beats the last frame of shapes is searched for its strongest rhythm. The blend of points
that has lately held most of that rhythm, for its noise, measures the beats that come next. A peak
is thus sought in beats that the blend was not fitted to, and noise cannot be fitted into a breath.

A frame shows breathing if the measure has one clear peak, near the rate of a moment ago, and if
timing has lately failed to explain the measure.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.signals.derived.complexes import BASELINE, POINTS_S, slope_of
from stream_engine.signals.derived.leaks import beyond_timing
from stream_engine.signals.derived.spectrum import (
    CYCLES_A_BEAT,
    FRAME,
    Spectra,
    peak_of,
    transform_at,
)

STEP = 6  # beats from one frame to the next
HISTORY = 4 * FRAME  # the beats on which timing's share is fitted
KEEP = 0.95  # of what was learnt, at each step: a memory of 120 beats
SHRINKAGE = 0.01  # of all variation, counted as noise on every point
OUTLIER_TIMES = 4.0  # the usual distance from the usual shape,
LEAST_DISTANCE = 0.002  # which counts as this share of the complex's size at least

UNBROKEN_SHARE = 0.6  # of beats that follow a usable one; bigeminy would alias the breath
LONGEST_FRAME = 2.0  # times its length if no beat were left out
SLOWEST_HZ = 4 / 60
FASTEST_CYCLES_A_BEAT = 0.47  # beyond it, a rate cannot be told from its alias or from alternans
PEAK_SHARE = 0.37  # of the power, in an eighth of the band
STEADY_STEPS = 8  # how far the peak may move in two frames
EVIDENCE_LIMITS = (-1.0, 4.0)  # so that a few frames can overturn a long history


class Measured(NamedTuple):
    t: float
    rr_s: float
    """The interval before the beat."""
    value: float
    """By the blend that was in force when it came."""
    shape: Floats


class Rhythm:
    """Measures each complex, and now and then judges the breathing. `fs` is the ECG's rate."""

    def __init__(self, fs: float) -> None:
        self._fs = fs
        self._beats: deque[Measured] = deque(maxlen=HISTORY)
        self._count = 0
        self._blend = self._usual = np.empty(0)
        self._tolerance = math.inf
        self._rhythmic = self._total = np.zeros((len(POINTS_S),) * 2)
        self._evidence: Floats = np.zeros(2)
        self._peaks: deque[int] = deque(maxlen=3)

    def change(self, before: Floats, after: Floats) -> float:
        """How far the breath moved between two complexes, as a share of their size."""
        return float(self._blend @ (after - before))

    def is_usual(self, shape: Floats) -> bool:
        return self._tolerance == math.inf or math.dist(shape, self._usual) <= self._tolerance

    def add(self, t: float, rr_s: float, shape: Floats) -> float | None:
        """Take a beat. If it completes a frame: breaths a minute, or NaN if it shows none."""
        value = 0.0
        if self._beats:
            value = self._beats[-1].value + self.change(self._beats[-1].shape, shape)
        else:
            self._blend = shape / (shape @ shape)  # its size, until more is known
        self._beats.append(Measured(t, rr_s, value, shape))
        self._count += 1
        if self._count < FRAME or self._count % STEP:
            return None
        rate = self._judge(*map(np.array, zip(*self._beats, strict=True)))
        # A verdict stands for the time since the last one, which for the first may be a long gap.
        return rate if self._count > FRAME else math.nan

    def _judge(self, t: Floats, rr_s: Floats, values: Floats, shapes: Floats) -> float:
        self._usual = _median(shapes[-FRAME:])
        distance = np.linalg.norm(shapes - self._usual, axis=1)
        size = float(np.linalg.norm(self._usual))
        usual_distance = float(_median(distance[-FRAME:]))
        self._tolerance = OUTLIER_TIMES * max(usual_distance, LEAST_DISTANCE * size)
        is_usual = distance <= self._tolerance
        count = int(is_usual[-FRAME:].sum())
        t, rr_s, values, shapes = t[is_usual], rr_s[is_usual], values[is_usual], shapes[is_usual]
        beat_s, steps_s = float(_median(rr_s[-count:])), np.diff(t[-count:])
        is_unbroken = np.mean(steps_s < rr_s[1 - count :] + 1e-3) >= UNBROKEN_SHARE
        if not is_unbroken or steps_s.sum() > LONGEST_FRAME * FRAME * beat_s:
            self._peaks.clear()
            return math.nan

        hertz = CYCLES_A_BEAT / beat_s
        transform = transform_at(t[-count:], hertz)
        power = np.abs(transform @ values[-count:]) ** 2
        peak, near = peak_of(power)
        self._peaks.append(peak)
        signs = beyond_timing(shapes @ self._blend, t * self._fs, rr_s, transform, near)
        self._evidence = np.clip(KEEP * self._evidence + signs, *EVIDENCE_LIMITS)
        self._learn(transform @ shapes[-count:], size)
        shows_breathing = (
            power[near].sum() > PEAK_SHARE * power.sum()
            and abs(peak - self._peaks[0]) <= STEADY_STEPS
            and self._evidence.max() > 0
            and peak > 0
            and SLOWEST_HZ <= hertz[peak] <= FASTEST_CYCLES_A_BEAT / beat_s
        )
        return 60 * float(hertz[peak]) if shows_breathing else math.nan

    def _learn(self, spectra: Spectra, size: float) -> None:
        """Renew the blend, given each point's spectrum over the frame."""
        # A complex that is only shifted or stretched in time has not changed its shape.
        slope = slope_of(self._usual)
        ignored = np.linalg.qr(np.column_stack((BASELINE, slope, slope * POINTS_S)))[0]
        kept = np.eye(len(POINTS_S)) - ignored @ ignored.T
        spectra = spectra @ kept
        if not 0 < 1e-9 * size < (strength := np.linalg.norm(spectra)):
            return
        spectra /= strength
        self._total = KEEP * self._total + (spectra.conj().T @ spectra).real
        noise = self._total + SHRINKAGE * self._total.trace() * np.eye(len(POINTS_S))
        whiten = np.linalg.inv(np.linalg.cholesky(noise))
        near = peak_of((np.abs(spectra @ whiten.T) ** 2).sum(axis=1))[1]
        self._rhythmic = KEEP * self._rhythmic + (spectra[near].conj().T @ spectra[near]).real
        blend = kept @ whiten.T @ np.linalg.eigh(whiten @ self._rhythmic @ whiten.T)[1][:, -1]
        sign = 1 if blend @ self._total @ self._blend >= 0 else -1
        self._blend = sign * blend / (np.linalg.norm(blend) * size)


def _median(values: Floats) -> Floats:
    """Along the first axis, in a fraction of the time that `np.median` takes for so few."""
    ranked = np.sort(values, axis=0)
    return np.asarray((ranked[len(values) // 2] + ranked[(len(values) - 1) // 2]) / 2)
