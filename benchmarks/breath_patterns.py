"""Breaths with holds and quick inhalations, whose onsets are known. No code of the simulator."""

from typing import NamedTuple

import numpy as np
from scipy import signal

FINE_HZ = 200
HEART_HZ = 1.15
TIMING_SD, DEPTH_SD = 0.05, 0.1

# The share of its volume that a phase has moved, by the share of its time that has passed.
SHAPES = {
    "smooth": lambda u: (1 - np.cos(np.pi * u)) / 2,
    "braked": lambda u: 1 - (1 - u) ** 3 * (1 + 3 * u),
    "passive": lambda u: np.expm1(-4 * u) / np.expm1(-4),
    "steady": lambda u: u,
}

# Seconds of inflow, hold, outflow and pause. A pair is a range, drawn from for each breath.
PATTERNS = {
    "box": (5, 5, 5, 5),
    "4-7-8": (4, 7, 8, 0),
    "hold": (3, 3, 3, 0),
    "short hold": (1.5, 0.7, 2, 0.5),
    "any hold": (2, (0, 9), 3, (0, 2)),
    "speech": ((0.4, 0.8), 0, (3, 6), 0),
}


class Breaths(NamedTuple):
    volume: np.ndarray
    """In tidal volumes, at `FINE_HZ`."""
    t_ins: np.ndarray
    t_exp: np.ndarray

    def recorded(self, kind, fs=25, noise=0.005, ripple=0.0, seed=0):
        """What a sensor would give. The SD of its noise and the heart's ripple are in breaths."""
        t = np.arange(len(self.volume)) / FINE_HZ
        volume = self.volume + ripple / 2 * np.sin(2 * np.pi * HEART_HZ * t)
        piezo = signal.butter(1, 0.1, "highpass", fs=FINE_HZ)
        samples = {
            "belt": volume,
            "flow": np.gradient(volume) * FINE_HZ,
            "piezo": signal.lfilter(*piezo, volume),
        }[kind][:: FINE_HZ // fs]
        return samples + noise * np.random.default_rng(seed).standard_normal(len(samples))

    def errors_s(self, found):
        """For each whole breath but the first, how late the nearest onsets were found."""
        true = np.column_stack([self.t_ins, self.t_exp])[1:-1]
        late = found.breaths[:, None, :2] - true
        return np.take_along_axis(late, np.abs(late).argmin(axis=0)[None], axis=0)[0]


def draw_breaths(pattern, *, inflow="smooth", outflow="smooth", count=16, seed=0):
    random = np.random.default_rng(seed)
    lengths_s = np.column_stack([random.uniform(np.min(s), np.max(s), count) for s in pattern])
    lengths_s *= np.exp(TIMING_SD * random.standard_normal(lengths_s.shape))
    edges = 0.5 + np.r_[0, lengths_s.cumsum()]
    t = np.arange(edges[-1] * FINE_HZ) / FINE_HZ
    breath, part = np.divmod(np.interp(t, edges, np.arange(len(edges))), 4)
    filled = SHAPES[inflow](part.clip(0, 1)) - SHAPES[outflow]((part - 2).clip(0, 1))
    depth = np.exp(DEPTH_SD * random.standard_normal(count + 1))
    return Breaths(depth[breath.astype(int)] * filled, edges[:-1:4], edges[2::4])
