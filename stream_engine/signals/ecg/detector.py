"""Beats as the tall peaks of the QRS band, judged one second at a time."""

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.signals.stage import ECTOPIC, NORMAL, Beats


class BeatDetector:
    def __init__(self, fs: float, t0: float) -> None:
        self._fs, self._t0, self._n = fs, t0, round(fs)
        u = np.arange(-int(0.06 * fs), int(0.06 * fs) + 1) / fs / 0.015
        hat = (1 - u * u) * np.exp(-u * u / 2)
        self._hat = hat - hat.mean()
        self._held: Floats = np.full(self._n, np.nan)
        self._first = -self._n
        self._last = self._rr = np.nan
        self.settled = t0 - 1 / fs

    def push(self, samples: Floats) -> Beats:
        held, n, reach = np.concatenate((self._held, samples)), self._n, self._n // 4
        rows = []
        while len(held) >= 3 * n:
            y = np.nan_to_num(np.abs(np.convolve(held[: 3 * n], self._hat, "same")))
            y[: n // 10] = y[-n // 10 :] = 0
            if np.isnan(held[n : 2 * n]).any():
                self._last = np.nan
            for i in n + np.flatnonzero(y[n : 2 * n] > max(0.5 * y.max(), 6 * np.median(y))):
                if y[i - reach : i + reach].argmax() == reach:
                    shift = (y[i - 1] - y[i + 1]) / (y[i - 1] - 2 * y[i] + y[i + 1]) / 2
                    t = self._t0 + (self._first + i + shift) / self._fs
                    rr = 1000 * (t - self._last)
                    odd = rr < 0.75 * self._rr or rr > 1.7 * self._rr
                    rows.append((t, rr, ECTOPIC if odd else NORMAL))
                    self._last, self._rr = t, rr
            held, self._first = held[n:], self._first + n
            self.settled = self._t0 + (self._first + n - 1) / self._fs
        self._held = held.copy()
        times, rr_ms, label = np.array(rows).reshape(-1, 3).T.copy()
        return Beats(times, times, rr_ms, label.astype(np.int8), [])

    def finish(self) -> Beats:
        return self.push(np.full(2 * self._n, np.nan))
