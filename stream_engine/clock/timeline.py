"""The output of one strand, in which every break is a gap."""

import math
from collections import deque

from stream_engine.arrays import Floats
from stream_engine.clock.packet import ClockNotice, Output, Packet, Stamped
from stream_engine.events import Channel, Level
from stream_engine.signals.stage import CHANNEL_NAMES

STEP_GAP_S = 1.0  # left out after a clock step, so that no interval is measured across it
GAPS_REMEMBERED = 64
EARLY_S = 60.0  # a packet from this long before the first is late, not a step of the clock


class Timeline:
    def __init__(self, channel: Channel, ready: list[Output]) -> None:
        self.channel = channel
        self.name = CHANNEL_NAMES[channel]
        self.end = -math.inf
        """The time up to which samples have been given out."""
        self.packet: Packet | None = None
        """The last packet that went into them."""
        self._floor = -math.inf
        self._gaps: deque[tuple[float, float]] = deque(maxlen=GAPS_REMEMBERED)
        self._ready = ready

    def add(self, t: float, fs: float, samples: Floats) -> None:
        if t < self._floor:
            cut = math.ceil((self._floor - t) * fs - 0.25)
            if cut >= len(samples):
                return
            t, samples = t + cut / fs, samples[cut:]
        if self.end == -math.inf:
            self._gaps.append((t - EARLY_S, t))
        elif t - max(self.end, self._floor) > 1 / fs / 2:
            self._gaps.append((self.end, t))
        self.end = self._floor = t + len(samples) / fs
        assert self.packet is not None
        arrived, lead_s = self.packet.arrived, self.packet.lead_s
        self._ready.append(Stamped(self.channel, t, fs, samples, 0.0, arrived, lead_s))

    def in_gap(self, t: float) -> bool:
        return any(start <= t < end for start, end in self._gaps)

    def mark_break(self, gap_s: float = STEP_GAP_S) -> None:
        self._floor = max(self._floor, self.end + gap_s)

    def allow_overlap(self) -> None:
        """Let the next chunk begin before the last one ended, as its stamps say."""
        self._floor = -math.inf

    def step_back(self, size_s: float) -> None:
        self.tell("clock_step", f"its stamps stepped back {size_s:.3g} s; going on after a gap")
        self.mark_break()

    def tell(self, code: str, message: str, level: Level = "warning") -> None:
        self.note(ClockNotice(code, f"{self.name}: {message}", level, self.channel))

    def note(self, notice: ClockNotice) -> None:
        self._ready.append(notice)
