"""The ECG stage: samples in, labelled beats and gap notices out."""

import sys

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.signals.ecg.faults import REASONS
from stream_engine.signals.ecg.filters import FRAME, RATE_HZ, low_pass_taps
from stream_engine.signals.ecg.outbox import BEAT, CAPACITY, COLUMNS, GAP_START, MARK
from stream_engine.signals.ecg.pipeline import new_state, run
from stream_engine.signals.stage import Beats, gap_notice

FLUSH_S = 1.0  # carries the last sample through the filters
SEAM_S = 1.0  # more than is ever held: a frame, and the reach of the filter on each side
LONG_S = 60.0  # copying this much costs more than a second call of the kernel
ROWS_A_FRAME = 3  # a mark, a beat and both edges of a gap, once in each refractory period

_NO_TIMES, _NO_LABELS = np.empty(0), np.empty(0, np.int8)


class BeatDetector:
    """Finds and labels the beats of one ECG lead. A `Stage[Beats]`.

    The first and last samples are repeated outwards, so that the filters reach both ends.
    """

    def __init__(self, fs: float, t0: float) -> None:
        self._fs, self._t0 = float(fs), t0
        self._taps = low_pass_taps(self._fs)
        self._reach = self._taps.shape[1] // 2
        self._state = new_state()
        self._settled = self._state["settled"]
        self._held: Floats = np.empty(0)
        self._first = -self._reach  # the sample number of `_held[0]`
        self._frames = 0

    @property
    def settled(self) -> float:
        return self._t0 + float(self._settled[0])

    def push(self, samples: Floats) -> Beats:
        if not len(self._held):
            self._held = np.repeat(samples[:1], self._reach)
        if len(samples) < LONG_S * self._fs:
            return self._beats(self._run(np.concatenate((self._held, samples))))
        # Once the seam is past, what is held is the start of the rest, which needs no copying.
        seam = round(SEAM_S * self._fs)
        rows = self._run(np.concatenate((self._held, samples[:seam])))
        rest = np.require(samples[seam - len(self._held) :], np.float64, ("C", "W"))
        return self._beats(np.concatenate((rows, self._run(rest))))

    def finish(self) -> Beats:
        padding = np.repeat(self._held[-1:], round(FLUSH_S * self._fs))
        end = self._first + len(self._held)
        return self._beats(self._run(np.concatenate((self._held, padding)), end))

    def _run(self, raw: Floats, end: int = sys.maxsize) -> Floats:
        """The outbox's rows from samples that begin with the held ones."""
        step = self._fs / RATE_HZ
        within_reach = self._first + len(raw) - self._reach - 1
        frames = max(0, int(within_reach / step / FRAME) - self._frames)
        rows = np.empty((CAPACITY + ROWS_A_FRAME * frames, COLUMNS))
        count = run(self._state, raw, self._first, frames, self._fs, self._taps, end, rows)
        self._frames += frames
        first = int(self._frames * FRAME * step) - self._reach
        self._held, self._first = raw[first - self._first :].copy(), first
        return rows[:count]

    def _beats(self, rows: Floats) -> Beats:
        if not len(rows):
            return Beats(_NO_TIMES, _NO_TIMES, _NO_TIMES, _NO_LABELS, [])
        kind, t, rr_s, code = rows[:, 0], rows[:, 1] + self._t0, rows[:, 2], rows[:, 3]
        is_beat = kind == BEAT
        notices = [
            gap_notice("ecg", float(t[k]), REASONS[int(code[k])], starts=kind[k] == GAP_START)
            for k in (kind >= GAP_START).nonzero()[0]
        ]
        labels = code[is_beat].astype(np.int8)
        return Beats(t[kind == MARK], t[is_beat], 1000 * rr_s[is_beat], labels, notices)
