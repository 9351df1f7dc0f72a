"""A simulated subject whose every beat and breath is known.

`lungs` draws breaths, `heart` draws beats that follow them, and `sensors` turns both into samples.
Time is made in blocks of a fixed length and only then cut into chunks, so memory is bounded and
the signal does not depend on the length of a chunk, nor on the duration.
"""

from stream_adapters.simulator.scenario import Dropout, Scenario
from stream_adapters.simulator.source import SimulatorSource
from stream_adapters.simulator.subject import Truth, signal, simulate, truth

__all__ = ["Dropout", "Scenario", "SimulatorSource", "Truth", "signal", "simulate", "truth"]
