"""What tunes the engine. Each analysis defaults to the values of its own paper.

A field's `Annotated` type carries its description and its `Range`, from which the checks, the
commented configuration and the reference are all made.
"""

from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal, TypeAlias, get_args, get_origin
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from stream_engine.errors import InputError

__all__ = [
    "BaroreflexSettings",
    "ConditionSettings",
    "GrangerSettings",
    "HourlySettings",
    "RespSettings",
    "RollingSettings",
    "Settings",
]

RespKind: TypeAlias = Literal["flow", "belt", "piezo", "thermistor", "nasal-pressure", "ecg"]
Band: TypeAlias = tuple[float, float]

MAX_ORDER = 24
ROWS_PER_LAG = 6  # three rows for each coefficient of a two-channel equation


@dataclass(frozen=True)
class Range:
    """The inclusive limits of a number, or of both edges of a band."""

    low: float
    high: float


BAND_HZ = Range(0.0, 2.0)
Beats: TypeAlias = Annotated[int, "Beats in each block", Range(64, 4096)]
Order: TypeAlias = Annotated[
    int | Literal["aic"], "Model order, or 'aic' to choose it for each fit", Range(1, MAX_ORDER)
]
MaxOrder: TypeAlias = Annotated[int, "Highest order that AIC may choose", Range(1, MAX_ORDER)]


