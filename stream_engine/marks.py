"""From marks to the stretches of time that belong to each condition, or that are bad.

A mark with a duration covers just that. One without lasts until the next one without, whatever
that one's label: a condition that ends too soon loses data, but one that runs on gives a wrong
number. Stretches of different labels may overlap.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import cached_property
from typing import TypeAlias

from stream_engine.events import Mark
from stream_engine.settings import ConditionSettings

Stretch: TypeAlias = tuple[float, float]

BAD = "bad"
ENDS = ("", "end", "n/a")  # these end a condition and begin none
TOUCHING_S = 0.01  # stretches of one label that lie closer are one


def is_bad(label: str) -> bool:
    """`bad` in any case, or MNE's `BAD_reason`."""
    return label.casefold().replace(" ", "_").partition("_")[0] == BAD


class Timetable:
    """The marks known so far. The last one without a duration runs on for ever."""

    def __init__(self, settings: ConditionSettings, marks: Iterable[Mark] = ()) -> None:
        self._settings = settings
        self.marks = tuple(
            mark
            for mark in sorted(set(marks), key=lambda mark: (mark.t, mark.label))
            if not _matches(mark.label, settings.ignore)
        )

    def with_marks(self, marks: Iterable[Mark], since: float = -math.inf) -> "Timetable":
        """With those too, and without the ones that ended before a time."""
        kept = (mark for mark, (_, end) in self._covered() if end >= since)
        return Timetable(self._settings, (*kept, *marks))

    @property
    def bad(self) -> list[Stretch]:
        return self._stretches.get(BAD, [])

    def conditions(self, until: float, absent: Iterable[Stretch] = ()) -> dict[str, list[Stretch]]:
        """The good stretches of each condition, in order of first appearance."""
        excluded = merged([(-math.inf, 0.0), *self.bad, *absent, (until, math.inf)])
        return {
            label: [part for stretch in stretches for part in without(stretch, excluded)]
            for label, stretches in self._stretches.items()
            if label != BAD and stretches[0][0] < until
        }

    def condition_of(self, start: float, end: float) -> str | None:
        """The label that covers the whole of a stretch. Several are joined by ';'."""
        labels = []
        for label, stretches in self._stretches.items():
            index = bisect_right(stretches, (start + TOUCHING_S, math.inf)) - 1
            if label != BAD and index >= 0 and stretches[index][1] + TOUCHING_S >= end:
                labels.append(label)
        return ";".join(sorted(labels)) or None

    def _covered(self) -> list[tuple[Mark, Stretch]]:
        onsets = [*(mark.t for mark in self.marks if not mark.duration_s), math.inf]
        return [
            (mark, (mark.t, mark.t + mark.duration_s))
            if mark.duration_s
            else (mark, (mark.t, onsets[bisect_right(onsets, mark.t)]))
            for mark in self.marks
        ]

    @cached_property
    def _stretches(self) -> dict[str, list[Stretch]]:
        found, chosen = defaultdict(list), self._settings.labels
        for mark, stretch in self._covered():
            if is_bad(mark.label):
                found[BAD].append(stretch)
            elif _matches(mark.label, chosen) if chosen else mark.label.casefold() not in ENDS:
                found[mark.label].append(stretch)
        return {label: merged(stretches) for label, stretches in found.items()}


def overlapping(stretches: list[Stretch], start: float, end: float) -> list[Stretch]:
    """Those of sorted, separate stretches that share time with one."""
    first = bisect_right(stretches, start, key=lambda stretch: stretch[1])
    return [s for s in stretches[first : bisect_right(stretches, (end, end))] if s[0] < end]


def without(stretch: Stretch, excluded: list[Stretch]) -> list[Stretch]:
    edges = [stretch[0], *(t for cut in overlapping(excluded, *stretch) for t in cut), stretch[1]]
    return [(start, end) for start, end in zip(edges[::2], edges[1::2], strict=True) if start < end]


def merged(stretches: Iterable[Stretch]) -> list[Stretch]:
    found: list[Stretch] = []
    for start, end in sorted(stretches):
        if found and start <= found[-1][1] + TOUCHING_S:
            found[-1] = found[-1][0], max(end, found[-1][1])
        else:
            found.append((start, end))
    return found


def _matches(label: str, patterns: Iterable[str]) -> bool:
    """Whatever the case, and with '*' for any text."""
    return any(
        fnmatchcase(label.casefold(), pattern.casefold().replace("[", "[[]").replace("?", "[?]"))
        for pattern in patterns
    )
