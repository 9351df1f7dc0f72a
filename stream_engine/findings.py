"""Files what the signal stages find into the series, and words it as events."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from stream_engine.events import (
    BEAT_LABELS,
    PHASES,
    Beat,
    BeatMark,
    Breath,
    Channel,
    Notice,
    PhaseMark,
    Systole,
)
from stream_engine.series import Series
from stream_engine.signals.stage import EXP, INS, UNKNOWN, Beats, Breathing, Derived, Systoles
from stream_engine.table import Result, Table

TIME_DECIMALS = 6
SENSOR_WARNINGS = ("resp_polarity", "resp_kind")


class Findings:
    def __init__(self, series: Series, *, marks: bool) -> None:
        self.open_gaps: dict[Channel, str | None] = {}
        self._series = series
        self._marks = marks
        self._changes: deque[tuple[float, int]] = deque([(-math.inf, UNKNOWN)] * 2, maxlen=2)

    def report(
        self, channel: Channel, findings: Iterable[Beats | Breathing | Derived | Systoles | Notice]
    ) -> list[Result]:
        events: list[Result] = []
        for found in findings:
            if isinstance(found, Beats):
                events += self._beats(found)
            elif isinstance(found, Breathing):
                events += self._breaths(found)
            elif isinstance(found, Derived):
                events += self._beats(found.beats)
                self._series.add_derived(found)
            elif isinstance(found, Systoles):
                self._series.systoles.append(found.t, found.mmhg)
                t, mmhg = found.t.round(TIME_DECIMALS), found.mmhg.round(TIME_DECIMALS - 2)
                events += map(Systole, t.tolist(), mmhg.tolist())
            elif found.code == "gap_start" and channel == "resp":
                events += self._breaths(self._interruption(found.t))
            for notice in [found] if isinstance(found, Notice) else found.notices:
                if notice.code in SENSOR_WARNINGS:
                    self._series.sensor_doubted_t = min(self._series.sensor_doubted_t, notice.t)
                if self._is_news(channel, notice):
                    events.append(notice)
        return events

    def _is_news(self, channel: Channel, notice: Notice) -> bool:
        """Follow the gaps' edges, and keep starts and ends alternating across a stage's restart."""
        if notice.code == "gap_start":
            if channel in self.open_gaps:
                return False
            self.open_gaps[channel] = notice.reason
        elif notice.code == "gap_end":
            self.open_gaps.pop(channel, None)
        return True

    def _interruption(self, t: float) -> Breathing:
        """The change to an unknown phase that ends a stage's last one."""
        t = max(t, self._changes[-1][0])
        return Breathing(0, np.empty(0), np.array([t]), np.array([UNKNOWN], np.int8), [])

    def _beats(self, found: Beats) -> list[Result]:
        events: list[Result] = []
        if self._marks and len(found.marks):
            events += map(BeatMark, found.marks.round(TIME_DECIMALS).tolist())
        if len(found.t):
            self._series.add_beats(found)
            columns = (
                found.t.round(TIME_DECIMALS),
                found.rr_ms.round(TIME_DECIMALS - 3),
                found.label,
            )
            events.append(Table(Beat, np.array(columns, float).T, BEAT_LABELS))
        return events

    def _breaths(self, found: Breathing) -> list[Result]:
        self._series.add_breathing(found)
        events: list[Result] = []
        breaths = []
        for exact_t, phase in zip(
            found.change_t.tolist(), found.change_phase.tolist(), strict=True
        ):
            t = round(exact_t, TIME_DECIMALS)
            (t_ins, first), (t_exp, second) = self._changes
            if first == INS and second == EXP and phase != UNKNOWN:
                breaths.append((t_ins, t_exp, t))
            if self._marks and phase != second:
                events.append(PhaseMark(t, PHASES[phase]))
            self._changes.append((t, phase))
        return [Table(Breath, np.array(breaths)), *events] if breaths else events
