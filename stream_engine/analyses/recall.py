"""The series of a past stretch, rebuilt from the events that a monitor reported."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np

from stream_engine.analyses.flow import BLOCK_S
from stream_engine.events import BEAT_LABELS, Beat, Breath, Flow, Systole
from stream_engine.series import Series
from stream_engine.signals.stage import APNOEA, EXP, GRID_HZ, INS, Beats

Recall: TypeAlias = Callable[[type, float, float], Iterable[Any]]
"""Gives the events of one class between two times, in order of time."""


def recalled(recall: Recall, start: float, end: float) -> Series:
    """It holds nothing from outside the stretch, and no interval or breath that spans an end."""
    series = Series()
    series.add_span("ecg", start, end)
    series.add_span("resp", start, end)
    beats = list(recall(Beat, start, end))
    rr_ms = np.array([None, *(beat.rr_ms for beat in beats[1:])], float)[: len(beats)]
    t = np.array([beat.t for beat in beats])
    labels = np.array([BEAT_LABELS.index(beat.label) for beat in beats], np.int8)
    series.add_beats(Beats(t, t, rr_ms, labels, []))
    _add_flow(series, recall(Flow, start, end + BLOCK_S), start, end)
    _add_phases(series, (b for b in recall(Breath, start, end) if b.t_end <= end))
    if pulses := [(pulse.t, pulse.mmhg) for pulse in recall(Systole, start, end)]:
        series.systoles.append(*np.array(pulses).T)
        series.add_span("pressure", start, end)
    return series


def _add_flow(series: Series, blocks: Iterable[Flow], start: float, end: float) -> None:
    reached = start - 1e-6  # the block that a stop cut short is repeated after the restart
    series.derived_rates.append(np.array([start]), np.array([np.nan]))
    for block in blocks:
        t = block.t - np.arange(len(block.samples), 0, -1) / GRID_HZ
        inside = (t > reached) & (t < end)
        if inside.any():
            series.flow.append(t[inside], np.array(block.samples, float)[inside])
            reached = t[inside][-1]
            series.derived_rates.append(np.array([reached]), np.array([block.derived_rate], float))
            if block.uncertainty_s:
                series.add_guess(block.t - BLOCK_S, block.t, block.uncertainty_s)


def _add_phases(series: Series, breaths: Iterable[Breath]) -> None:
    """Between two breaths that do not touch, the samples are in neither phase, as in an apnoea."""
    changes: dict[float, int] = {}
    for breath in breaths:
        changes |= {breath.t_ins: INS, breath.t_exp: EXP, breath.t_end: APNOEA}
    series.phases.append(np.array(list(changes)), np.array(list(changes.values()), np.int8))
