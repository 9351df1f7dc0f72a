"""Which change of shape follows the breath, at what rate, and whether any does.

Every few beats the last `FRAME` shapes are searched for their strongest rhythm. The blend of points
that has lately held most of that rhythm, for its noise, measures the beats that come next. A blend
is thus judged only on beats that it was not fitted to, and noise cannot be fitted into a breath.

A frame shows breathing if the measure has one clear peak, near the rate of a moment ago, and if
what is left of that peak stands out once timing has explained all that it can. The last interval
moves the T wave under the complex, and the sampling grid aliases a sharp one.
"""

import math
from collections import deque
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream_engine.arrays import Flags, Floats
from stream_engine.signals.derived.complexes import BASELINE, POINTS_S, slope_of

Spectra: TypeAlias = NDArray[np.complex128]

# Frames are counted in beats, so that chance behaves alike at every heart rate.
FRAME = 36
STEP = 6
HISTORY = 144  # the beats on which timing's share is fitted
KEEP = 0.95  # of what was learnt, at each step: a memory of 120 beats
SHRINKAGE = 0.01  # of all variation, counted as noise on every point
OUTLIER_TIMES = 4.0  # the usual distance from the usual shape
LEAST_DEPTH = 0.002  # RMS, of the complex's size: below this lie the errors of interpolation

CYCLES_A_BEAT = np.arange(4, 73) / 144  # from one cycle a frame to one in two beats
NEAR_STEPS = 4  # on each side of a peak: the frame's resolution
DRIFT_HZ = 0.15  # slow drift outweighs breathing, so power is played down below this
SLOWEST_HZ = 4 / 60
FASTEST_CYCLES_A_BEAT = 0.47  # beyond it, a rate cannot be told from its alias or from alternans
PEAK_SHARE = 0.37
FUNDAMENTAL_SHARE = 0.6  # of its harmonic: some shapes turn twice in each breath
STEADY_STEPS = 8  # how far the peak may move in two frames
UNEXPLAINED_TIMES = 1.6  # the noise, for what timing leaves of the peak
IMPORTED_TIMES = 1.15  # the noise, for what taking timing out adds away from the peak
EVIDENCE_LIMITS = (-1.0, 4.0)  # so that a few frames can overturn a long history
UNBROKEN_SHARE = 0.6  # of beats that follow a usable one; bigeminy would alias the breath
LONGEST_FRAME = 2.0  # times its length if no beat were left out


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
        return self._judge(*map(np.array, zip(*self._beats, strict=True)))

    def _judge(self, t: Floats, rr_s: Floats, values: Floats, shapes: Floats) -> float:
        self._usual = _median(shapes[-FRAME:])
        distance = np.linalg.norm(shapes - self._usual, axis=1)
        size = float(np.linalg.norm(self._usual))
        usual_distance = float(_median(distance[-FRAME:]))
        self._tolerance = OUTLIER_TIMES * max(usual_distance, LEAST_DEPTH * size)
        is_usual = distance <= self._tolerance
        count = int(is_usual[-FRAME:].sum())
        t, rr_s, values, shapes = t[is_usual], rr_s[is_usual], values[is_usual], shapes[is_usual]
        beat_s, steps_s = float(_median(rr_s[-count:])), np.diff(t[-count:])
        is_unbroken = np.mean(steps_s < rr_s[1 - count :] + 1e-3) >= UNBROKEN_SHARE
        if not is_unbroken or steps_s.sum() > LONGEST_FRAME * FRAME * beat_s:
            self._peaks.clear()
            return math.nan

        hertz = CYCLES_A_BEAT / beat_s
        spectrum = _spectrum_of(t[-count:], hertz)
        power = np.abs(spectrum @ values[-count:]) ** 2
        peak, near = _peak_of(power)
        self._peaks.append(peak)
        measure = shapes @ self._blend
        left = _less_timing(measure, t * self._fs, rr_s)
        evidence = _against_timing(measure[-count:], left[-count:], spectrum, near)
        self._evidence = np.clip(KEEP * self._evidence + evidence, *EVIDENCE_LIMITS)
        self._learn(spectrum @ shapes[-count:], size)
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
        if (strength := np.linalg.norm(spectra)) < 1e-9 * size:
            return
        spectra /= strength
        self._total = KEEP * self._total + (spectra.conj().T @ spectra).real
        noise = self._total + SHRINKAGE * self._total.trace() * np.eye(len(POINTS_S))
        whiten = np.linalg.inv(np.linalg.cholesky(noise))
        near = _peak_of((np.abs(spectra @ whiten.T) ** 2).sum(axis=1))[1]
        self._rhythmic = KEEP * self._rhythmic + (spectra[near].conj().T @ spectra[near]).real
        blend = kept @ whiten.T @ np.linalg.eigh(whiten @ self._rhythmic @ whiten.T)[1][:, -1]
        sign = 1 if blend @ self._total @ self._blend >= 0 else -1
        self._blend = sign * blend / (np.linalg.norm(blend) * size)


