"""The wiring behind each command: which adapters meet the engine, and for how long."""
