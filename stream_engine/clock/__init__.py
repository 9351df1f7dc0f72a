"""The one clock model for LSL, MQTT and XDF: device packets in, evenly timed chunks out.

First each stream is timed, as its stamps say:

    bursts     stamps on every sample -> packets
    strands    drops repeats, and tells apart the places at which a stream runs
    pacer      restores order within one, and waits until a delay can be told from a loss
    exact      stamps that agree with the declared rate are kept, and so are the samples
    fitted     otherwise time is fitted to the sample count (line), onto an even grid (resample)
    timeline   a strand's output, in which every break is a gap

Then a subject's streams are placed together:

    belief     which stamps can be true: live signal, a backlog or a repeat
    placement  the others, which are wild or a step of the clock
    lane       what the receiver's clock and the other channels say about a step
    past       the signal so far, by its coverage and in a spool

`stream` does both for one stream of a file. Nothing here reads a clock or waits: times of arrival
are passed in.
"""

from stream_engine.clock.packet import SKIPPED, ClockNotice, Output, Packet, Stamped, rate_problem
from stream_engine.clock.strands import MAX_STAMP_S
from stream_engine.clock.stream import StreamClock

__all__ = [
    "MAX_STAMP_S",
    "SKIPPED",
    "ClockNotice",
    "Output",
    "Packet",
    "Stamped",
    "StreamClock",
    "rate_problem",
]
