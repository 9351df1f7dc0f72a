"""Publishing to the server's MQTT subscribers over its own protocol, at QoS 1 and retained.

A plain NATS message reaches them at QoS 0 and is never retained, and a server does not tell its
clients where its MQTT port is. So a message is put where the server puts one from an MQTT client,
as described in nats-server's README-MQTT.md: in its queue for QoS 1, on the plain subject for
QoS 0 and, if it is retained, in the stream of those.
"""

import asyncio
from typing import Any

from stream_adapters.nats.link import Link, RefusalError, UnavailableError

QUEUE, QUEUED = "$MQTT_msgs", "$MQTT.msgs"
RETAINED = "$MQTT.rmsgs"
QOS = "Nmqtt-Pub"  # the header that holds it
RETAINED_AT_QOS_1 = "3"  # MQTT's flags
STREAMS: dict[str, dict[str, Any]] = {
    QUEUE: {"subjects": [f"{QUEUED}.>"], "retention": "interest"},
    "$MQTT_rmsgs": {"subjects": [f"{RETAINED}.>"], "max_msgs_per_subject": 1},
}
"""The server makes these only when its first MQTT client comes, and accepts them if they exist."""


def nats_subject(topic: str) -> str:
    return ".".join(level.replace(".", "//") for level in topic.split("/"))


def mqtt_level(token: str) -> str:
    return token.replace("//", ".")


async def publish(link: Link, topic: str, payload: str, retain: bool) -> None:
    """Return once the cluster has stored the message."""
    subject, data, headers = nats_subject(topic), payload.encode(), {QOS: "1"}
    steps = [
        link.request(f"{QUEUED}.{subject}", data, headers),
        link.publish(subject, data, headers),
    ]
    if retain:
        kept = {"Nmqtt-RTopic": topic, "Nmqtt-RFlags": RETAINED_AT_QOS_1}
        steps.append(link.request(f"{RETAINED}.{subject}", data, kept))
    for outcome in await asyncio.gather(*steps, return_exceptions=True):
        if isinstance(outcome, RefusalError):
            raise UnavailableError(str(outcome))
        if isinstance(outcome, BaseException):
            raise outcome
