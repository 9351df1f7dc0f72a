"""Breathing: a list of breaths, and the volume and flow that they give at any instant.

Inflow is half a sine, and may be held. Outflow peaks early and dies away, and a pause follows.
Lengths and depths vary at random, with some memory of the breath before.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stream_adapters.simulator.scenario import LEAST_OUT_SHARE, Scenario
from stream_engine.arrays import Floats

TIDAL_L = 0.5
BRAKING = 0.2  # relative SD of the outflow's pace, which the larynx varies
MEMORY = 0.4  # correlation of successive breaths' lengths
HISTORY_S = 180.0  # breathing begins this long before t = 0, for the slowest piezo to settle
FINE_HZ = 25.0  # the grid on which first-order lags are worked out
LAG_SPAN = 10  # time constants after which a lag has forgotten its input

# One burst and its apnoea last about 28 s, as at altitude, which puts the cycle in the LF band.
BURST_DEPTHS = (0.9, 1.7, 1.7, 0.9)
BURST_BREATH_S = 4.0
BURST_APNOEA_S = 12.0


class TrueBreath(NamedTuple):
    t_ins: float
    t_exp: float
    t_pause: float
    t_next: float
    litres: float
    braking: float
    t_full: float
    """The end of inflow, which is `t_exp` unless the breath is held."""


def breaths(scenario: Scenario) -> Iterator[TrueBreath]:
    """Every breath in turn, without end."""
    random = scenario.random("lungs")
    t, drift, place_in_burst = -HISTORY_S, 0.0, 0
    while True:
        length_z, ins_z, depth_z, braking_z = random.standard_normal(4).clip(-2.5, 2.5).tolist()
        drift = MEMORY * drift + math.sqrt(1 - MEMORY**2) * length_z
        variation = scenario.breath_variation * scenario.by_hour(t, day=1.15, night=0.85)
        length_s = 60 / scenario.breath_rate * scenario.by_hour(t, day=0.92, night=1.0)
        litres, apnoea_s = TIDAL_L * math.exp(variation * (0.5 * drift + depth_z)), 0.0
        if place_in_burst or _is_periodic(scenario, t):
            length_s, litres = BURST_BREATH_S, litres * BURST_DEPTHS[place_in_burst]
            place_in_burst = (place_in_burst + 1) % len(BURST_DEPTHS)
            apnoea_s = 0.0 if place_in_burst else BURST_APNOEA_S + 0.4 * length_z
        length_s *= math.exp(variation * (drift - variation / 2))
        t_next = t + length_s + apnoea_s
        for start, end in sorted(scenario.apnoeas):
            if start <= t_next < end:
                t_next = end
        t_pause = t + length_s * (1 - scenario.pause_share)
        hold_s = length_s * scenario.hold_share
        t_full = t + length_s * scenario.ins_share * math.exp(0.4 * variation * ins_z)
        t_full = min(t_full, t_pause - hold_s - length_s * LEAST_OUT_SHARE / 2)
        yield TrueBreath(t, t_full + hold_s, t_pause, t_next, litres, BRAKING * braking_z, t_full)
        t = t_next


def _is_periodic(scenario: Scenario, t: float) -> bool:
    when = scenario.periodic_breathing
    return when == "always" or (when == "night" and scenario.night(t) > 0.5)


class Lungs:
    """The breaths around a moving stretch of time."""

    def __init__(self, scenario: Scenario) -> None:
        self._coming = breaths(scenario)
        self._held = deque([next(self._coming)])
        self._table = np.array(self._held)

    def cover(self, start: float, end: float) -> None:
        """Hold the breaths that matter between these times, and forget older ones."""
        while self._held[-1].t_next <= end:
            self._held.append(next(self._coming))
        while self._held[0].t_next < start - HISTORY_S:
            self._held.popleft()
        self._table = np.array(self._held)

    def _progress(self, t: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Each time's breath, how far inflow and outflow have got (0 to 1), and outflow's pace."""
        row = self._table[np.searchsorted(self._table[:, 0], t, side="right") - 1].T
        t_ins, t_exp, t_pause = row[:3]
        inhaled = np.clip((t - t_ins) / (row[6] - t_ins), 0, 1)
        elapsed, braking = np.clip((t - t_exp) / (t_pause - t_exp), 0, 1), row[5]
        turn = 2 * np.pi * elapsed
        exhaled = elapsed - braking * np.sin(turn) / (2 * np.pi)
        return row, inhaled, exhaled, (1 - braking * np.cos(turn)) / (t_pause - t_exp)

    def volume(self, t: Floats) -> Floats:
        """Litres above the resting level."""
        row, inhaled, exhaled, _ = self._progress(t)
        filled = (1 - np.cos(np.pi * inhaled)) / 2
        litres: Floats = row[4] * filled * (1 - exhaled) ** 3 * (1 + 3 * exhaled)
        return litres

    def flow(self, t: Floats) -> Floats:
        """The volume's derivative, in L/s."""
        (t_ins, _, _, _, litres, _, t_full), inhaled, exhaled, pace = self._progress(t)
        inflow = np.pi / 2 * np.sin(np.pi * inhaled) / (t_full - t_ins)
        outflow = 12 * exhaled * (1 - exhaled) ** 2 * pace
        flow: Floats = litres * (inflow - outflow)
        return flow


def fine_grid(start: float, end: float, lag_s: float) -> Floats:
    """Times that span a stretch, beginning early enough for `lagged` to settle."""
    first = math.floor((start - LAG_SPAN * lag_s) * FINE_HZ) - 1
    return np.arange(first, math.ceil(end * FINE_HZ) + 2) / FINE_HZ


def lagged(values: Floats, lag_s: float) -> Floats:
    """Values on a fine grid after a first-order low-pass with this time constant."""
    weights = np.exp(-np.arange(LAG_SPAN * lag_s * FINE_HZ) / (lag_s * FINE_HZ))
    weights[0] /= 2  # the trapezium rule
    return np.convolve(values, weights / weights.sum())[: len(values)]
