"""The heartbeat: when each beat falls, of what kind it is, and the pressure that it makes.

    RR[n]  = mean + RSA + ventilation + HF + LF + VLF + jitter + baroreflex_gain * SAP[n]
    SAP[n] = Mayer wave + noise - RUN_OFF * (RR[n-1] - mean)

RSA is the flow behind a short lag, with one gain for inflow and another for outflow. Jitter is
quieter during inflow, when vagal outflow is gated. So INS is the more coherent phase. Deep
breathing also quickens the heart for some seconds, which couples the two in periodic breathing.
HF, LF and VLF are the heart's own rhythms. HF is there with `day_night` only, and brings the HF
coherence down to what Niccolai et al. found in normal subjects.

SAP[n], the change in systolic pressure, lies inside RR[n]. Nothing but the loop joins the two, so
the causal gain from pressure to RR is `baroreflex_gain` at every frequency.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_adapters.simulator.lungs import FINE_HZ, TIDAL_L, Lungs, fine_grid, lagged
from stream_adapters.simulator.scenario import Scenario

SINUS, ATRIAL, VENTRICULAR, FIBRILLATING = range(4)

FIRST_BEAT_S = 0.4
REFERENCE_RR_S = 60 / 68  # variability is stated at this interval, and shrinks with a shorter one
SHORTEST_RR_S = 0.24
LONGEST_RR_S = 4.0
VAGAL_LAG_S = 0.5
DECISIVE_SHARE = 0.35  # how far into an interval the vagal tone settles its length
INS_JITTER, EXP_JITTER = 0.8, 1.1
VENTILATION_LAG_S = 5.0
VENTILATION_GAIN = 2.0  # RR shortening for a lasting tidal volume, as a multiple of `rsa_ins_ms`
MEAN_FILLING = 0.4  # of a tidal volume, over a whole breath
HF_DAY_MS, HF_NIGHT_MS = 26.0, 25.0
RSA_DAY, RSA_NIGHT = 0.29, 0.48
SLOW_DAY, SLOW_NIGHT = 0.45, 0.55
PREMATURITY = 0.62  # of the interval that was due
FIBRILLATION_SHORTENING, FIBRILLATION_VARIATION = 0.75, 0.22
SYSTOLIC_MMHG, MAYER_MMHG, SAP_NOISE_MMHG = 120.0, 2.0, 1.0
RUN_OFF_MMHG_PER_S = 30.0  # pressure falls further in a long diastole


class TrueBeat(NamedTuple):
    t: float
    origin: int
    rr_s: float
    """The interval that ends at this beat."""
    sap_mmhg: float
    """The systolic pressure that follows it."""


class Rhythm:
    """Noise of unit variance with one spectral peak: an AR(2) process, stepped once a beat."""

    def __init__(self, peak_hz: float, width_hz: float, step_s: float) -> None:
        radius = math.exp(-math.pi * width_hz * step_s)
        self._a1 = a1 = 2 * radius * math.cos(2 * math.pi * peak_hz * step_s)
        self._a2 = a2 = -(radius**2)
        self._drive = math.sqrt((1 + a2) * ((1 - a2) ** 2 - a1**2) / (1 - a2))
        self._last = self._before = 0.0

    def step(self, noise: float) -> float:
        value = self._a1 * self._last + self._a2 * self._before + self._drive * noise
        self._before, self._last = self._last, value
        return value


class Heart:
    def __init__(self, scenario: Scenario, lungs: Lungs) -> None:
        self._scenario = scenario
        self._lungs = lungs
        self._random = scenario.random("heart")
        self._mean_rr_s = rr_s = 60 / scenario.heart_rate
        self._hf = Rhythm(scenario.breath_rate / 60, 0.08, rr_s)
        self._lf = Rhythm(0.095, 0.04, rr_s)
        self._vlf = Rhythm(0.0, 0.03, rr_s)
        self._mayer = Rhythm(0.09, 0.04, rr_s)
        self._next = TrueBeat(FIRST_BEAT_S, SINUS, rr_s, SYSTOLIC_MMHG)
        self._sinus_rr_s = rr_s

    def beats_until(self, end: float) -> list[TrueBeat]:
        """The beats before `end` not yet given. The lungs must reach `LONGEST_RR_S` beyond it."""
        scenario = self._scenario
        grid = fine_grid(self._next.t, end + LONGEST_RR_S, VENTILATION_LAG_S)
        typical_inflow = 4 * TIDAL_L * scenario.breath_rate / 60
        flow = self._lungs.flow(grid) / typical_inflow
        gain_ms = np.where(flow > 0, scenario.rsa_ins_ms, scenario.rsa_exp_ms)
        rsa_ms = lagged(-gain_ms * flow, VAGAL_LAG_S)
        filling = self._lungs.volume(grid) / TIDAL_L - MEAN_FILLING
        rsa_ms -= VENTILATION_GAIN * scenario.rsa_ins_ms * lagged(filling, VENTILATION_LAG_S)
        jitter_ms = scenario.jitter_ms * np.where(flow > 0, INS_JITTER, EXP_JITTER)
        beats, grid_start = [], float(grid[0])
        while self._next.t < end:
            beats.append(self._next)
            due = round((self._next.t + DECISIVE_SHARE * self._sinus_rr_s - grid_start) * FINE_HZ)
            self._next = self._follow(self._next, rsa_ms.item(due), jitter_ms.item(due))
        return beats

    def _follow(self, beat: TrueBeat, rsa_ms: float, jitter_ms: float) -> TrueBeat:
        scenario, t = self._scenario, beat.t
        hf_z, lf_z, vlf_z, jitter_z, mayer_z, sap_z = self._random.standard_normal(6).tolist()
        mean_s = self._mean_rr_s * scenario.by_hour(t, day=0.92, night=1.1)
        change_ms = min(1.0, mean_s / REFERENCE_RR_S) ** 2 * (
            rsa_ms * scenario.by_hour(t, day=RSA_DAY, night=RSA_NIGHT)
            + scenario.day_night * scenario.by_hour(t, HF_DAY_MS, HF_NIGHT_MS) * self._hf.step(hf_z)
            + jitter_ms * jitter_z
            + (scenario.lf_ms * self._lf.step(lf_z) + scenario.vlf_ms * self._vlf.step(vlf_z))
            * scenario.by_hour(t, day=SLOW_DAY, night=SLOW_NIGHT)
        )
        if scenario.pressure_hz is not None:
            change_ms += scenario.baroreflex_gain * (beat.sap_mmhg - SYSTOLIC_MMHG)
        self._sinus_rr_s = min(LONGEST_RR_S, max(SHORTEST_RR_S, mean_s + change_ms / 1000))
        origin, rr_s = self._conduct(beat, mean_s, jitter_z)
        rr_s = max(SHORTEST_RR_S, rr_s)
        sap_mmhg = (
            SYSTOLIC_MMHG
            + MAYER_MMHG * self._mayer.step(mayer_z)
            + SAP_NOISE_MMHG * sap_z
            - RUN_OFF_MMHG_PER_S * (self._sinus_rr_s - mean_s)
        )
        return TrueBeat(t + rr_s, origin, rr_s, sap_mmhg)

    def _conduct(self, beat: TrueBeat, mean_s: float, noise: float) -> tuple[int, float]:
        """Where the next beat comes from, and how soon."""
        scenario, due_s = self._scenario, self._sinus_rr_s
        draw = self._random.random()
        if any(start <= beat.t < end for start, end in scenario.fibrillation):
            spread = math.exp(FIBRILLATION_VARIATION * noise)
            return FIBRILLATING, FIBRILLATION_SHORTENING * mean_s * spread
        if beat.origin == VENTRICULAR:  # the sinus node was not reset: a compensatory pause
            return SINUS, 2 * due_s - beat.rr_s
        if beat.origin == SINUS and draw < scenario.ventricular_share + scenario.atrial_share:
            origin = VENTRICULAR if draw < scenario.ventricular_share else ATRIAL
            return origin, PREMATURITY * due_s
        return SINUS, due_s
