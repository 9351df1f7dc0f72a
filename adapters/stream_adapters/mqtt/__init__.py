"""MQTT, both ways: signals come in through `source`, and results go out through `sink`."""
