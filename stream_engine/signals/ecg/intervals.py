"""Labels for beats that come as times alone, from a device that sends no waveform."""

import math
from typing import Any

import numpy as np

from stream_engine.arrays import Codes, Floats
from stream_engine.jit import kernel
from stream_engine.signals.ecg.fibrillation import RHYTHM, is_irregular, watch_beat
from stream_engine.signals.ecg.timing import PACE, by_timing, learn_pace, prepare_pace
from stream_engine.signals.stage import IRREGULAR, Beats

ASSUMED_P_WAVE = 0.42  # a faint correlation: most hearts have a P wave, though none can be seen

_STATE = np.dtype([("pace", PACE), ("rhythm", RHYTHM)])


@kernel
def _label(states: Any, rr_s: Floats, labels: Codes) -> None:
    """Label the beat that ends each interval but the last."""
    pace, rhythm = states[0].pace, states[0].rhythm
    for i in range(len(labels)):
        label = by_timing(pace, rr_s[i], rr_s[i + 1], 0.0)
        watch_beat(rhythm, rr_s[i], ASSUMED_P_WAVE)
        learn_pace(pace, rr_s[i], label, True)
        labels[i] = IRREGULAR if is_irregular(rhythm) else label


class TimingLabeller:
    """Labels beats by the ECG stage's rules of timing, given only their times.

    A beat is labelled when the next has come. The outputs, joined, are the same however the times
    were cut, and the state is bounded.
    """

    def __init__(self) -> None:
        self._state = np.zeros(1, _STATE)
        prepare_pace(self._state["pace"])
        self._held = np.array([np.nan])  # the last labelled beat, then any that waits

    @property
    def waiting_t(self) -> float:
        """The time of the earliest beat that has no label yet; infinite if there is none."""
        return float(self._held[1]) if len(self._held) > 1 else math.inf

    def push(self, t: Floats) -> Beats:
        """Take the next beats' times in seconds, which must be finite and rise strictly."""
        return self._run(t, np.concatenate((self._held, t)))

    def flush(self) -> Beats:
        """Label what waits, at a gap or the end. No interval leads to the next beat pushed."""
        found = self._run(np.empty(0), np.append(self._held, np.nan))
        self._held = np.array([np.nan])
        return found

    def _run(self, marks: Floats, t: Floats) -> Beats:
        rr_s = np.diff(t)
        label = np.empty(max(len(t) - 2, 0), np.int8)
        _label(self._state, rr_s, label)
        self._held = t[-2:].copy()
        return Beats(marks, t[1:-1], 1000 * rr_s[:-1], label, [])
