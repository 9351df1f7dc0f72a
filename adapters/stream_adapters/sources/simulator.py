"""The simulator under the name that release 0.1.0 documented."""

from stream_adapters.simulator import (
    Dropout,
    Scenario,
    SimulatorSource,
    Truth,
    signal,
    simulate,
    truth,
)

__all__ = ["Dropout", "Scenario", "SimulatorSource", "Truth", "signal", "simulate", "truth"]