@dataclass(frozen=True, kw_only=True)
class Checked:
    """A base for settings: refuses a value outside its field's `Range` or `Literal`."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            if get_origin(entry.type) is Annotated:
                _check(entry.name, getattr(self, entry.name), *get_args(entry.type))


def _check(name: str, value: object, kind: object, *notes: object) -> None:
    options = (kind,) if get_origin(kind) is Literal else get_args(kind)
    words = [word for o in options if get_origin(o) is Literal for word in get_args(o)]
    if value in words or (value is None and type(None) in options):
        return
    if get_origin(kind) is Literal:
        raise InputError(f"{name} must be one of {', '.join(map(str, words))}, not {value!r}")
    limits = next((note for note in notes if isinstance(note, Range)), None)
    if limits is None:
        return
    whole = kind is int or int in options
    numbers: list[Any] = list(value) if isinstance(value, tuple | list) else [value]
    for number in numbers:
        if not isinstance(number, int if whole else int | float) or not (
            limits.low <= number <= limits.high
        ):
            wanted = "a whole number" if whole else "a number"
            raise InputError(
                f"{name} must be {wanted} from {limits.low:g} to {limits.high:g}, not {value!r}"
            )
    if kind == Band and (len(numbers) != 2 or numbers[0] >= numbers[1]):
        raise InputError(f"{name} must be a lower and a higher frequency, not {value!r}")


def _check_block(beats: int, order: int | str, max_order: int) -> None:
    highest = order if isinstance(order, int) else max_order
    if beats < ROWS_PER_LAG * highest:
        raise InputError(f"beats must be at least {ROWS_PER_LAG * highest} for order {highest}")


@dataclass(frozen=True, kw_only=True)
class RespSettings(Checked):
    """The respiration sensor."""

    kind: Annotated[RespKind, "What it measures; 'ecg' derives breathing from the ECG"] = "belt"
    invert: Annotated[bool, "Whether inspiration goes down in the raw signal"] = False
    piezo_corner_hz: Annotated[float, "Corner of the piezo's high-pass", Range(0.001, 5)] = 0.1


class _Default(int):
    """A number that the user did not choose."""


PAPER_ORDER, LOWEST_ORDER = _Default(4), _Default(2)


@dataclass(frozen=True, kw_only=True)
class RollingSettings(Checked):
    """Gapped coherence on sliding windows (Fonseca)."""

    window_s: Annotated[float, "Length of the window", Range(30, 3600)] = 300.0
    hop_s: Annotated[float, "Time between windows", Range(0.25, 3600)] = 5.0
    warmup_s: Annotated[float, "Signal needed for the first result", Range(30, 3600)] = 120.0
    order: Order = PAPER_ORDER
    min_order: Annotated[
        int,
        "Lowest order that fast breathing steps down to; if `order` is set, that",
        Range(1, MAX_ORDER),
    ] = LOWEST_ORDER
    max_order: MaxOrder = 8
    estimator: Annotated[
        Literal["strict", "crossing"], "'crossing' lets lags cross phases, and may reverse them"
    ] = "strict"
    lf_hz: Annotated[Band, "The LF band", BAND_HZ] = (0.05, 0.15)
    hf_hz: Annotated[Band, "The HF band", BAND_HZ] = (0.15, 0.5)
    highpass_hz: Annotated[float, "High-pass over each window", Range(0.005, 0.5)] = 0.05
    min_rows: Annotated[int, "Fewest rows that give a value", Range(20, 10_000)] = 60
    refresh_s: Annotated[
        float, "Time between tests, asymmetries and resolved fits", Range(0.25, 3600)
    ] = 60.0

    def __post_init__(self) -> None:
        super().__post_init__()
        chosen = isinstance(self.order, int) and not isinstance(self.order, _Default)
        if chosen and isinstance(self.min_order, _Default):
            object.__setattr__(self, "min_order", self.order)
        for name in ("window_s", "hop_s", "warmup_s"):
            if getattr(self, name) % 0.25:
                raise InputError(f"{name} must be a multiple of 0.25 s, the step of the series")


@dataclass(frozen=True, kw_only=True)
class HourlySettings(Checked):
    """Nuttall-Strand epochs and their hourly averages (Niccolai)."""

    beats: Beats = 256
    order: Annotated[int, "Model order", Range(1, MAX_ORDER)] = 12
    vlf_hz: Annotated[Band, "The VLF band", BAND_HZ] = (0.003, 0.03)
    lf_hz: Annotated[Band, "The LF band", BAND_HZ] = (0.03, 0.15)
    hf_hz: Annotated[Band, "The HF band", BAND_HZ] = (0.15, 0.4)
    night_start: Annotated[int, "Clock hour at which night begins", Range(0, 23)] = 23
    night_end: Annotated[int, "Clock hour at which day begins", Range(0, 23)] = 7

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_block(self.beats, self.order, self.order)
        if self.night_start == self.night_end:
            raise InputError("night_start and night_end must be different hours")


@dataclass(frozen=True, kw_only=True)
class GrangerSettings(Checked):
    """Spectral Granger causality (Pernice)."""

    beats: Beats = 255
    order: Order = "aic"
    max_order: MaxOrder = 12
    lf_hz: Annotated[Band, "The LF band", BAND_HZ] = (0.04, 0.12)
    hf_half_width_hz: Annotated[
        float, "HF is the breathing rate plus and minus this", Range(0.005, 0.5)
    ] = 0.04

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_block(self.beats, self.order, self.max_order)


@dataclass(frozen=True, kw_only=True)
class BaroreflexSettings(Checked):
    """Causal baroreflex gain (Faes)."""

    beats: Beats = 300
    order: Order = "aic"
    max_order: MaxOrder = 14
    band_hz: Annotated[Band, "Where the highest coherence is sought", BAND_HZ] = (0.03, 0.15)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_block(self.beats, self.order, self.max_order)


@dataclass(frozen=True, kw_only=True)
class ConditionSettings(Checked):
    """Which marks are conditions. Case does not matter, and '*' stands for any text."""

    labels: Annotated[
        tuple[str, ...], "The conditions; empty takes all. Any other mark only ends the one before"
    ] = ()
    ignore: Annotated[tuple[str, ...], "Marks that neither begin nor end a condition"] = ()


@dataclass(frozen=True, kw_only=True)
class Settings(Checked):
    """Everything that decides a monitor's results."""

    surrogates: Annotated[int, "Surrogates in each test; 0 turns tests off", Range(0, 2000)] = 100
    seed: Annotated[int, "Seed of the surrogates", Range(0, 2**32 - 1)] = 0
    timezone: Annotated[str, "Zone of clock hours and of `time`, such as Europe/Rome"] = "UTC"
    max_lead_s: Annotated[
        float, "How far one channel may run ahead before the other is given up", Range(10, 864_000)
    ] = 7200.0
    resp: RespSettings = field(default_factory=RespSettings)
    rolling: RollingSettings = field(default_factory=RollingSettings)
    hourly: HourlySettings = field(default_factory=HourlySettings)
    granger: GrangerSettings = field(default_factory=GrangerSettings)
    baroreflex: BaroreflexSettings = field(default_factory=BaroreflexSettings)
    conditions: ConditionSettings = field(default_factory=ConditionSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.surrogates < 19:
            raise InputError("surrogates must be 0, or at least 19 to test at the 95% level")
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(
                f"timezone {self.timezone!r} is unknown: use a name such as UTC or Europe/Rome"
            ) from None
