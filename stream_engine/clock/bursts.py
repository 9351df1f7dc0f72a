"""Finding the packets in a stream that has a stamp on every sample, as LSL and XDF do.

Bridges stamp in three ways: a packet's samples all at its arrival (Polar), dated back from its
arrival at the declared rate (Zephyr), or each on its own. In all three a packet ends where the step
between stamps departs from the usual one, and its last sample has the best stamp.
"""

from itertools import pairwise

import numpy as np

from stream_engine.arrays import Floats, Ints
from stream_engine.clock.packet import Packet

STEPS_REMEMBERED = 256
BUNCHED_S = 5e-5  # closer than any signal's samples, so these were stamped together
BURST_BREAK_S = 0.01  # longer than a hiccup within a burst
STEP_TOLERANCE_S = 0.0015  # stamps may be rounded to a millisecond
SPREADS_IN_A_BREAK = 8
SLOW_STEP_S = 0.03  # samples this far apart, if their stamps jitter, were each sent alone
LONGEST_S = 2.0  # an even run longer than this is cut, to give the fit enough stamps
PIECE_S = 0.5
MAX_OPEN_SAMPLES = 20_000


class Bursts:
    def __init__(self, fs: float) -> None:
        self._fs = fs
        self._steps = np.empty(0)
        self._previous = np.empty(0)
        self._stamps = self._samples = np.empty(0)  # of a burst that may not be complete
        self.arrival = 0.0

    @property
    def is_open(self) -> bool:
        """Whether samples wait for the rest of their burst."""
        return bool(len(self._stamps))

    def push(self, stamps: Floats, samples: Floats, arrival: float) -> list[Packet]:
        if not len(stamps):
            return []
        fresh = np.diff(np.concatenate((self._previous, stamps)))
        recent = np.concatenate((self._steps, fresh))
        self._steps, self._previous, self.arrival = recent[-STEPS_REMEMBERED:], stamps[-1:], arrival
        self._stamps = np.concatenate((self._stamps, stamps))
        self._samples = np.concatenate((self._samples, samples))
        if not len(recent):
            return []
        usual_s = float(np.median(recent))
        steps = np.diff(self._stamps)
        if usual_s < max(BUNCHED_S, 0.25 / self._fs if self._fs else BURST_BREAK_S / 20):
            ends = np.flatnonzero(np.abs(steps) > BURST_BREAK_S) + 1
            return self._cut(ends) + (self.flush() if len(self._stamps) > MAX_OPEN_SAMPLES else [])
        spread_s = float(np.median(np.abs(recent - usual_s)))
        if usual_s >= SLOW_STEP_S and spread_s > BUNCHED_S:
            return self._cut(np.arange(len(self._stamps)) + 1)
        odd = np.abs(steps - usual_s) > STEP_TOLERANCE_S + SPREADS_IN_A_BREAK * spread_s
        edges = [0, *(np.flatnonzero(odd) + 1), len(self._stamps)]
        piece = max(round(PIECE_S / usual_s), 1)
        cuts = [
            np.arange(a + piece, b, piece)
            for a, b in pairwise(edges)
            if (b - a) * usual_s > LONGEST_S
        ]
        return self._cut(np.sort(np.concatenate((edges[1:], *cuts))))

    def flush(self) -> list[Packet]:
        return self._cut(np.array([len(self._stamps)])) if self.is_open else []

    def _cut(self, ends: Ints) -> list[Packet]:
        edges = [0, *ends.tolist()]
        packets = [
            Packet(float(self._stamps[b - 1]), self._fs, self._samples[a:b], True, self.arrival)
            for a, b in pairwise(edges)
        ]
        self._stamps, self._samples = self._stamps[edges[-1] :], self._samples[edges[-1] :]
        return packets
