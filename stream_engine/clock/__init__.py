"""The one clock model for LSL, MQTT and XDF: device packets in, evenly timed chunks out.

    bursts    stamps on every sample -> packets
    stream    drops repeats and strays, and bridges steps of the sender's clock
    pacer     restores order, and waits until a delay can be told from a loss
    exact     stamps that agree with the declared rate are kept, and so are the samples
    fitted    otherwise time is fitted to the sample count (line), onto an even grid (resample)
    timeline  the output: time never goes back, and every break is a gap

Nothing here reads a clock or waits. Arrival times are passed in, and only bound the waiting.
"""

from stream_engine.clock.packet import SKIPPED, ClockNotice, Output, Packet, rate_problem
from stream_engine.clock.stream import MAX_STAMP_S, StreamClock

__all__ = [
    "MAX_STAMP_S",
    "SKIPPED",
    "ClockNotice",
    "Output",
    "Packet",
    "StreamClock",
    "rate_problem",
]
