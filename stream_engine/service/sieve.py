"""Tells a monitor's new results from those that revise what has already gone out."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from stream_engine.events import DayNight, Event, Hourly, Notice, Rolling, Spectrum
from stream_engine.ports import BLOCKS, DRIFTING, SAME_EVENT_S

Times: TypeAlias = dict[type, float]

BLOCK_LAG_S = 15.0  # a block that ends this long before a window has been reported with it


@dataclass(slots=True)
class Sorted:
    live: list[Event] = field(default_factory=list)
    late: list[Event] = field(default_factory=list)
    spans: dict[type, tuple[float, float]] = field(default_factory=dict)
    """For each kind, the times between which `late` takes the place of all that is stored."""


class Horizon:
    """For each kind of result, the time up to which a subject's have gone out in order."""

    def __init__(self, times: Mapping[type, float]) -> None:
        self.of: Times = defaultdict(lambda: -math.inf, times)

    def cover_blocks(self) -> None:
        """Count as past any block that the windows have passed, though none was reported then."""
        for kind in BLOCKS:
            self.of[kind] = max(self.of[kind], self.of[Rolling] - BLOCK_LAG_S)

    def shift(self, by_s: float) -> None:
        self.of.update({kind: t + by_s for kind, t in self.of.items()})


class Sieve:
    """One monitor's. It drops what that says, of each kind, about the time up to `after`."""

    def __init__(self, horizon: Horizon, after: Mapping[type, float]) -> None:
        self.is_outdated = False
        """Set once another monitor has the last word on the past."""
        self._horizon = horizon.of
        self._after: Times = defaultdict(lambda: -math.inf, after)

    def sort(self, events: Iterable[Event]) -> Sorted:
        result, after, horizon = Sorted(), self._after, self._horizon
        place: list[Event] | None = None
        for event in events:
            kind, t = type(event), event.t
            if kind is DayNight or (isinstance(event, Spectrum) and event.source == "epoch"):
                pass  # it goes with the row before it
            elif kind is Notice:
                place = result.live
            elif kind not in (Rolling, Hourly, *DRIFTING):  # it is only for displays
                place = result.live if t >= horizon[Rolling] else None
            elif t <= after[kind]:
                place = None
            else:
                is_late = t <= horizon[kind] + SAME_EVENT_S
                place = result.late if is_late else result.live
                self._advance(result, kind, t if is_late else horizon[kind])
                after[kind] = t
                if not (is_late or (isinstance(event, Hourly) and event.partial)):
                    horizon[kind] = t
            if place is not None:
                place.append(event)
        return Sorted(result.live) if self.is_outdated else result

    def catch_up(self, result: Sorted) -> None:
        """Claim all that is stored after this monitor's last results, as it takes over."""
        for kind in DRIFTING:
            self._advance(result, kind, self._horizon[kind])

    def _advance(self, result: Sorted, kind: type, t: float) -> None:
        if t > self._after[kind] and t > -math.inf:
            result.spans[kind] = result.spans.get(kind, (self._after[kind], t))[0], t
