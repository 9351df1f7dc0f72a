"""One stream's whole clock, for a recording of it: packets in, chunks in order out."""

from stream_engine.arrays import Floats
from stream_engine.clock.packet import Output, Packet, Stamped
from stream_engine.clock.past import Past
from stream_engine.clock.placement import Placement
from stream_engine.clock.strands import Strands
from stream_engine.events import Channel, Chunk


class StreamClock:
    """Gaps are jumps in the chunks' time. `fs` is the declared rate for `push_stamped`, or 0.

    There is no place here for a backlog, so every step back is taken for one of the clock.
    """

    def __init__(self, channel: Channel, fs: float = 0.0, *, reorder_s: float = 2.0) -> None:
        self._strands = Strands(channel, fs, reorder_s=reorder_s, witness=_note_arrival)
        self._placement: Placement | None = None

    def push(self, packet: Packet) -> list[Output]:
        """Take one packet, which the clock may keep and alter."""
        return self._place(self._strands.push(packet))

    def push_stamped(self, stamps: Floats, samples: Floats, arrival: float = 0.0) -> list[Output]:
        """Take any number of samples that have a stamp each."""
        return self._place(self._strands.push_stamped(stamps, samples, arrival))

    def tick(self, now: float) -> list[Output]:
        """Release what has waited long enough. `now` is on the clock of the arrivals."""
        return self._place(self._strands.tick(now))

    def finish(self) -> list[Output]:
        """Release everything that is held."""
        outputs = self._place(self._strands.finish())
        return outputs + (self._on_stamps(self._placement.flush()) if self._placement else [])

    def _place(self, outputs: list[Output]) -> list[Output]:
        placed: list[Output] = []
        for output in outputs:
            if not isinstance(output, Stamped):
                placed.append(output)
                continue
            self._placement = self._placement or Placement(Past(), output.t)
            placed += self._on_stamps(self._placement.place(output))
        return placed

    def _on_stamps(self, outputs: list[Output]) -> list[Output]:
        assert self._placement is not None
        start = self._placement.start
        return [
            Chunk(x.channel, start + x.t, x.fs, x.samples) if isinstance(x, Chunk) else x
            for x in outputs
        ]


def _note_arrival(packet: Packet) -> None:
    packet.arrived = packet.arrival
