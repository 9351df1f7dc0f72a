"""The settings of the LSL input and output. Light to import."""

from dataclasses import dataclass, field
from typing import Annotated, TypeAlias

from stream_adapters.host.text import check_subject
from stream_engine.clock.settings import ClockSettings
from stream_engine.errors import InputError
from stream_engine.events import INPUTS, Channel
from stream_engine.settings import Checked

ANY_MARKERS, NO_MARKERS = "*", "none"

Selector: TypeAlias = Annotated[str | None, "Stream, as NAME or NAME:CHANNEL (label or index)"]


@dataclass(frozen=True, kw_only=True)
class LslInput(Checked):
    """One subject's signals from LSL."""

    subject: Annotated[str, "The subject's name in topics and folders"]
    ecg: Selector = None
    resp: Selector = None
    pressure: Selector = None
    rr: Annotated[str | None, "Stream of beat-to-beat intervals, in place of an ECG"] = None
    markers: Annotated[
        str | None, "Stream of marks, or 'none'. A lone subject takes the only one of type Markers"
    ] = None
    clock: ClockSettings = field(default_factory=ClockSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_subject(self.subject)
        if not self.selectors:
            raise InputError(f"name an LSL stream for the ecg or resp of subject {self.subject}")
        if self.ecg and self.rr:
            raise InputError(f"give subject {self.subject} an ECG or intervals, not both")

    @property
    def selectors(self) -> dict[Channel, str]:
        return {channel: name for channel in INPUTS if (name := getattr(self, channel))}


@dataclass(frozen=True, kw_only=True)
class LslOutput(Checked):
    """Results as LSL streams, NAME-SUBJECT-rolling and NAME-SUBJECT-markers."""

    name: Annotated[str, "First part of the streams' names"] = "cardioresp"
    markers: Annotated[bool, "Whether to send beats and breath phases too"] = True
