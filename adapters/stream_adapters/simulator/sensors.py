"""What the sensors record. Waves are evaluated at each sample's exact distance from its beat."""

import math
from collections.abc import Sequence

import numpy as np

from stream_adapters.simulator.heart import FIBRILLATING, VENTRICULAR, TrueBeat
from stream_adapters.simulator.lungs import Lungs, fine_grid, lagged
from stream_adapters.simulator.scenario import Scenario
from stream_engine.arrays import Floats
from stream_engine.events import Channel

# Gaussian waves as (centre in s from the beat, SD in s, height in mV).
P_WAVE = (-0.16, 0.022, 0.13)
NARROW_QRS = ((-0.034, 0.010, -0.10), (0.0, 0.011, 1.0), (0.036, 0.011, -0.22))
T_WAVE = (0.27, 0.048, 0.30)
WIDE_COMPLEX = ((0.0, 0.028, 1.25), (0.075, 0.028, -0.55), (0.29, 0.06, -0.42))
WAVE_SPAN = 4.5  # SDs, beyond which a wave is 0.004% of its height
F_WAVE_HZ, F_WAVE_MV = 6.3, 0.04
WANDER_HZ = 0.17

CANNULA_GAIN, CANNULA_OFFSET = 4.0, 0.3  # a usual breath peaks about 1 above the offset
THERMISTOR_LAG_S = 1.5
THERMISTOR_FLOW = 0.15  # L/s: much more than this cools or warms it no further

DIASTOLIC_MMHG = 75.0
PRESSURE_NOISE_MMHG = 0.05
SYSTOLE_DELAY_S = 0.22  # from the beat to the top of its pulse, at a rate of 60 or less

MOTION_SIZE: dict[Channel, float] = {"ecg": 2.0, "resp": 3.0, "pressure": 60.0}
MOTION_KNOTS_HZ = 12.0


class Sensor:
    """One channel, with its own noise."""

    def __init__(self, scenario: Scenario, channel: Channel) -> None:
        self._scenario = scenario
        self._channel = channel
        self._fs = scenario.rates[channel]
        self._random = scenario.random(channel)

    def record(self, start: float, end: float, lungs: Lungs, beats: Sequence[TrueBeat]) -> Floats:
        """The samples from `start` up to `end`, given the breaths and beats around them."""
        scenario, fs = self._scenario, self._fs
        t = np.arange(math.ceil(start * fs), math.ceil(end * fs)) / fs
        if self._channel == "ecg":
            samples, noise = _ecg(scenario, t, fs, np.array(beats)), scenario.ecg_noise_mv
        elif self._channel == "resp":
            samples, noise = _respiration(scenario, t, lungs), scenario.resp_noise
        else:
            samples, noise = _pressure(t, fs, np.array(beats)), PRESSURE_NOISE_MMHG
        samples += noise * self._random.standard_normal(len(t))
        for dropout in scenario.dropouts:
            if dropout.channel == self._channel and dropout.start_s < end and start < dropout.end_s:
                inside = (dropout.start_s <= t) & (t < dropout.end_s)
                if dropout.kind == "motion":
                    samples[inside] += self._motion(t)[inside]
                else:
                    samples[inside] = 0.0 if dropout.kind == "flat" else np.nan
        return samples

    def _motion(self, t: Floats) -> Floats:
        knots = np.arange(t[0], t[-1] + 1, 1 / MOTION_KNOTS_HZ)
        jolts = self._scenario.random(f"motion {t[0]}").standard_normal(len(knots))
        return MOTION_SIZE[self._channel] * np.interp(t, knots, jolts)


def systole_times(t_beat: Floats, rr_s: Floats) -> Floats:
    return t_beat + SYSTOLE_DELAY_S * _tempo(rr_s)


def _tempo(rr_s: Floats) -> Floats:
    """How much a fast rate draws a beat's waves together: Bazett's square root."""
    return np.sqrt(np.minimum(rr_s, 1.0))


def _waves(t: Floats, fs: float, centre: Floats, sd: Floats | float, top: Floats | float) -> Floats:
    """The sum of Gaussian waves at the evenly spaced times `t`."""
    if len(centre) == 0:
        return np.zeros(len(t))
    reach = math.ceil(WAVE_SPAN * float(np.max(sd)) * fs)
    place = (centre - t[0]) * fs
    index = np.rint(place).astype(np.int64) + np.arange(-reach, reach + 1)[:, None]
    heights = top * np.exp(-0.5 * ((index - place) / (sd * fs)) ** 2)
    bins = np.clip(index + 1, 0, len(t) + 1)  # the first and last collect what falls outside
    return np.asarray(np.bincount(bins.ravel(), heights.ravel(), len(t) + 2)[1:-1], np.float64)


def _ecg(scenario: Scenario, t: Floats, fs: float, beats: Floats) -> Floats:
    t_beat, origin, rr_s, _ = beats.T
    narrow, tempo = origin != VENTRICULAR, _tempo(rr_s)
    mv = scenario.wander_mv * np.sin(2 * np.pi * WANDER_HZ * t)
    for shape, chosen in ((NARROW_QRS, narrow), (WIDE_COMPLEX, ~narrow)):
        for centre, sd, top in shape:
            mv += _waves(t, fs, t_beat[chosen] + centre, sd, top)
    for (centre, sd, top), chosen in (
        (P_WAVE, narrow & (origin != FIBRILLATING)),
        (T_WAVE, narrow),
    ):
        mv += _waves(t, fs, t_beat[chosen] + centre * tempo[chosen], sd * tempo[chosen], top)
    for start, end in scenario.fibrillation:
        inside = (start <= t) & (t < end)
        mv[inside] += F_WAVE_MV * np.sin(2 * np.pi * F_WAVE_HZ * t[inside])
    if scenario.mains_mv:
        mv += scenario.mains_mv * np.cos(2 * np.pi * scenario.mains_hz * t)
    return mv


def _respiration(scenario: Scenario, t: Floats, lungs: Lungs) -> Floats:
    if scenario.resp_kind == "flow":
        return lungs.flow(t)
    if scenario.resp_kind == "nasal-pressure":
        flow = lungs.flow(t)
        return CANNULA_OFFSET + CANNULA_GAIN * flow * np.abs(flow)
    if scenario.resp_kind == "thermistor":
        grid = fine_grid(t[0], t[-1], THERMISTOR_LAG_S)
        cooling = np.tanh(lungs.flow(grid) / THERMISTOR_FLOW)
        return np.interp(t, grid, lagged(cooling, THERMISTOR_LAG_S))
    if scenario.resp_kind == "piezo":
        lag_s = 1 / (2 * np.pi * scenario.piezo_corner_hz)
        grid = fine_grid(t[0], t[-1], lag_s)
        return lungs.volume(t) - np.interp(t, grid, lagged(lungs.volume(grid), lag_s))
    return lungs.volume(t)


def _pressure(t: Floats, fs: float, beats: Floats) -> Floats:
    """A systolic wave whose top is the beat's pressure, and a reflected wave well clear of it."""
    t_beat, _, rr_s, sap_mmhg = beats.T
    top, tempo, pulse = systole_times(t_beat, rr_s), _tempo(rr_s), sap_mmhg - DIASTOLIC_MMHG
    systolic = _waves(t, fs, top, 0.06 * tempo, pulse)
    return DIASTOLIC_MMHG + systolic + _waves(t, fs, top + 0.26 * tempo, 0.07 * tempo, 0.3 * pulse)
