"""What the analyses share: verdicts, the screening of beats and breaths, and rounding."""

import math
from typing import Any, NamedTuple

import numpy as np

from stream_engine.arrays import Codes, Floats
from stream_engine.events import Verdict
from stream_engine.jit import kernel, subkernel
from stream_engine.series import Series
from stream_engine.settings import RespKind
from stream_engine.signals.stage import APNOEA, ECTOPIC, EXP, INS, IRREGULAR, NORMAL

IRREGULAR_SHARE = 0.2  # of beats; with more, sinus rhythm does not describe the stretch
TIMING_NOISE_MS = 1.0  # beat times are about this accurate, so a smaller SDNN is only noise
LOW_SDNN_MS = 3.0
FEWEST_BREATHS = 3
SIGNIFICANT_DIGITS = 7
LARGEST_SCALE = 1e300  # ten times more, a few times over, would be infinite
PHASES_BLUR_S = 0.25  # a doubt in the channels' alignment as large as a sample of the series
COUPLING_BLUR_S = 2.0  # twice the reach of the rolling model, whose coherence then falls


class Doubts:
    """Collects reason codes, and gives the status that the gravest of them calls for."""

    __slots__ = ("reasons", "status")

    def __init__(self, inherited: "Doubts | None" = None) -> None:
        self.status: Verdict = inherited.status if inherited else "ok"
        self.reasons: str = inherited.reasons if inherited else ""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Doubts) and (self.status, self.reasons) == (
            other.status,
            other.reasons,
        )

    @property
    def withheld(self) -> bool:
        return self.status == "withheld"

    def add(self, reason: str, *, caution: bool = False, withhold: bool = False) -> None:
        """Record the reason if either condition holds. Once withheld, only causes are listed."""
        if not (caution or withhold):
            return
        if withhold and not self.withheld:
            self.status, self.reasons = "withheld", reason
        elif (withhold or not self.withheld) and reason not in self.reasons:
            self.status = "withheld" if withhold else "caution"
            self.reasons = f"{self.reasons};{reason}" if self.reasons else reason

    def joined(self, other: "Doubts") -> "Doubts":
        both = Doubts(self)
        for reason in other.reasons.split(";") if other.reasons else ():
            both.add(reason, caution=True, withhold=other.withheld)
        return both

    def grade(self, reason: str, share: float, limits: tuple[float, float]) -> None:
        """Caution if the share passes the first limit, and withhold if it passes the second."""
        self.add(reason, caution=share > limits[0], withhold=share > limits[1])

    def screen_rhythm(self, irregular_share: float, sdnn_ms: float) -> None:
        self.add("irregular_rhythm", withhold=irregular_share >= IRREGULAR_SHARE)
        self.add(
            "low_variability", caution=sdnn_ms < LOW_SDNN_MS, withhold=sdnn_ms < TIMING_NOISE_MS
        )

    def screen_breathing(self, breaths: "Breaths", heart_rate: float) -> None:
        self.add("no_respiration", withhold=breaths.number < FEWEST_BREATHS)
        # The heart samples the breath once a beat, and what is faster than half that is aliased.
        self.add("breathing_too_fast", withhold=2 * breaths.rate > heart_rate)

    def screen_timing(self, kind: RespKind, uncertainty_s: float) -> "Doubts":
        """Judge the sensor and the alignment, and return the further doubts of anything that
        depends on when, within a breath, the heart answers: phases, asymmetry and direction."""
        derived, blurred = kind == "ecg", uncertainty_s > PHASES_BLUR_S
        self.add("derived_respiration", caution=derived)
        self.add("alignment_unknown", caution=blurred, withhold=uncertainty_s > COUPLING_BLUR_S)
        timing = Doubts()
        timing.add("sensor_lag", caution=kind == "thermistor")
        timing.add("derived_respiration", withhold=derived)
        timing.add("alignment_unknown", withhold=blurred)
        return timing


class Breaths(NamedTuple):
    """The whole breaths of a stretch; the means are NaN if there are too few."""

    number: int
    rate: float
    ti_s: float
    te_s: float


def breaths_of(series: Series, after: float, until: float, kind: RespKind) -> Breaths:
    if kind == "ecg":
        return derived_breaths(series, after, until)
    return Breaths(*count_breaths(*series.phases_known(after, until)))


def derived_breaths(series: Series, after: float, until: float) -> Breaths:
    """Derived breathing has a rate, where the ECG shows one, but no phases."""
    rate = series.derived_rate(after, until)
    number = 0 if math.isnan(rate) else max(FEWEST_BREATHS, round(rate * (until - after) / 60))
    return Breaths(number, rate, math.nan, math.nan)


@kernel
def count_breaths(t: Floats, phase: Codes) -> tuple[int, float, float, float]:
    """The fields of `Breaths`, from phase changes."""
    number, inspiring, expiring = 0, 0.0, 0.0
    for i in range(len(t) - 2):
        if phase[i] == INS and phase[i + 1] == EXP and phase[i + 2] in (INS, APNOEA):
            number += 1
            inspiring += t[i + 1] - t[i]
            expiring += t[i + 2] - t[i + 1]
    if number < FEWEST_BREATHS:
        return number, np.nan, np.nan, np.nan
    return number, 60 * number / (inspiring + expiring), inspiring / number, expiring / number


@kernel
def count_beats(rr_ms: Floats, label: Codes) -> tuple[float, float, float, float]:
    """Heart rate, seconds covered by intervals, and the shares of bad and of irregular beats."""
    bad = irregular = intervals = 0
    covered_ms = true_ms = 0.0
    for i in range(len(label)):
        irregular += label[i] == IRREGULAR
        bad += label[i] != NORMAL and label[i] != IRREGULAR
        if np.isfinite(rr_ms[i]):
            covered_ms += rr_ms[i]
            if label[i] in (NORMAL, ECTOPIC, IRREGULAR):
                intervals += 1
                true_ms += rr_ms[i]
    beats = max(len(label), 1)
    return 60_000 * intervals / true_ms, covered_ms / 1000, bad / beats, irregular / beats


@subkernel
def rounded(value: float) -> float:
    scale, size = 10.0**SIGNIFICANT_DIGITS, abs(value)
    while 0 < size * scale < 10.0 ** (SIGNIFICANT_DIGITS - 1) and scale < LARGEST_SCALE:
        scale *= 10
    while scale > 1 and size * scale >= 10.0**SIGNIFICANT_DIGITS:
        scale /= 10
    return float(np.rint(value * scale) / scale)


@kernel
def round_significant(values: Floats) -> Floats:
    shorter = np.empty(len(values))
    for i, value in enumerate(values):
        shorter[i] = rounded(value)
    return shorter


def without_nan(values: Floats) -> list[float | None]:
    numbers: list[Any] = values.tolist()
    if math.isfinite(sum(numbers)):
        return numbers
    return [number if math.isfinite(number) else None for number in numbers]


def reported(values: Floats) -> list[float | None]:
    """Numbers as events carry them: without digits that are only rounding, and None for NaN."""
    return without_nan(round_significant(values.ravel()))


def exceeding(values: list[float | None], levels: list[float | None]) -> list[bool | None]:
    """For each level, whether the value in the same place is above it."""
    return [
        None if value is None or level is None else value > level
        for value, level in zip(values, levels, strict=False)
    ]
