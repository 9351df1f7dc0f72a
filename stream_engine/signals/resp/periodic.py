"""Periodic breathing: ventilation that waxes and wanes in a steady cycle.

Ventilation is each breath's volume over the time to the next breath, so shallow breaths and pauses
both lower it. A crest needs two large breaths in a row, which a sigh is not. Three cycles of like
length open an episode, and a cycle that is overdue closes it.
"""

import math
from collections import deque
from itertools import pairwise

from stream_engine.events import Notice

WANED_SHARE = 0.4  # of the crest; a hypopnoea is scored at about a half
SHORTEST_WANING_S = 6.0  # one small breath is no waning
CYCLES = 3
CYCLE_S = (12.0, 120.0)  # from altitude and infancy to heart failure
UNEVEN_CYCLES = 1.6  # the longest over the shortest
OVERDUE_CYCLES = 2.0  # one missed cycle does not end an episode


class PeriodicBreathing:
    """Follows breaths, and says when an episode starts and ends."""

    def __init__(self) -> None:
        self._recoveries: deque[float] = deque(maxlen=CYCLES + 1)
        self._t = self._volume = math.nan
        self._ventilation = self._crest = 0.0
        self._trough = math.inf
        self._waned_s = 0.0
        self.ends_at = math.inf
        """When the episode in progress ends, unless another cycle comes first."""

    def add_breath(self, t: float, volume: float) -> list[Notice]:
        length_s = t - self._t
        ventilation = self._volume / length_s
        self._t, self._volume = t, volume
        if math.isnan(ventilation):
            return []
        sustained, self._ventilation = min(ventilation, self._ventilation), ventilation
        if not self._waned_s:
            self._crest, self._trough = max(self._crest, sustained), ventilation
        elif WANED_SHARE * sustained > self._trough:
            waned_s, self._waned_s, self._crest = self._waned_s, 0.0, sustained
            return self._add_cycle(t) if waned_s >= SHORTEST_WANING_S else []
        if ventilation < WANED_SHARE * self._crest:
            self._waned_s += length_s
            self._trough = min(self._trough, ventilation)
        return []

    def interrupt(self) -> None:
        """A gap hid some breaths, so the time to the next one says nothing."""
        self._t = math.nan

    def end(self) -> Notice:
        t, self.ends_at = self.ends_at, math.inf
        self._recoveries.clear()
        return Notice(t, "periodic_breathing_end", "Periodic breathing has ended", "info", "resp")

    def _add_cycle(self, t: float) -> list[Notice]:
        self._recoveries.append(t)
        cycles = [later - earlier for earlier, later in pairwise(self._recoveries)]
        if len(cycles) < CYCLES:
            return []
        cycle_s, starts = sum(cycles) / CYCLES, self.ends_at == math.inf
        steady = max(cycles) < UNEVEN_CYCLES * min(cycles) and CYCLE_S[0] < cycle_s < CYCLE_S[1]
        if starts and not steady:
            return []
        self.ends_at = t + OVERDUE_CYCLES * cycle_s
        message = f"Periodic breathing, with a cycle of about {cycle_s:.0f} s"
        return [Notice(t, "periodic_breathing_start", message, "warning", "resp")] * starts
