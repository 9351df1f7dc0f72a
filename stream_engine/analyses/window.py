"""Cuts windows out of the series, many in one call, each from nothing later than its own end."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from stream_engine.analyses.common import count_beats, count_breaths
from stream_engine.analyses.later import Later
from stream_engine.analyses.screening import Demands, Outline, Tally, screen
from stream_engine.arrays import Codes, Flags, Floats, Ints
from stream_engine.jit import kernel, subkernel
from stream_engine.models import hrv
from stream_engine.models.preprocess import (
    bridge,
    detrend,
    finite_extent,
    highpass_pair,
    spline_on_grid,
)
from stream_engine.models.response import REACH, Response, fit_response
from stream_engine.series import Series, known_changes
from stream_engine.settings import Settings
from stream_engine.signals.stage import GRID_HZ, UNKNOWN

SPLINE_LEAD_S = 5.0  # beats before the window, so that the spline's free end lies outside it
# The high-pass rings at both ends of both series at once, which looks like coupling.
RINGING_CYCLES = 0.25  # of the corner frequency: 5 s at 0.05 Hz
TALLIED = len(Tally._fields)


class Signals(NamedTuple):
    """High-passed series, bridged across the samples that are not usable.

    Those of several windows have a first axis for the window.
    """

    flow: Floats
    rr_ms: Floats
    usable: Flags
    """For flow, then for RR."""
    phase: Codes


class Window(NamedTuple):
    outline: Outline
    signals: Signals
    flow: Floats
    """Before the high-pass."""
    midpoints: Floats
    """Of the intervals, as fractional indices into the flow."""
    nn_ms: Floats
    response: Later[Response | None]
    """Its flow begins `REACH` samples before the window."""
    seams: tuple[int, ...] = ()
    """Where each further piece begins, if it was joined from several."""

    @property
    def quiet_signals(self) -> Signals:
        """The signals with flow only detrended. A regular breath has nothing else at low
        frequencies, so there a high order would find the ringing of the high-pass in both."""
        return self.signals._replace(flow=detrend(bridge(self.flow)))


@dataclass(frozen=True, slots=True)
class Windows:
    """Windows of one length, in order of time."""

    outlines: list[Outline]
    signals: Signals
    beat_t: Floats
    nn_ms: Floats
    flow: Floats
    """From `REACH` samples before the first window."""

    def __getitem__(self, index: int) -> Window:
        outline, count = self.outlines[index], self.signals.flow.shape[1]
        start, offset = outline.t - outline.length_s, outline.t - self.outlines[0].t
        beats = slice(*self.beat_t.searchsorted([start, outline.t], "right"))
        nn_ms, longer = self.nn_ms[beats], self.flow[round(offset * GRID_HZ) :][: REACH + count]
        midpoints = interval_midpoints(self.beat_t[beats], nn_ms, round(start * GRID_HZ))
        flow, rr_ms, usable, phase = self.signals
        signals = Signals(flow[index], rr_ms[index], usable[index], phase[index])
        response = Later(partial(fit_response, longer, midpoints + REACH, nn_ms))
        return Window(outline, signals, longer[REACH:], midpoints, nn_ms, response)


def cut_windows(
    series: Series, ends: Sequence[float], length_s: float, settings: Settings, demands: Demands
) -> Windows:
    """The windows of the samples before each of some times on the grid."""
    start, count = ends[0] - length_s, round(length_s * GRID_HZ)
    firsts = np.array([round(t * GRID_HZ) - count for t in ends])
    beat_t, rr_ms, nn_ms, label = series.beats.between(start - SPLINE_LEAD_S, ends[-1])
    flow = series.flow_on_grid(firsts[0] - REACH, firsts[-1] - firsts[0] + REACH + count)
    change_t, change_phase = series.phases.between(start, ends[-1], before=1)
    beats, breaths = (beat_t, rr_ms, nn_ms, label), (flow[REACH:], change_t, change_phase)
    plan, corner = hrv.periodogram_plan(count, GRID_HZ), settings.rolling.highpass_hz / GRID_HZ
    tallies, *signals = _cut(firsts, count, beats, breaths, plan, corner)
    outlines = [
        screen(series, t, length_s, Tally._make(tally), settings, demands)
        for t, tally in zip(ends, tallies.tolist(), strict=True)
    ]
    return Windows(outlines, Signals._make(signals), beat_t, nn_ms, flow)


def interval_midpoints(beat_t: Floats, nn_ms: Floats, first: int) -> Floats:
    """Of the intervals that end at `beat_t`, as fractional grid indices counted from `first`."""
    return (beat_t - nn_ms / 2000) * GRID_HZ - first


@kernel
def _cut(
    firsts: Ints,
    count: int,
    beats: tuple[Floats, Floats, Floats, Codes],
    breaths: tuple[Floats, Floats, Codes],
    plan: hrv.Plan,
    corner: float,
) -> tuple[Floats, Floats, Floats, Flags, Codes]:
    """Each window's `Tally`, and their `Signals`."""
    (beat_t, rr_ms, nn_ms, label), (flows, change_t, change_phase) = beats, breaths
    size, ringing = len(firsts), min(round(RINGING_CYCLES / corner), count // 10)
    tallies, high = np.empty((size, TALLIED)), np.empty((2, size, count))
    usable, phases = np.empty((size, 2, count), np.bool_), np.empty((size, count), np.int8)
    for w, first in enumerate(firsts):
        start, end = first / GRID_HZ, (first + count) / GRID_HZ
        lead = np.searchsorted(beat_t, start - SPLINE_LEAD_S, "right")
        inside = np.searchsorted(beat_t, start, "right")
        stop = np.searchsorted(beat_t, end, "right")
        rr = spline_on_grid(beat_t[lead:stop], nn_ms[lead:stop], first, count, GRID_HZ)
        flow, bridged_rr = flows[first - firsts[0] :][:count], bridge(rr)
        high_flow, high_rr = highpass_pair(bridge(flow), bridged_rr, corner)
        _keep(high_flow, flow, ringing, high[0, w], usable[w, 0])
        _keep(high_rr, rr, ringing, high[1, w], usable[w, 1])
        since, until = known_changes(change_t, change_phase, start, end)
        changes = change_t[since:until], change_phase[since:until]
        _mark_phases(*changes, first, phases[w])

        span = (beat_t[lead], beat_t[stop - 1]) if stop > lead else (np.nan, np.nan)
        heart = (*span, float(stop - inside), *count_beats(rr_ms[inside:stop], label[inside:stop]))
        variability = hrv.time_domain(nn_ms[inside:stop])
        powers = hrv.band_powers(rr, bridged_rr, variability[0], plan)
        flow_first, flow_stop, flow_count = finite_extent(flow)
        number, rate, ti_s, te_s = count_breaths(*changes)
        counts = float(flow_first), float(flow_stop), float(flow_count), float(number)
        for place, value in enumerate((*heart, *variability, *powers, *counts, rate, ti_s, te_s)):
            tallies[w, place] = value
    return tallies, high[0], high[1], usable, phases


@subkernel
def _keep(filtered: Floats, raw: Floats, ringing: int, series: Floats, usable: Flags) -> None:
    for t in range(len(raw)):
        series[t] = filtered[t]
        usable[t] = np.isfinite(raw[t]) & (ringing <= t) & (t < len(raw) - ringing)


@subkernel
def _mark_phases(change_t: Floats, change_phase: Codes, first: int, phase: Codes) -> None:
    k, current = 0, UNKNOWN
    for i in range(len(change_t) + 1):
        stop = int(np.ceil(change_t[i] * GRID_HZ)) - first if i < len(change_t) else len(phase)
        while k < min(stop, len(phase)):
            phase[k] = current
            k += 1
        if i < len(change_t):
            current = change_phase[i]
