"""Chooses the 16-bit scale of a signal whose unit and range are unknown.

A scale leaves room for several times the signal's usual swing on each side. It stops suiting when
a sample falls outside it, or when the signal has shrunk to a few of its steps. Whole numbers, as
from a converter, are kept exactly if they fit.
"""

from collections import deque
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple, Self

import numpy as np

from stream_adapters.files.edf_header import header_number
from stream_engine.arrays import Floats

STEPS = 65_535
HEADROOM = 8.0  # swings on each side, which leaves about 12 bits for the usual one
FEWEST_STEPS = 256  # a usual swing over fewer steps than this is too coarse
WORTHWHILE_GAIN = 4.0  # a new scale must be this much finer to be worth a new file
REMEMBERED_PIECES = 60  # two to four minutes: longer than an apnoea
LARGEST_EXACT = 9_000_000  # the header has eight characters for a limit and its sign
SMALLEST_MARGIN = 1e-30


class Extent(NamedTuple):
    """The values that some samples take."""

    low: float
    high: float
    is_whole: bool

    @classmethod
    def of(cls, present: Floats) -> Self:
        is_whole = bool(np.all(present == np.rint(present)))
        return cls(float(present.min()), float(present.max()), is_whole)

    def union(self, other: "Extent") -> "Extent":
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Extent(low, high, self.is_whole and other.is_whole)


@dataclass(frozen=True)
class Scale:
    """The physical values of the digital limits. The lowest code is kept for missing samples."""

    low: float
    high: float

    @property
    def step(self) -> float:
        return (self.high - self.low) / STEPS

    def holds(self, extent: Extent) -> bool:
        return self.low + self.step <= extent.low and extent.high <= self.high


class Swing:
    """How far a channel has lately swung within a few seconds."""

    def __init__(self) -> None:
        self._spans: deque[float] = deque(maxlen=REMEMBERED_PIECES)
        self._usual = 0.0

    def add(self, extent: Extent) -> None:
        if extent.high > extent.low:
            self._spans.append(extent.high - extent.low)
            self._usual = median(self._spans)

    def scale_for(self, extent: Extent) -> Scale:
        low, high, is_whole = extent
        if is_whole and high - low < STEPS / 2 and max(-low, high) < LARGEST_EXACT:
            lowest = round((low + high - STEPS) / 2)
            return Scale(lowest, lowest + STEPS)
        margin = max(HEADROOM * self._usual, high - low, 1e-6 * abs(low), SMALLEST_MARGIN)
        return Scale(header_number(low - margin, up=False), header_number(high + margin, up=True))

    def is_coarse(self, scale: Scale, extent: Extent) -> bool:
        is_exact = extent.is_whole and scale.step == 1
        return not is_exact and scale.step > self._usual / FEWEST_STEPS > 0

    def suits(self, scale: Scale, extent: Extent) -> bool:
        """Whether these samples may go on that scale."""
        return scale.holds(extent) and not (
            self.is_coarse(scale, extent)
            and scale.step > WORTHWHILE_GAIN * self.scale_for(extent).step
        )
