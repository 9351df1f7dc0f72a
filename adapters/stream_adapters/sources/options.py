"""The settings of the live inputs and of the LSL output. Light to import."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, TypeAlias

from stream_adapters.text import check_subject
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS, Channel
from stream_engine.settings import Checked, Range

Delay: TypeAlias = Annotated[
    float, "Seconds by which this signal's stamps are late", Range(-60, 60)
]
Selector: TypeAlias = Annotated[str | None, "Stream, as NAME or NAME:CHANNEL (label or index)"]


@dataclass(frozen=True, kw_only=True)
class ClockSettings(Checked):
    """What the stamps cannot tell."""

    ecg_delay_s: Delay = 0.0
    resp_delay_s: Delay = 0.0
    pressure_delay_s: Delay = 0.0
    reorder_s: Annotated[float, "Longest wait for a packet that is late", Range(0, 60)] = 2.0

    def delay_s(self, channel: Channel) -> float:
        return float(getattr(self, f"{channel}_delay_s"))


@dataclass(frozen=True, kw_only=True)
class PayloadSettings(Checked):
    """A sender with a topic and JSON of its own. Fields are dotted paths, such as data.0.ecg."""

    topic: Annotated[str, "Its topic; '+' is any one level, and '{subject}' names the subject"]
    channel: Annotated[Channel, "The signal that it carries"] = "ecg"
    preset: Annotated[
        Literal["cardioresp", "polar-sensor-logger"], "Gives the fields that are left out"
    ] = "cardioresp"
    subject: Annotated[str | None, "The subject, if the topic and payload name none"] = None
    subject_field: Annotated[str | None, "Field that names the subject"] = None
    samples_field: Annotated[str | None, "Field with a list of samples, or one sample"] = None
    rate_field: Annotated[str | None, "Field with the sampling rate in Hz"] = None
    rate_hz: Annotated[float | None, "The rate, if no field has it", Range(0, 10_000)] = None
    time_field: Annotated[str | None, "Field with the time; '' to stamp on arrival"] = None
    time_unit: Annotated[Literal["s", "ms", "us", "ns"] | None, "Unit of that time"] = None
    epoch: Annotated[
        Literal["unix", "2000", "boot"] | None, "Its zero; 'boot' if that is arbitrary"
    ] = None
    stamped: Annotated[Literal["first", "last"] | None, "The sample that the time is of"] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = self.topic.split("/")
        plain = [level for level in levels if level not in ("+", "{subject}")]
        if not self.topic.isprintable() or not self.topic or set("".join(plain)) & set("+#{}"):
            raise InputError(
                f"topic {self.topic!r} cannot be used: '+' and '{{subject}}' must each be a whole "
                "level, and '#' is not allowed"
            )
        if self.subject is not None:
            check_subject(self.subject)
        elif not ("{subject}" in levels or self.subject_field or self.preset != "cardioresp"):
            raise InputError(
                f"nothing names the subject of topic {self.topic!r}: put '{{subject}}' in the "
                "topic, or set subject or subject_field"
            )


@dataclass(frozen=True, kw_only=True)
class MqttInput(Checked):
    """Signals from the broker."""

    subjects: Annotated[tuple[str, ...], "The subjects to take; empty takes all"] = ()
    payloads: tuple[PayloadSettings, ...] = ()
    clock: ClockSettings = field(default_factory=ClockSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        for subject in self.subjects:
            check_subject(subject)


@dataclass(frozen=True, kw_only=True)
class LslInput(Checked):
    """One subject's signals from LSL."""

    subject: Annotated[str, "The subject's name in topics and folders"]
    ecg: Selector = None
    resp: Selector = None
    pressure: Selector = None
    clock: ClockSettings = field(default_factory=ClockSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_subject(self.subject)
        if not self.selectors:
            raise InputError(f"name an LSL stream for the ecg or resp of subject {self.subject}")

    @property
    def selectors(self) -> dict[Channel, str]:
        return {channel: name for channel in CHANNELS if (name := getattr(self, channel))}


@dataclass(frozen=True, kw_only=True)
class LslOutput(Checked):
    """Results as LSL streams, NAME-SUBJECT-rolling and NAME-SUBJECT-markers."""

    name: Annotated[str, "First part of the streams' names"] = "cardioresp"
    markers: Annotated[bool, "Whether to send beats and breath phases too"] = True
