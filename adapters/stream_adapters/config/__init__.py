"""Everything that `run` can be told, as a tree of frozen dataclasses. Light to import.

The tree is the shape of the TOML file. `loading` checks a file against it, and `template` writes
the commented file from it, so a key is declared once: here, or beside the part that it tunes.
"""

import re
from dataclasses import dataclass, field
from typing import Annotated

from stream_adapters.broker import BrokerSettings
from stream_adapters.shards import Shard
from stream_adapters.sources.options import LslInput, LslOutput, MqttInput
from stream_adapters.zones import local_zone
from stream_engine.errors import InputError
from stream_engine.service.limits import Limits
from stream_engine.service.rules import Rule
from stream_engine.settings import Checked, Range, Settings

_TOPIC_LEVEL = re.compile(r"[A-Za-z0-9_.-]{1,64}")


def _check_topic_level(key: str, text: str | None) -> None:
    if text is not None and not _TOPIC_LEVEL.fullmatch(text):
        raise InputError(f"{key} must be up to 64 letters, digits and '_ . -', not {text!r}")


@dataclass(frozen=True, kw_only=True)
class MqttOutput(Checked):
    """What is published on the broker beside the results."""

    spectra: Annotated[bool, "Whether to publish each window's spectra, for `watch`"] = False
    home_assistant: Annotated[bool, "Whether to announce subjects to Home Assistant"] = False
    home_assistant_prefix: Annotated[str, "Its discovery prefix"] = "homeassistant"
    queue_messages: Annotated[
        int, "Unstored results kept in memory while the broker is away", Range(1, 10_000_000)
    ] = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_topic_level("home_assistant_prefix", self.home_assistant_prefix)


@dataclass(frozen=True, kw_only=True)
class Config(Checked):
    """The service."""

    out: Annotated[str | None, "Folder for results, with a folder for each subject in it"] = None
    record: Annotated[bool, "Whether to keep the raw signals there too, as EDF+"] = False
    headless: Annotated[bool, "Whether to log instead of showing the dashboard"] = False
    jsonl: Annotated[bool, "Whether to write results to standard output as JSON Lines"] = False
    service_id: Annotated[str | None, "Name in topics; else made from the host's name"] = None
    shard: Annotated[str | None, "'K/N': take the Kth of N shares of the subjects"] = None
    broker: BrokerSettings | None = None
    mqtt_in: MqttInput | None = None
    mqtt_out: MqttOutput = field(default_factory=MqttOutput)
    lsl_in: tuple[LslInput, ...] = ()
    lsl_out: LslOutput | None = None
    analysis: Settings = field(default_factory=lambda: Settings(timezone=local_zone()))
    rules: tuple[Rule, ...] = ()
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_topic_level("service_id", self.service_id)
        if self.out is not None and not (self.out.strip() and self.out.isprintable()):
            cure = "write a Windows path in single quotes" if self.out.strip() else "name one"
            raise InputError(f"out {self.out!r} is not a folder: {cure}")
        if self.shard is not None:
            Shard.parse(self.shard)
        signals = [(entry.subject, channel) for entry in self.lsl_in for channel in entry.selectors]
        if repeated := next((pair for pair in signals if signals.count(pair) > 1), None):
            raise InputError(
                f"lsl_in gives {repeated[0]} two {repeated[1]} streams: name each subject apart"
            )
        names = [rule.name for rule in self.rules]
        if len(set(names)) < len(names):
            raise InputError("two rules have the same name: their events could not be told apart")
