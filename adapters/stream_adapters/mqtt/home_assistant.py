"""Home Assistant's MQTT discovery: a device for each subject, with a sensor for each main value."""

import hashlib
import json
import re
from functools import lru_cache
from typing import NamedTuple

from stream_engine import __version__

HOUR_S = 3600
ROLLING_EXPIRY_S = 120  # after this with no result, a sensor is unavailable rather than stale


class Sensor(NamedTuple):
    kind: str
    column: str
    name: str
    unit: str | None = None


SENSORS = (
    Sensor("rolling", "heart_rate", "Heart rate", "bpm"),
    Sensor("rolling", "breath_rate", "Breath rate", "/min"),
    *(
        Sensor("rolling", f"{phase}_coherence_{band}", f"{phase.upper()} {band.upper()} coherence")
        for phase in ("all", "ins", "exp")
        for band in ("lf", "hf")
    ),
    *(Sensor("hourly", f"{b}_peak", f"Hourly {b.upper()} peak") for b in ("vlf", "lf", "hf")),
    Sensor("status", "state", "State"),
)


@lru_cache(maxsize=1024)
def discovery(
    discovery_prefix: str, prefix: str, subject: str, availability_topic: str
) -> list[tuple[str, str]]:
    """The topic and payload of each of a subject's retained discovery messages."""
    # Identifiers allow few characters; the digest keeps 'bed 1' and 'bed.1' apart.
    digest = hashlib.sha256(f"{prefix}/{subject}".encode()).hexdigest()[:8]
    node = f"cardioresp_{re.sub(r'[^A-Za-z0-9_-]', '_', subject)}_{digest}"
    device = {
        "identifiers": [node],
        "name": subject,
        "model": "cardioresp (research software, not a medical device)",
        "sw_version": __version__,
    }
    messages = []
    for sensor in SENSORS:
        config: dict[str, object] = {
            "name": sensor.name,
            "unique_id": f"{node}_{sensor.column}",
            "state_topic": f"{prefix}/{subject}/{sensor.kind}",
            "value_template": f"{{{{ value_json.{sensor.column} }}}}",
            "availability_topic": availability_topic,
            "device": device,
        }
        if sensor.kind != "status":
            config["state_class"] = "measurement"
            config["suggested_display_precision"] = 0 if sensor.unit else 2
            config["expire_after"] = ROLLING_EXPIRY_S if sensor.kind == "rolling" else 2 * HOUR_S
        if sensor.unit:
            config["unit_of_measurement"] = sensor.unit
        topic = f"{discovery_prefix}/sensor/{node}/{sensor.column}/config"
        messages.append((topic, json.dumps(config)))
    return messages
