"""Averages by clock hour, and of the last 24 of them by night and day (Niccolai et al.).

An epoch or a window belongs to the hour in which it ends. Hours are stepped in elapsed time and
only named in local time, so a change of daylight saving neither loses nor repeats one.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np

from stream_engine.analyses.blocks import DELAY_S, POLL_S
from stream_engine.analyses.common import Doubts, exceeding, reported
from stream_engine.analyses.later import NO_WORKERS, Workers
from stream_engine.analyses.periods import BANDS, HOUR_S, INHERITED, LOW_COVERAGE, period_means
from stream_engine.analyses.window_means import WindowMeans, briefs
from stream_engine.events import Channel, Epoch, Event, Hourly, Rolling
from stream_engine.series import Series
from stream_engine.settings import Settings
from stream_engine.table import Result, Table

DAY_S = 24 * HOUR_S
CLOSING_S = DELAY_S + POLL_S  # by then, every epoch that ended in the hour has been reported
SLIVER_S = 1.0  # a recording that reaches less far into an hour gets no row for it
PAPER_THRESHOLD = 0.5


@dataclass
class _Hour:
    """What has been gathered for an hour that is still open."""

    epochs: list[Epoch] = field(default_factory=list)
    windows: WindowMeans = field(default_factory=WindowMeans)


class HourlyAnalysis:
    needs: tuple[Channel, ...] = ("ecg", "resp")
    due = -math.inf  # it gathers the other analyses' results whenever they come

    def __init__(
        self, series: Series, settings: Settings, start: float | None, workers: Workers = NO_WORKERS
    ) -> None:
        self._closing_s = CLOSING_S + workers.hold_s
        self._series = series
        self._settings = settings.hourly
        self._one_order = settings.rolling.order != "aic"
        self._start = start
        self._zone = ZoneInfo(settings.timezone)
        self._origin = 0.0
        """The start of the clock hour that holds `t = 0`."""
        if start is not None:
            local = datetime.fromtimestamp(start, self._zone)
            self._origin = 0.0 - round(
                60 * local.minute + local.second + local.microsecond / 1e6, 6
            )
        self._index: int | None = None
        """The hour to close next, counted from the origin."""
        self._open: defaultdict[int, _Hour] = defaultdict(_Hour)
        self._last_day: deque[Hourly] = deque()

    @property
    def keep_from(self) -> float:
        return -math.inf if self._index is None else self._start_of(self._index + 1)

    def advance(self, until: float, earlier: Sequence[Result]) -> list[Event]:
        self._gather(earlier)
        if self._index is None:
            first = self._series.next_signal(0.0, self.needs)
            if first > until or math.isinf(first):
                return []
            self._index = self._index_of(first + SLIVER_S)
        events: list[Event] = []
        end = self._series.newest
        while self._is_over(self._index, until) and self._start_of(self._index) + SLIVER_S < end:
            hour_end = self._start_of(self._index + 1)
            events += self._close(self._index, partial=end + SLIVER_S < hour_end)
            self._index += 1
            resumes = self._series.next_signal(hour_end, self.needs)
            if DAY_S < resumes - hour_end < math.inf:
                self._index = self._index_of(resumes + SLIVER_S)  # no empty rows for whole days
        return events

    def restore(self, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, Hourly):
                self._index = self._index_of(event.t + SLIVER_S) + (not event.partial)
                if not event.partial:
                    self._last_day.append(event)
        self._gather([*events, Table.of(Rolling, (e for e in events if isinstance(e, Rolling)))])
        if self._index is None and self._open:
            self._index = min(self._open)

    def work_ahead(self) -> bool:
        return False

    def _start_of(self, index: int) -> float:
        return round(self._origin + index * HOUR_S, 6)

    def _is_over(self, index: int, until: float) -> bool:
        return self._start_of(index + 1) + self._closing_s <= until

    def _index_of(self, t: float) -> int:
        """The hour that holds the moment just before `t`."""
        return math.ceil((t - self._origin) / HOUR_S) - 1

    def _gather(self, results: Sequence[Result]) -> None:
        for result in results:
            if isinstance(result, Epoch) and (hour := self._open_at(result.t)):
                hour.epochs.append(result)
            elif isinstance(result, Table) and result.event_type is Rolling:
                for window in briefs(result):
                    if hour := self._open_at(window.asymmetry.end):
                        hour.windows.add(window)

    def _open_at(self, t: float) -> _Hour | None:
        index = self._index_of(t)
        return self._open[index] if self._index is None or index >= self._index else None

    def _close(self, index: int, *, partial: bool) -> list[Event]:
        t, hour = self._start_of(index), self._open.pop(index, None) or _Hour()
        usable = [epoch for epoch in hour.epochs if epoch.status != "withheld"]
        coverage = round(min(1.0, sum(e.t - e.t_start for e in usable) / HOUR_S), 4)
        doubts = Doubts()
        doubts.add("low_coverage", caution=coverage < LOW_COVERAGE, withhold=not usable)
        causes = Counter(e.reasons for e in hour.epochs if e.status == "withheld")
        causes = causes or hour.windows.withheld
        if coverage < LOW_COVERAGE and causes:
            for reason in causes.most_common(1)[0][0].split(";"):
                doubts.add(reason, caution=True, withhold=not usable)
        for reason in INHERITED:
            doubts.add(reason, caution=any(reason in epoch.reasons for epoch in usable))
        row = Hourly(
            t,
            self._period(t),
            partial,
            len(usable),
            coverage,
            doubts.status,
            doubts.reasons,
            **hour.windows.means(one_order=self._one_order),
            **band_values(usable),
        )
        self._last_day.append(row)
        while self._last_day[0].t < t - DAY_S + SLIVER_S:
            self._last_day.popleft()
        return [row, period_means(list(self._last_day))]

    def _period(self, t: float) -> Literal["night", "day"] | None:
        if self._start is None:
            return None
        hour = datetime.fromtimestamp(self._start + t + HOUR_S / 2, self._zone).hour
        begins, ends = self._settings.night_start, self._settings.night_end
        return "night" if (hour - begins) % 24 < (ends - begins) % 24 else "day"


def band_values(epochs: list[Epoch]) -> dict[str, Any]:
    """The fields of `Hourly` from `vlf_peak` to `hf_peak_above_half`.

    The mean of n independent epochs has their mean chance level, and a margin above it that is the
    root sum of squares of theirs, over n.
    """
    if not epochs:
        return {}
    values, chance, level = (
        np.array([[getattr(epoch, band + suffix) for band in BANDS] for epoch in epochs], float)
        for suffix in ("", "_chance", "_threshold")
    )
    margin = np.sqrt(((level - chance) ** 2).sum(axis=0)) / len(epochs)
    means, thresholds = reported(values.mean(axis=0)), reported(chance.mean(axis=0) + margin)
    peaks = BANDS[:3]
    columns = (
        ("", BANDS, means),
        ("_threshold", BANDS, thresholds),
        ("_significant", peaks, exceeding(means, thresholds[:3])),
        ("_above_half", peaks, exceeding(means, [PAPER_THRESHOLD] * 3)),
    )
    return {
        band + suffix: value
        for suffix, bands, found in columns
        for band, value in zip(bands, found, strict=True)
    }
