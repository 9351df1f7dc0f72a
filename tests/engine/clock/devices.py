"""Simulated devices with known true times, and a harness that runs their packets through a clock.

By default a sample's value is its own true time, so the error of the clock's output can be read
straight off it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stream_engine.clock import ClockNotice, Packet, StreamClock
from stream_engine.events import Chunk

T0 = 1_767_225_600.0


@dataclass(frozen=True)
class Device:
    channel: str
    declared_hz: float
    true_hz: float
    sizes: tuple
    jitter_s: float = 0.0
    loss: float = 0.0
    outages_per_hour: float = 0.0

    def packets(self, duration_s, seed=0, signal=None):
        """Packets stamped on arrival, and the true (start, end) of each one that was lost."""
        rng = np.random.default_rng(seed)
        total = int(duration_s * self.true_hz) if signal is None else len(signal)
        edges = np.cumsum(rng.choice(self.sizes, total // min(self.sizes)))
        packets, lost, away_until, arrival = [], [], 0.0, 0.0
        for a, b in pairwise([0, *edges[edges <= total].tolist()]):
            t = np.arange(a, b) / self.true_hz
            if rng.random() < self.outages_per_hour * (b - a) / self.true_hz / 3600:
                away_until = t[0] + rng.uniform(2, 60)
            if t[0] < away_until or rng.random() < self.loss:
                lost.append((t[0], b / self.true_hz))
                continue
            arrival = max(t[-1] + rng.uniform(0, self.jitter_s), arrival + 1e-4)
            samples = t if signal is None else signal[a:b]
            packets.append(Packet(T0 + arrival, self.declared_hz, samples, True, arrival))
        return packets, lost


POLAR = Device("ecg", 130, 130 * 0.988, (72, 73), 0.05, loss=0.002, outages_per_hour=1)
BELT = Device("resp", 25, 25 * (1 + 20e-6), (12,), 0.05, loss=0.002, outages_per_hour=1)


def exact_packets(duration_s, fs=250.0, packet_s=0.5, *, speed=1.0):
    size = round(fs * packet_s)
    t = np.arange(round(duration_s * fs)) / fs
    return [
        Packet(T0 + t[k], fs, t[k : k + size], arrival=(t[k] + packet_s) / speed)
        for k in range(0, len(t), size)
    ]


class Run:
    """What a clock gave out. Time is checked never to go back."""

    def __init__(self, outputs):
        self.chunks = [each for each in outputs if isinstance(each, Chunk)]
        self.notices = [each for each in outputs if isinstance(each, ClockNotice)]
        self.codes = [notice.code for notice in self.notices]
        self.gaps = []
        for before, after in pairwise(self.chunks):
            assert after.t > before.t_end - 0.5 / after.fs
            if after.t > before.t_end + 0.5 / after.fs:
                self.gaps.append((before.t_end - T0, after.t - T0))

    @property
    def t(self):
        return np.concatenate([c.t - T0 + np.arange(len(c.samples)) / c.fs for c in self.chunks])

    @property
    def samples(self):
        return np.concatenate([chunk.samples for chunk in self.chunks])

    @property
    def error_s(self):
        return self.t - self.samples

    def unmarked(self, lost):
        """The lost packets, between the first and last sample, whose middle is in no gap."""
        first, last = self.chunks[0].t - T0, self.chunks[-1].t_end - T0
        middles = [(start + end) / 2 for start, end in lost if first < start and end < last]
        return [m for m in middles if not any(start <= m <= end for start, end in self.gaps)]

    def invented(self, lost):
        """The gaps in which no packet was lost."""
        middles = np.array([(start + end) / 2 for start, end in lost])
        return [gap for gap in self.gaps if not ((gap[0] <= middles) & (middles <= gap[1])).any()]


def run_clock(packets, channel="ecg", **options):
    clock, outputs = StreamClock(channel, **options), []
    for packet in packets:
        outputs += clock.tick(packet.arrival - 1e-6)
        outputs += clock.push(packet)
    return Run(outputs + clock.finish())
