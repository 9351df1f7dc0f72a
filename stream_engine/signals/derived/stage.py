"""The ECG stage for a subject with no respiration sensor: beats, and the breath in their shapes."""

import math

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.signals.derived.complexes import Complexes
from stream_engine.signals.derived.rhythm import Rhythm
from stream_engine.signals.ecg import BeatDetector
from stream_engine.signals.stage import GRID_HZ, IRREGULAR, NORMAL, Beats, Derived

LONGEST_STEP_S = 3.0  # between usable complexes: one may be left out at 40 beats a minute


class BeatAndBreathDetector:
    """A `Stage[Derived]`.

    Shape follows the lungs' volume, so its change from one complex to the next is the flow midway
    between them. Straight lines join those points. Its sign and unit mean nothing.
    """

    def __init__(self, fs: float, t0: float) -> None:
        self._detector = BeatDetector(fs, t0)
        self._complexes = Complexes(fs, t0)
        self._rhythm = Rhythm(fs)
        self._last: tuple[float, Floats] | None = None  # the last usable complex
        self._knot = (t0, math.nan)  # the last point of flow
        self._next = math.ceil(t0 * GRID_HZ)

    @property
    def settled(self) -> float:
        return min(self._detector.settled, self._knot[0])

    def push(self, samples: Floats) -> Derived:
        self._complexes.extend(samples)
        found = self._derive(self._detector.push(samples), LONGEST_STEP_S)
        self._complexes.forget(self._detector.settled)
        return found

    def finish(self) -> Derived:
        return self._derive(self._detector.finish(), 0.0)

    def _derive(self, beats: Beats, patience_s: float) -> Derived:
        first = self._next
        flow: list[float] = []
        rates: list[tuple[float, float]] = []
        columns = beats.t.tolist(), beats.rr_ms.tolist(), beats.label.tolist()
        for t, rr_ms, label in zip(*columns, strict=True):
            is_usable = label in (NORMAL, IRREGULAR) and not math.isnan(rr_ms)
            if not is_usable or (shape := self._complexes.shape_at(t)) is None:
                continue
            if self._last and shape @ self._last[1] < 0:
                shape = -shape  # the lead has been turned over, and the breath has not
            if self._rhythm.is_usual(shape):
                if self._last and (step_s := t - self._last[0]) <= LONGEST_STEP_S:
                    change = self._rhythm.change(self._last[1], shape)
                    flow += self._flow_to(t - step_s / 2, change / step_s)
                else:
                    flow += self._flow_to(t, math.nan)
                self._last = t, shape
            if (rate := self._rhythm.add(t, rr_ms / 1000, shape)) is not None:
                rates.append((t, rate))
        if not self._last or self._detector.settled - self._last[0] > patience_s:
            flow += self._flow_to(self._detector.settled, math.nan)
        rate_t, rate_column = np.reshape(rates, (-1, 2)).T
        return Derived(beats, first, np.array(flow), rate_t, rate_column)

    def _flow_to(self, t: float, value: float) -> list[float]:
        """The grid's samples up to a new point of flow."""
        (start, before), self._knot = self._knot, (t, value)
        indices = range(self._next, math.floor(t * GRID_HZ) + 1)
        self._next += len(indices)
        if math.isnan(before + value):
            return [math.nan] * len(indices)
        return [before + (value - before) * (k / GRID_HZ - start) / (t - start) for k in indices]
