"""What every process of a cluster must have in common, or its results would change with hosts."""

import json
from dataclasses import asdict

from stream_adapters.config import Config
from stream_adapters.mqtt.settings import MqttInput
from stream_adapters.mqtt.shards import Shard
from stream_adapters.nats.streams import Agreement, Names
from stream_adapters.results.store.layout import flat_settings
from stream_engine.errors import InputError


def agreement_of(config: Config, shard: Shard) -> Agreement:
    clock = asdict((config.mqtt_in or MqttInput()).clock)
    settings = flat_settings(config.analysis) | {f"mqtt_in.clock.{k}": v for k, v in clock.items()}
    return {"partitions": str(shard.count), "settings": json.dumps(settings)}


def check_agreement(ours: Agreement, names: Names, agreed: Agreement) -> None:
    """A setting that only one side knows is of another release, and is passed over."""
    afresh = (
        f"or stop every process and delete the streams {names.packets} and {names.results}, as "
        "docs/cluster.md describes"
    )
    if (count := agreed.get("partitions")) != ours["partitions"]:
        raise InputError(
            f"this cluster divides its subjects into {count} shards, not {ours['partitions']}: "
            f"give --shard K/{count}, {afresh}"
        )
    theirs, mine = json.loads(agreed["settings"]), json.loads(ours["settings"])
    changes = [
        f"{key} is {value} there and {mine[key]} here"
        for key, value in theirs.items()
        if mine.get(key, value) != value
    ]
    if changes:
        raise InputError(
            f"this cluster's results are made with other settings ({'; '.join(changes)}): give "
            f"every process the same, {afresh}"
        )
