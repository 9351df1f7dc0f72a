"""Lab Streaming Layer, both ways: signals in through `source`, and results out through `sink`."""
