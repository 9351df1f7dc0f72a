"""Results on the broker: in order, at least once, whatever becomes of the connection."""

from stream_adapters.sinks.mqtt.outbox import Archive
from stream_adapters.sinks.mqtt.sink import MqttSink

__all__ = ["Archive", "MqttSink"]
