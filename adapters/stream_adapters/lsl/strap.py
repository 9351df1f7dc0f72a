"""A stream whose samples are beat-to-beat intervals, as the bridges of chest straps send them.

Such a stream does not say what its stamps mean. Most are times of arrival, up to a second after
the beat. They are believed only if they step exactly as the intervals do.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from stream_adapters.results.messages import ARRIVAL_ERROR_S, SECONDS_BELOW
from stream_engine.arrays import Floats
from stream_engine.signals.stage import LONGEST_INTERVAL_S

FASTEST_HZ = 4.0  # a stream declared faster than any heart repeats its values
JUDGED_INTERVALS = 10
EXACT_S = 0.005
EXACT_SHARE = 0.75  # the other steps may span lost beats
TOGETHER_S = 0.1  # samples stamped closer than this came in one report
RECENT_INTERVALS = 30
REPEATING = 1.5  # intervals that add up to this many times the time that passed are not all new


class Report(NamedTuple):
    t: float
    """The beat that opens the first interval."""
    rr_ms: Floats


class Strap:
    """Makes reports of one stream's samples, in seconds or milliseconds, the first few held."""

    def __init__(self) -> None:
        self.stamp_error_s = ARRIVAL_ERROR_S
        self.repeats = False
        """Whether the newest samples were left out for being more than one a beat."""
        self._held: list[tuple[float, float]] | None = []
        self._recent: deque[tuple[float, float]] = deque(maxlen=RECENT_INTERVALS)

    def push(self, stamps: Floats, values: Floats) -> list[Report]:
        beats = values > 0  # a bridge sends 0 or NaN for a second without one
        rr_ms = np.where(values < SECONDS_BELOW, 1000 * values, values)
        samples = list(zip(stamps[beats].tolist(), rr_ms[beats].tolist(), strict=True))
        if self._held is None:
            return self._reports(samples)
        self._held += samples
        return self.finish() if len(self._held) >= JUDGED_INTERVALS else []

    def finish(self) -> list[Report]:
        """Judge the stamps by what is held, and release that."""
        held, self._held = self._held or [], None
        if len(held) >= JUDGED_INTERVALS:
            stamps, rr_ms = np.transpose(held)
            if np.mean(np.abs(np.diff(stamps) - rr_ms[1:] / 1000) < EXACT_S) >= EXACT_SHARE:
                self.stamp_error_s = 0.0
        return self._reports(held)

    def _reports(self, samples: list[tuple[float, float]]) -> list[Report]:
        if not samples:
            return []
        self._recent += samples
        passed_s = self._recent[-1][0] - self._recent[0][0]
        told_s = sum(min(ms / 1000, LONGEST_INTERVAL_S) for _, ms in self._recent)
        self.repeats = passed_s >= 0 and told_s > REPEATING * passed_s + LONGEST_INTERVAL_S
        if self.repeats:
            return []
        stamps, rr_ms = np.transpose(samples)
        cuts = np.flatnonzero(np.abs(np.diff(stamps)) > TOGETHER_S) + 1
        reports = zip(np.split(stamps, cuts), np.split(rr_ms, cuts), strict=True)
        return [Report(float(t[-1] - ms.sum() / 1000), ms) for t, ms in reports]
