"""One sliding window: its 4 Hz series, its context values, and whether they can be trusted."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from stream_engine.analyses.common import Breaths, Doubts, breaths_of, count_beats
from stream_engine.analyses.later import Later
from stream_engine.arrays import Codes, Flags, Floats
from stream_engine.jit import kernel
from stream_engine.models import hrv
from stream_engine.models.preprocess import (
    bridge,
    detrend,
    finite_extent,
    highpass_pair,
    spline_on_grid,
)
from stream_engine.models.response import REACH, Response, fit_response
from stream_engine.series import Series
from stream_engine.settings import Settings
from stream_engine.signals.stage import GRID_HZ, MAX_LAG_S, UNKNOWN

SPLINE_LEAD_S = 5.0  # beats before the window, so that the spline's free end lies outside it
START_UP_S = 10.0  # the detectors' own settling, which does not count against a full window
STALE_S = 60.0  # a window whose signal stopped this long ago no longer describes the present
FEWEST_BEATS = 10
# The high-pass rings at both ends of both series at once, which looks like coupling.
RINGING_CYCLES = 0.25  # of the corner frequency: 5 s at 0.05 Hz
# Shares for (caution, withheld). One bad beat masks about four beats' worth of rows.
BAD_BEATS = (0.05, 0.2)
LOST_SIGNAL = (0.1, 0.5)
VARIABILITY = ("mean_nn_ms", "sdnn_ms", "rmssd_ms", "lf_power_ms2", "hf_power_ms2")
CONTEXT = ("heart_rate", "breath_rate", *VARIABILITY, "ti_s", "te_s")


class Signals(NamedTuple):
    """High-passed series, bridged across the samples that are not usable."""

    flow: Floats
    rr_ms: Floats
    usable: Flags
    """For flow, then for RR."""
    phase: Codes


class Demands(NamedTuple):
    """The seconds of signal that are full, that give a value, and of silence that end one."""

    full_s: float
    least_s: float
    stale_s: float


WHOLE_PIECE = Demands(0.0, 0.0, math.inf)  # for a stretch that need not describe the present


class Window(NamedTuple):
    length_s: float
    ready_at: float
    """When the signal in it will be long enough for a value, if it goes on."""
    doubts: Doubts
    timing: Doubts
    """What else to doubt in phases, asymmetry and direction."""
    polarity_doubted: bool
    signals: Signals
    flow: Floats
    """Before the high-pass."""
    midpoints: Floats
    """Of the intervals, as fractional indices into the flow."""
    nn_ms: Floats
    breath_rate: float
    context: Floats
    """The values that `CONTEXT` names."""
    response: Later[Response | None]
    """Its flow begins `REACH` samples before the window."""

    @property
    def phase_doubts(self) -> Doubts:
        """The doubts of whatever tells inflow from outflow."""
        doubts = self.doubts.joined(self.timing)
        doubts.add("sensor_doubt", caution=self.polarity_doubted)
        return doubts

    @property
    def quiet_signals(self) -> Signals:
        """The signals with flow only detrended. A regular breath has nothing else at low
        frequencies, so there a high order would find the ringing of the high-pass in both."""
        return self.signals._replace(flow=detrend(bridge(self.flow)))


def cut_window(series: Series, t: float, everything: Settings) -> Window:
    """The window of the samples before `t`, from nothing later than `t`."""
    window_s, warmup_s = everything.rolling.window_s, everything.rolling.warmup_s
    demands = Demands(window_s, min(warmup_s, window_s), STALE_S)
    return cut_stretch(series, max(0.0, t - window_s), t, everything, demands)


def cut_stretch(
    series: Series, start: float, t: float, everything: Settings, demands: Demands
) -> Window:
    settings = everything.rolling
    first, count = round(start * GRID_HZ), round((t - start) * GRID_HZ)
    beat_t, rr_ms, nn_ms, label = series.beats.between(start - SPLINE_LEAD_S, t)
    rr = spline_on_grid(beat_t, nn_ms, first, count, GRID_HZ)
    bridged_rr = bridge(rr)
    longer_flow = series.flow_on_grid(first - REACH, count + REACH)
    flow = longer_flow[REACH:]
    change_t, change_phase = series.phases_known(start, t)

    inside = int(beat_t.searchsorted(start, "right"))
    heart_rate, ecg_s, bad_share, irregular_share = count_beats(rr_ms[inside:], label[inside:])
    mean_nn_ms, sdnn_ms, rmssd_ms = hrv.time_domain(nn_ms[inside:])
    breaths = breaths_of(series, start, t, everything.resp.kind)

    doubts = Doubts()
    ecg_from = resp_from = t
    ecg_silent_s = t - beat_t.item(-1) if len(beat_t) else math.inf
    if len(beat_t) > inside:
        ecg_from = max(start, beat_t.item(0))
        _screen_signal(doubts, t - ecg_from, ecg_s, ecg_silent_s, demands)
        doubts.screen_rhythm(irregular_share, sdnn_ms)
        doubts.grade("too_many_bad_beats", bad_share, BAD_BEATS)
    else:
        doubts.add("no_ecg", withhold=True)
    if len(beat_t) - inside < FEWEST_BEATS or ecg_silent_s > demands.stale_s:
        heart_rate = math.nan
    variability = (math.nan,) * len(VARIABILITY)
    if not doubts.withheld or doubts.reasons == "low_variability":
        powers = hrv.band_powers(rr, bridged_rr, mean_nn_ms, GRID_HZ)
        variability = (mean_nn_ms, sdnn_ms, rmssd_ms, *powers)

    flow_first, flow_stop, flow_count = finite_extent(flow)
    silent_s = (count - flow_stop) / GRID_HZ
    if flow_count:
        resp_from = start + flow_first / GRID_HZ
        _screen_signal(doubts, t - resp_from, flow_count / GRID_HZ, silent_s, demands)
    if not (flow_count and doubts.reasons == "warming_up" and doubts.withheld):
        doubts.screen_breathing(breaths, heart_rate)
    if silent_s > demands.stale_s:
        breaths = Breaths(0, math.nan, math.nan, math.nan)
    outside = breaths.rate < 60 * settings.lf_hz[0] or breaths.rate > 60 * settings.hf_hz[1]
    doubts.add("breathing_outside_band", caution=outside)
    timing = doubts.screen_timing(everything.resp.kind, series.uncertainty_s(start, t))

    corner = settings.highpass_hz / GRID_HZ
    phase = _phase_on_grid(change_t, change_phase, first, count)
    signals = Signals(*_filtered(flow, rr, bridged_rr, corner), phase)
    ready_at = max(ecg_from, resp_from) + demands.least_s - START_UP_S
    context = np.array([heart_rate, breaths.rate, *variability, breaths.ti_s, breaths.te_s])
    midpoints = interval_midpoints(beat_t[inside:], nn_ms[inside:], first)
    return Window(
        length_s=t - start,
        ready_at=ready_at,
        doubts=doubts,
        timing=timing,
        polarity_doubted=t > series.sensor_doubted_t + MAX_LAG_S,
        signals=signals,
        flow=flow,
        midpoints=midpoints,
        nn_ms=nn_ms[inside:],
        breath_rate=breaths.rate,
        context=context,
        response=Later(partial(fit_response, longer_flow, midpoints + REACH, nn_ms[inside:])),
    )


def interval_midpoints(beat_t: Floats, nn_ms: Floats, first: int) -> Floats:
    """Of the intervals that end at `beat_t`, as fractional grid indices counted from `first`."""
    return (beat_t - nn_ms / 2000) * GRID_HZ - first


def _screen_signal(
    doubts: Doubts, span_s: float, usable_s: float, silent_s: float, demands: Demands
) -> None:
    """Judge one channel, whose signal began `span_s` and stopped `silent_s` before the end."""
    if silent_s > demands.stale_s:
        doubts.add("poor_signal", withhold=True)
        return
    short = span_s + START_UP_S < demands.least_s
    doubts.add("warming_up", caution=span_s + START_UP_S < demands.full_s, withhold=short)
    if not short:
        doubts.grade("poor_signal", 1 - usable_s / span_s, LOST_SIGNAL)


@kernel
def _filtered(
    flow: Floats, rr: Floats, bridged_rr: Floats, corner: float
) -> tuple[Floats, Floats, Flags]:
    count = len(flow)
    ringing = min(round(RINGING_CYCLES / corner), count // 10)
    usable = np.empty((2, count), np.bool_)
    for t in range(count):
        settled = (ringing <= t) & (t < count - ringing)
        usable[0, t], usable[1, t] = np.isfinite(flow[t]) & settled, np.isfinite(rr[t]) & settled
    high_flow, high_rr = highpass_pair(bridge(flow), bridged_rr, corner)
    return high_flow, high_rr, usable


@kernel
def _phase_on_grid(change_t: Floats, change_phase: Codes, first: int, count: int) -> Codes:
    phase = np.empty(count, np.int8)
    k, current = 0, UNKNOWN
    for i in range(len(change_t) + 1):
        stop = (
            min(count, int(np.ceil(change_t[i] * GRID_HZ)) - first) if i < len(change_t) else count
        )
        while k < stop:
            phase[k] = current
            k += 1
        if i < len(change_t):
            current = change_phase[i]
    return phase
