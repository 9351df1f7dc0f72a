"""The series of a past stretch, rebuilt from the events that a monitor reported."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from stream_engine.analyses import Analysis
from stream_engine.analyses.flow import BLOCK_S
from stream_engine.events import BEAT_LABELS, CHANNELS, Beat, Breath, Flow, Systole
from stream_engine.series import Series
from stream_engine.signals.stage import APNOEA, EXP, GRID_HZ, INS, Beats
from stream_engine.table import Result

Recall: TypeAlias = Callable[[type, float, float], Iterable[Any]]
"""Gives the events of one class between two times, in order of time."""

STEP_S = 3600.0  # of a long stretch, so much is in memory at once


def recalled(recall: Recall, start: float, end: float) -> Series:
    """It holds nothing from outside the stretch, and no interval or breath that spans an end."""
    past = _Past(recall, start, end)
    past.extend(end)
    return past.series


def analysed_again(
    recall: Recall, start: float, end: float, analyses: Iterable[Callable[[Series], Analysis]]
) -> Iterator[Result]:
    """What these analyses find in the `recalled` series of a stretch, however long it is."""
    past = _Past(recall, start, end)
    running = [begin(past.series) for begin in analyses]
    for until in [*np.arange(start + STEP_S, end, STEP_S).tolist(), math.inf]:
        past.extend(min(until, end))
        for analysis in running:
            yield from analysis.advance(until, [])
        for channel in CHANNELS:
            past.series.forget(channel, min(analysis.keep_from for analysis in running))


class _Past:
    def __init__(self, recall: Recall, start: float, end: float) -> None:
        self.series = series = Series()
        self._recall, self._end = recall, end
        self._since = self._blocks_since = start
        self._flow_t = start - 1e-6  # a block that a stop cut short is repeated after the restart
        self._has_beats = False
        self._changes: dict[float, int] = {}
        series.add_span("ecg", start, end)
        series.add_span("resp", start, end)
        if any(recall(Systole, start, end)):
            series.add_span("pressure", start, end)
        series.derived_rates.append(np.array([start]), np.array([np.nan]))

    def extend(self, until: float) -> None:
        """Make the series complete up to this time."""
        recall, since = self._recall, self._since
        self._add_beats(list(recall(Beat, since, until)))
        self._add_flow(recall(Flow, self._blocks_since, until + BLOCK_S))
        self._add_phases(recall(Breath, since, until), until)
        if pulses := [(pulse.t, pulse.mmhg) for pulse in recall(Systole, since, until)]:
            self.series.systoles.append(*np.array(pulses).T)
        self._since = math.nextafter(until, math.inf)
        self._blocks_since = math.nextafter(until + BLOCK_S, math.inf)

    def _add_beats(self, beats: list[Beat]) -> None:
        t = np.array([beat.t for beat in beats])
        rr_ms = np.array([beat.rr_ms for beat in beats], float)
        if beats and not self._has_beats:
            rr_ms[0], self._has_beats = np.nan, True
        labels = np.array([BEAT_LABELS.index(beat.label) for beat in beats], np.int8)
        self.series.add_beats(Beats(t, t, rr_ms, labels, []))

    def _add_flow(self, blocks: Iterable[Flow]) -> None:
        series = self.series
        for block in blocks:
            t = block.t - np.arange(len(block.samples), 0, -1) / GRID_HZ
            inside = (t > self._flow_t) & (t < self._end)
            if inside.any():
                series.flow.append(t[inside], np.array(block.samples, float)[inside])
                self._flow_t = t[inside][-1]
                series.derived_rates.append(t[inside][-1:], np.array([block.derived_rate], float))
                if block.uncertainty_s:
                    series.add_guess(block.t - BLOCK_S, block.t, block.uncertainty_s)

    def _add_phases(self, breaths: Iterable[Breath], until: float) -> None:
        """Between two breaths that do not touch, samples are in neither phase, as in an apnoea.

        Whether they touch is not yet known of a breath that ends after `until`.
        """
        changes = self._changes
        for breath in breaths:
            if breath.t_end <= self._end:
                changes |= {breath.t_ins: INS, breath.t_exp: EXP, breath.t_end: APNOEA}
        known = [t for t in changes if t <= until]
        self.series.phases.append(np.array(known), np.array(list(map(changes.pop, known)), np.int8))
