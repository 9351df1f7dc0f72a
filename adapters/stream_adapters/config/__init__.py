"""Everything that `run` can be told, as a tree of frozen dataclasses. Light to import.

The tree is the shape of the TOML file. `loading` checks a file against it, and `template` writes
the commented file from it, so a key is declared once: here, or beside the part that it tunes.
"""

from dataclasses import dataclass, field
from typing import Annotated

from stream_adapters.host.zones import local_zone
from stream_adapters.lsl.settings import LslInput, LslOutput
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.settings import MqttInput, MqttOutput, check_topic_level
from stream_adapters.mqtt.shards import Shard
from stream_adapters.nats.settings import ClusterSettings
from stream_engine.errors import InputError
from stream_engine.service.limits import Limits
from stream_engine.service.rules import Rule
from stream_engine.settings import Checked, Range, Settings


@dataclass(frozen=True, kw_only=True)
class Config(Checked):
    """The service."""

    out: Annotated[str | None, "Folder for results, with a folder for each subject in it"] = None
    record: Annotated[bool, "Whether to keep the raw signals there too, as EDF+"] = False
    headless: Annotated[bool, "Whether to log instead of showing the dashboard"] = False
    jsonl: Annotated[bool, "Whether to write results to standard output as JSON Lines"] = False
    service_id: Annotated[str | None, "Name in topics; else made from the host's name"] = None
    shard: Annotated[str | None, "'K/N': take the Kth of N shares of the subjects"] = None
    workers: Annotated[int, "Processes that share the subjects, each on a core", Range(1, 256)] = 1
    broker: BrokerSettings | None = None
    cluster: ClusterSettings | None = None
    mqtt_in: MqttInput | None = None
    mqtt_out: MqttOutput = field(default_factory=MqttOutput)
    lsl_in: tuple[LslInput, ...] = ()
    lsl_out: LslOutput | None = None
    analysis: Settings = field(default_factory=lambda: Settings(timezone=local_zone()))
    rules: tuple[Rule, ...] = ()
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_topic_level("service_id", self.service_id)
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
