"""The stage of the "rr" channel: a train of beat times in, labelled beats and gaps out."""

import math

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.events import Notice
from stream_engine.signals.ecg import TimingLabeller
from stream_engine.signals.stage import LONGEST_INTERVAL_S, TICKS_A_PERIOD, Beats, gap_notice

TICK_S = 1e-6


class TrainReader:
    """Reads what `IntervalTrain` wrote, and labels the beats by their timing. A `Stage[Beats]`.

    A gap opens at an unknown sample, or when no beat has come for too long, and closes at a beat.
    """

    def __init__(self, fs: float, t0: float) -> None:
        self._fs, self._t0 = fs, t0
        self._labeller = TimingLabeller()
        self._count = 0
        self._beat = 0  # the sample that held the last beat
        self._gap: str | None = None
        self._longest = math.ceil(LONGEST_INTERVAL_S * fs)

    @property
    def settled(self) -> float:
        return min(self._labeller.waiting_t, self._t0 + self._count / self._fs) - TICK_S

    def push(self, samples: Floats) -> Beats:
        parts: list[Beats] = []
        notices: list[Notice] = []
        times: list[float] = []
        for number, value in enumerate(np.rint(samples).tolist(), self._count):
            if 1 <= value <= TICKS_A_PERIOD:
                times.append(self._t0 + (number + (value - 1) / TICKS_A_PERIOD) / self._fs)
                if self._gap:
                    notices.append(gap_notice("rr", times[-1], self._gap, starts=False))
                self._beat, self._gap = number, None
            elif not self._gap and (value != 0 or number - self._beat >= self._longest):
                self._gap = "missing" if value else "lead_off"
                t = self._t0 + number / self._fs
                notices.append(gap_notice("rr", t, self._gap, starts=True))
                parts += self._labeller.push(np.array(times)), self._labeller.flush()
                times = []
        self._count += len(samples)
        parts.append(self._labeller.push(np.array(times)))
        return Beats(
            np.concatenate([part.marks for part in parts]),
            np.concatenate([part.t for part in parts]),
            np.concatenate([part.rr_ms for part in parts]),
            np.concatenate([part.label for part in parts]),
            notices,
        )

    def finish(self) -> Beats:
        return self._labeller.flush()
