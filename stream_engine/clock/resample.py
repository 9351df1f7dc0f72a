"""Putting a drifting stream on an even grid.

Each output sample is a Kaiser-windowed sinc over its 16 nearest inputs, which keeps the shape of a
QRS at 130 Hz where a straight line would flatten its peak. When the fitted clock is revised, the
reading position is eased towards it, so that no beat interval takes the whole correction.
"""

import math
from functools import cache

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.clock.line import Line
from stream_engine.events import Channel, Chunk

HALF_TAPS = 8
PHASES = 1024
KAISER_BETA = 7.0  # flat to 0.1% up to 0.35 of the rate
EASE_S = 4.0
MAX_SLEW = 0.002  # a correction stretches a one-second interval by 2 ms at most
_TAPS = np.arange(1 - HALF_TAPS, HALF_TAPS + 1)


@cache
def _weights() -> Floats:
    distance = _TAPS - np.arange(PHASES + 1)[:, None] / PHASES
    window = np.i0(KAISER_BETA * np.sqrt(1 - (distance / HALF_TAPS) ** 2))
    weights: Floats = np.sinc(distance) * window
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def interpolate(samples: Floats, positions: Floats) -> Floats:
    """The signal at fractional indices. Past its ends it is taken to stay level."""
    whole = np.floor(positions).astype(np.intp)
    near = samples.take(whole[:, None] + _TAPS, mode="clip")
    weights = _weights()[np.rint((positions - whole) * PHASES).astype(np.intp)]
    level = near[:, HALF_TAPS - 1]  # taken out first, so that a flat line stays exactly flat
    values: Floats = level + np.einsum("ij,ij->i", near - level[:, None], weights)
    return values


class Resampler:
    """One unbroken run. Its sample `index` stands at `t`, and `before` leads up to it."""

    def __init__(
        self, channel: Channel, fs: float, index: float, t: float, before: Floats | None = None
    ) -> None:
        self._channel, self._fs, self._t0 = channel, fs, t
        self._made = 0
        self._buffer = np.empty(0) if before is None else before[-HALF_TAPS:]
        self._first = index - len(self._buffer)  # the index of the buffer's first sample
        self._position = float(len(self._buffer))  # where in the buffer the next output lies

    def error_s(self, line: Line) -> float:
        """By how much the line dates the next output later than the grid does."""
        return line.at(self._first + self._position) - (self._t0 + self._made / self._fs)

    def push(self, samples: Floats, line: Line, *, last: bool = False) -> list[Chunk]:
        self._buffer = np.concatenate((self._buffer, samples))
        reach = len(self._buffer) - (0.95 if last else HALF_TAPS) - self._position
        if reach <= 0:
            return []
        slew = self.error_s(line) / max(EASE_S, reach * line.period)
        step = (1 - min(max(slew, -MAX_SLEW), MAX_SLEW)) / (self._fs * line.period)
        count = math.ceil(reach / step)
        values = interpolate(self._buffer, self._position + step * np.arange(count))
        chunk = Chunk(self._channel, self._t0 + self._made / self._fs, self._fs, values)
        self._made += count
        self._position += step * count
        spent = max(int(self._position) - HALF_TAPS, 0)
        self._buffer = self._buffer[spent:]
        self._first += spent
        self._position -= spent
        return [chunk]
