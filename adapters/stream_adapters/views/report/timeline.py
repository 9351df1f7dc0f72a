"""The time axis that all of a report's charts share, and stored results brought down to its scale.

A chart has a fixed number of points however long the recording is, which bounds the file's size.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import TypeAlias

from stream_adapters.results.store import Results
from stream_adapters.results.summary import duration_text
from stream_engine.events import Mark
from stream_engine.marks import BAD, Timetable, without

Point: TypeAlias = tuple[float, float | None]

WIDTH, LEFT, RIGHT = 760, 78, 744
COLUMNS = RIGHT - LEFT
MAX_POINTS = 200
MAX_TICKS = 13
MINUTE_S, HOUR_S, DAY_S = 60, 3600, 86_400
MAX_SHADED_DAYS = 60  # beyond this, a night is too narrow to see
MAX_CONDITIONS = 8  # more colours cannot be told apart
_ROUND_STEPS_S = (
    *(5, 10, 15, 30),
    *(MINUTE_S * n for n in (1, 2, 5, 10, 15, 30)),
    *(HOUR_S * n for n in (1, 2, 3, 6, 12, 24)),
)


def round_step(least_s: float) -> int:
    """The shortest round length of time that is at least this long."""
    days = math.ceil(least_s / DAY_S) * DAY_S
    return next((step for step in _ROUND_STEPS_S if step >= least_s), days)


def _begin_s(results: Results) -> float:
    """Where `--from` left out the start, the second of the first beat or breath."""
    if json.loads(results.header.recording or "{}").get("flags", {}).get("since") is None:
        return 0.0
    sql = "SELECT min(t) FROM (SELECT min(t) AS t FROM beats UNION SELECT min(t) FROM breaths)"
    return float(math.floor(results.query(sql).fetchone()[0] or 0))


class Timeline:
    def __init__(self, results: Results) -> None:
        self._results = results
        self.begin_s = _begin_s(results)
        self.end_s = max(results.duration_s, self.begin_s + 1)
        self.span_s = self.end_s - self.begin_s
        self.by_clock = results.header.start is not None and self.span_s > HOUR_S
        """A short recording is read by elapsed time, even where its start is known."""
        self.step_s = round_step(self.span_s / MAX_POINTS)
        self.ticks = list(self._clock_ticks() if self.by_clock else self._elapsed_ticks())
        self.nights = self._nights()
        timetable = Timetable(results.header.settings.conditions, results.events(Mark))
        self.good = without((self.begin_s, self.end_s), timetable.bad)
        every = timetable.conditions(self.end_s)
        longest = sorted(every, key=lambda label: sum(start - end for start, end in every[label]))
        self.conditions = {k: v for k, v in every.items() if k in longest[:MAX_CONDITIONS]}
        """The stretches of the longest conditions, in order of first appearance."""
        self.styles = {label: f"c{index}" for index, label in enumerate(self.conditions)}
        self.styles |= {BAD: "bad"} if timetable.bad else {}
        self.marked = Lane(self)
        for label in (BAD, *reversed(longest[:MAX_CONDITIONS])):  # of two at once, the first shows
            for stretch in self.conditions.get(label, timetable.bad):
                self.marked.mark(*stretch, label)

    def x(self, t: float) -> float:
        return LEFT + COLUMNS * min(max((t - self.begin_s) / self.span_s, 0.0), 1.0)

    def local(self, t: float) -> datetime:
        return datetime.fromtimestamp((self._results.header.start or 0) + t, self._results.zone)

    def label(self, t: float, *, seconds: bool = False) -> str:
        """A moment as the axis would name it."""
        if self.by_clock:
            day = "%d %b " if self.span_s > DAY_S + HOUR_S else ""
            return self.local(t).strftime(day + ("%H:%M:%S" if seconds else "%H:%M"))
        minutes, second = divmod(round(max(t, 0)), MINUTE_S)
        if self.end_s <= HOUR_S:
            return f"{minutes}:{second:02}"
        return "{}:{:02}".format(*divmod(minutes, 60)) + (f":{second:02}" if seconds else "")

    @property
    def title(self) -> str:
        if self.by_clock:
            return f"Clock time ({self._results.zone.key})"
        return f"Time from the start ({'min:s' if self.end_s <= HOUR_S else 'h:min'})"

    def _elapsed_ticks(self) -> Iterator[tuple[float, str]]:
        step = round_step(max(self.span_s / MAX_TICKS, MINUTE_S * (self.end_s > HOUR_S)))
        first = math.ceil(self.begin_s / step) * step
        return ((t, self.label(t)) for t in range(first, int(self.end_s) + 1, step))

    def _clock_ticks(self) -> Iterator[tuple[float, str]]:
        step = round_step(self.span_s / MAX_TICKS)
        stride = min(step, HOUR_S)  # a change of daylight saving moves the later ticks
        first = self.local(self.begin_s)
        t = -(MINUTE_S * first.minute + first.second + first.microsecond / 1e6) % stride
        t += self.begin_s
        while t <= self.end_s:
            local = self.local(t + 0.5)
            of_day = local.hour * HOUR_S + local.minute * MINUTE_S
            if (local.toordinal() * DAY_S + of_day) % step < stride:
                yield t, f"{local:%H:%M}" if of_day else f"{local.day} {local:%b}"
            t += stride

    def _nights(self) -> list[tuple[float, float]]:
        nights: list[tuple[float, float]] = []
        if self.by_clock and self.span_s <= MAX_SHADED_DAYS * DAY_S:
            for (t,) in self._results.query("SELECT t FROM hourly WHERE period='night' ORDER BY t"):
                goes_on = nights and t - nights[-1][1] < 1
                nights.append((nights.pop()[0] if goes_on else t, t + HOUR_S))
        return nights

    def means(
        self, table: str, expressions: Sequence[str], *, least_s: float = 0
    ) -> dict[str, list[Point]]:
        """The trend of each SQL expression, as its means over steps of at least `least_s`.

        A step is a gap if fewer than half of its rows have the value.
        """
        step = max(self.step_s, least_s)
        sums = ", ".join(f"avg({value}), count({value})" for value in expressions)
        sql = f"SELECT avg(t), count(*), {sums} FROM {table} WHERE t > ? AND t <= ?"
        trends: dict[str, list[Point]] = {value: [] for value in expressions}
        for index in range(int(self.begin_s / step), math.ceil(self.end_s / step)):
            t, rows, *found = self._results.query(sql, index * step, (index + 1) * step).fetchone()
            for value, mean, count in zip(expressions, found[::2], found[1::2], strict=True):
                trends[value].append((t or 0.0, mean if count >= rows / 2 else None))
        return trends

    def step_note(self, least_s: float) -> str:
        if self.step_s <= least_s:
            return ""
        step = duration_text(self.step_s).removesuffix(" 00 s").removesuffix(" 00 min")
        return f" Each point is a mean over {step}."


class Lane:
    """Stretches of time that each have a cause, gathered into the chart's columns."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._columns: dict[int, dict[str, float]] = defaultdict(lambda: defaultdict(float))

    def mark(self, t_from: float, t_to: float, cause: str) -> None:
        left, right = self._timeline.x(t_from), self._timeline.x(t_to)
        for column in range(int(left), math.ceil(right)):
            self._columns[column][cause] += min(right, column + 1) - max(left, column)

    def runs(self) -> list[tuple[int, int, str, bool]]:
        """Left, right, the main cause, and whether it fills most of that time."""
        runs: list[tuple[int, int, str, bool]] = []
        for column, causes in sorted(self._columns.items()):
            look = max(causes, key=causes.__getitem__), sum(causes.values()) >= 0.5
            goes_on = runs and runs[-1][1:] == (column, *look)
            runs.append((runs.pop()[0] if goes_on else column, column + 1, *look))
        return runs
