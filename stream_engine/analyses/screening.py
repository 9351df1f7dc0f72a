"""Whether a window's beats and breaths can support a value, and the plain values that they give."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from stream_engine.analyses.common import Breaths, Doubts, derived_breaths
from stream_engine.series import Series
from stream_engine.settings import Settings
from stream_engine.signals.stage import GRID_HZ, MAX_LAG_S

START_UP_S = 10.0  # the detectors' own settling, which does not count against a full window
STALE_S = 60.0  # a window whose signal stopped this long ago no longer describes the present
FEWEST_BEATS = 10
# Shares for (caution, withheld). One bad beat masks about four beats' worth of rows.
BAD_BEATS = (0.05, 0.2)
LOST_SIGNAL = (0.1, 0.5)
VARIABILITY = ("mean_nn_ms", "sdnn_ms", "rmssd_ms", "lf_power_ms2", "hf_power_ms2")
CONTEXT = ("heart_rate", "breath_rate", *VARIABILITY, "ti_s", "te_s")


class Demands(NamedTuple):
    """The seconds of signal that are full, that give a value, and of silence that end one."""

    full_s: float
    least_s: float
    stale_s: float


WHOLE_PIECE = Demands(0.0, 0.0, math.inf)  # for a stretch that need not describe the present


class Tally(NamedTuple):
    """What there is to count in a window. Beats just ahead of it count for the first two."""

    first_beat_t: float
    last_beat_t: float
    beats: float
    heart_rate: float
    ecg_s: float
    bad_share: float
    irregular_share: float
    mean_nn_ms: float
    sdnn_ms: float
    rmssd_ms: float
    lf_power_ms2: float
    hf_power_ms2: float
    flow_first: float
    flow_stop: float
    flow_count: float
    breaths: float
    breath_rate: float
    ti_s: float
    te_s: float


@dataclass(slots=True)
class Outline:
    """All of a window but its series."""

    t: float
    length_s: float
    ready_at: float
    """When the signal in it will be long enough for a value, if it goes on."""
    doubts: Doubts
    timing: Doubts
    """What else to doubt in phases, asymmetry and direction."""
    polarity_doubted: bool
    context: list[float]
    """The values that `CONTEXT` names."""

    @property
    def breath_rate(self) -> float:
        return self.context[1]

    @property
    def phase_doubts(self) -> Doubts:
        """The doubts of whatever tells inflow from outflow."""
        doubts = self.doubts.joined(self.timing)
        doubts.add("sensor_doubt", caution=self.polarity_doubted)
        return doubts


def screen(
    series: Series, t: float, length_s: float, tally: Tally, settings: Settings, demands: Demands
) -> Outline:
    doubts, start, kind = Doubts(), t - length_s, settings.resp.kind
    ecg_from = resp_from = t
    heart_rate, ecg_silent_s = tally.heart_rate, t - tally.last_beat_t
    if tally.beats:
        ecg_from = max(start, tally.first_beat_t)
        _screen_signal(doubts, t - ecg_from, tally.ecg_s, ecg_silent_s, demands)
        doubts.screen_rhythm(tally.irregular_share, tally.sdnn_ms)
        doubts.grade("too_many_bad_beats", tally.bad_share, BAD_BEATS)
    else:
        doubts.add("no_ecg", withhold=True)
    if tally.beats < FEWEST_BEATS or ecg_silent_s > demands.stale_s:
        heart_rate = math.nan
    variability = [math.nan] * len(VARIABILITY)
    if not doubts.withheld or doubts.reasons == "low_variability":
        variability = [getattr(tally, name) for name in VARIABILITY]

    breaths = Breaths(int(tally.breaths), tally.breath_rate, tally.ti_s, tally.te_s)
    if kind == "ecg":
        breaths = derived_breaths(series, start, t)
    silent_s = length_s - tally.flow_stop / GRID_HZ
    if tally.flow_count:
        resp_from = start + tally.flow_first / GRID_HZ
        _screen_signal(doubts, t - resp_from, tally.flow_count / GRID_HZ, silent_s, demands)
    if not (tally.flow_count and doubts.reasons == "warming_up" and doubts.withheld):
        doubts.screen_breathing(breaths, heart_rate)
    _, rate, ti_s, te_s = (math.nan,) * 4 if silent_s > demands.stale_s else breaths
    outside = rate < 60 * settings.rolling.lf_hz[0] or rate > 60 * settings.rolling.hf_hz[1]
    doubts.add("breathing_outside_band", caution=outside)
    return Outline(
        t,
        length_s,
        ready_at=max(ecg_from, resp_from) + demands.least_s - START_UP_S,
        doubts=doubts,
        timing=doubts.screen_timing(kind, series.uncertainty_s(start, t)),
        polarity_doubted=t > series.sensor_doubted_t + MAX_LAG_S,
        context=[heart_rate, rate, *variability, ti_s, te_s],
    )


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
