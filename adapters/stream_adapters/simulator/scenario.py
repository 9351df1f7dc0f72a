"""What a simulated recording holds. Times are seconds since its first sample."""

import math
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Annotated, Literal, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np

from stream_engine.errors import InputError
from stream_engine.events import Channel
from stream_engine.settings import Checked, Range, RespKind

Span: TypeAlias = tuple[float, float]
Rate: TypeAlias = Annotated[float | None, "Samples a second; None leaves it out", Range(1, 10_000)]

NEW_YEAR_NOON = 1_767_268_800.0  # 2026-01-01 12:00 UTC: a day from here is 24 whole clock hours
MID_SLEEP_H = 3.0  # the subject sleeps from 23:00 to 07:00
HALF_SLEEP_H = 4.0
FALLING_ASLEEP_H = 0.5
LEAST_OUT_SHARE = 0.2  # of a breath


@dataclass(frozen=True)
class Dropout:
    """A stretch in which a channel is NaN, stuck at one value, or swamped by movement."""

    channel: Channel
    start_s: float
    end_s: float
    kind: Literal["missing", "flat", "motion"] = "missing"


@dataclass(frozen=True, kw_only=True)
class Scenario(Checked):
    """By default, ten clean minutes of a healthy adult at rest."""

    duration_s: Annotated[float, "Length; may be infinite", Range(0, math.inf)] = 600.0
    seed: Annotated[int, "The same seed gives the same subject", Range(0, 2**32 - 1)] = 0
    start: Annotated[float, "Unix time of the first sample"] = NEW_YEAR_NOON
    timezone: Annotated[str, "The zone whose clock the subject sleeps by"] = "UTC"
    day_night: Annotated[bool, "Sleep slows heart and breath, and tightens their coupling"] = False

    breath_rate: Annotated[float, "Breaths a minute", Range(3, 80)] = 13.0
    breath_variation: Annotated[float, "Relative SD of a breath's length", Range(0, 0.5)] = 0.14
    ins_share: Annotated[float, "Of a breath, for inflow", Range(0.05, 0.7)] = 0.40
    hold_share: Annotated[float, "Of a breath, held after inflow", Range(0, 0.7)] = 0.0
    pause_share: Annotated[float, "Of a breath, at rest after outflow", Range(0, 0.7)] = 0.12
    periodic_breathing: Annotated[
        Literal["off", "night", "always"], "When bursts of breaths alternate with apnoeas"
    ] = "off"
    apnoeas: Annotated[tuple[Span, ...], "No breath begins between each start and end"] = ()

    heart_rate: Annotated[float, "Beats a minute", Range(25, 240)] = 68.0
    rsa_ins_ms: Annotated[float, "RR shortening at a typical peak inflow", Range(0, 400)] = 110.0
    rsa_exp_ms: Annotated[float, "RR lengthening at an equal outflow", Range(0, 400)] = 85.0
    lf_ms: Annotated[float, "SD of RR's own rhythm near 0.1 Hz", Range(0, 200)] = 18.0
    vlf_ms: Annotated[float, "SD of RR's slow wander", Range(0, 200)] = 20.0
    jitter_ms: Annotated[float, "SD of RR's beat-to-beat noise", Range(0, 200)] = 6.0
    ventricular_share: Annotated[float, "Chance of a wide, premature beat", Range(0, 1)] = 0.0
    atrial_share: Annotated[float, "Chance of a narrow, premature beat", Range(0, 1)] = 0.0
    fibrillation: Annotated[tuple[Span, ...], "Starts and ends of atrial fibrillation"] = ()
    baroreflex_gain: Annotated[float, "In ms/mmHg, if pressure is recorded", Range(0, 25)] = 10.0

    ecg_hz: Rate = 250.0
    resp_hz: Rate = 25.0
    pressure_hz: Rate = None
    resp_kind: Annotated[RespKind, "Flow in L/s; a belt or piezo in L; the rest in no unit"] = (
        "belt"
    )
    piezo_corner_hz: Annotated[float, "Corner of the piezo's high-pass", Range(0.01, 2)] = 0.1
    ecg_noise_mv: Annotated[float, "SD of white noise; the R wave is 1 mV", Range(0, 10)] = 0.01
    wander_mv: Annotated[float, "Amplitude of the ECG's baseline wander", Range(0, 10)] = 0.05
    mains_mv: Annotated[float, "Amplitude of mains hum", Range(0, 100)] = 0.0
    mains_hz: Annotated[float, "Its frequency", Range(1, 1000)] = 50.0
    resp_noise: Annotated[float, "SD of white noise, in the sensor's unit", Range(0, 10)] = 0.002
    dropouts: tuple[Dropout, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ins_share + self.hold_share + self.pause_share > 1 - LEAST_OUT_SHARE:
            raise InputError(
                "ins_share, hold_share and pause_share leave no time for outflow: "
                f"they may add up to {1 - LEAST_OUT_SHARE:g}"
            )

    @property
    def rates(self) -> dict[Channel, float]:
        """The recorded channels and their sampling rates."""
        rates: dict[Channel, float | None]
        rates = {"ecg": self.ecg_hz, "resp": self.resp_hz, "pressure": self.pressure_hz}
        return {channel: float(fs) for channel, fs in rates.items() if fs is not None}

    @cached_property
    def _start_h(self) -> float:
        clock = datetime.fromtimestamp(self.start, ZoneInfo(self.timezone))
        return clock.hour + clock.minute / 60 + clock.second / 3600

    def night(self, t: float) -> float:
        """0 by day and 1 by night, with a ramp between."""
        from_mid_sleep_h = abs((self._start_h + t / 3600 - MID_SLEEP_H + 12) % 24 - 12)
        return min(1.0, max(0.0, 0.5 + (HALF_SLEEP_H - from_mid_sleep_h) / FALLING_ASLEEP_H))

    def by_hour(self, t: float, day: float, night: float) -> float:
        """A factor that moves between its day and night values; 1 without `day_night`."""
        return day + (night - day) * self.night(t) if self.day_night else 1.0

    def random(self, part: str) -> np.random.Generator:
        """One part's own random stream, so that changing a sensor leaves the body alone."""
        return np.random.default_rng([self.seed, *part.encode()])