def _median(values: Floats) -> Floats:
    """Along the first axis, in a fraction of the time that `np.median` takes for so few."""
    ranked = np.sort(values, axis=0)
    return np.asarray(ranked[len(values) // 2] + ranked[(len(values) - 1) // 2]) / 2


def _spectrum_of(t: Floats, hertz: Floats) -> Spectra:
    """The matrix that detrends and tapers values at these times, and gives their spectrum."""
    t = t - t.mean()
    place = (t - t[0]) / (t[-1] - t[0])
    taper = np.sin(np.pi * np.minimum(0.5, 2 * np.minimum(place, 1 - place) + 0.05)) ** 2
    weight = (hertz**2 / (hertz**2 + DRIFT_HZ**2)) ** 0.25
    waves = np.exp(-2j * np.pi * np.outer(hertz, t)) * np.outer(weight, taper)
    return np.asarray(waves - waves.mean(axis=1, keepdims=True) - np.outer(waves @ t, t / (t @ t)))


def _peak_of(power: Floats) -> tuple[int, Flags]:
    """The strongest rhythm, or the one of half its rate if that is plain, and what lies near it."""
    peak = int(power.argmax())
    half = int(CYCLES_A_BEAT.searchsorted(CYCLES_A_BEAT[peak] / 2))
    if half >= 2:
        below = half - 2 + int(power[half - 2 : half + 3].argmax())
        if abs(below - half) < 2 and power[below] > FUNDAMENTAL_SHARE * power[peak]:
            peak = below
    return peak, np.abs(np.arange(len(power)) - peak) <= NEAR_STEPS


def _less_timing(values: Floats, sample: Floats, rr_s: Floats) -> Floats:
    """The values less any smooth function of the last interval and of the place in a sample."""
    rr = (rr_s - rr_s.mean()) / (rr_s.std() + 1e-4)
    turn = 2 * np.pi * (sample % 1)
    timing = np.column_stack((rr, rr**2, rr**3, rr**4, np.cos(turn), np.sin(turn)))
    steps = np.diff(timing, axis=0)  # fitted on changes, which drift does not disturb
    fit = np.linalg.solve(
        steps.T @ steps + 1e-3 * np.eye(steps.shape[1]), steps.T @ np.diff(values)
    )
    return np.asarray(values - timing @ fit)


def _against_timing(measure: Floats, left: Floats, spectrum: Spectra, near: Flags) -> Floats:
    """Two signs, each from -1 to 1, that the measure is no mere function of timing.

    Either its peak is still there in what is `left`, or taking timing out has brought in variation
    of the intervals that the measure never had.
    """
    white = (np.abs(spectrum) ** 2).sum(axis=1)
    before, after = np.abs(np.array([measure, left]) @ spectrum.T) ** 2 / white
    noise = before[~near].mean()
    found = np.array([after[near].mean(), after[~near].mean()])
    needed = np.array([UNEXPLAINED_TIMES, IMPORTED_TIMES]) * noise
    needed += LEAST_DEPTH**2 / np.array([near.mean(), 1])
    return np.asarray((found - needed) / (found + needed))
