"""A NATS JetStream cluster: its streams, a partition's packets and log, and its MQTT side."""
