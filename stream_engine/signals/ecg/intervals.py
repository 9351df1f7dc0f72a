"""Labels for beats that come as times alone, from a device that sends no waveform."""

import math
from typing import Any

import numpy as np

from stream_engine.arrays import Codes, Floats
from stream_engine.jit import kernel
from stream_engine.signals.ecg.fibrillation import watch_interval
from stream_engine.signals.ecg.labels import LABELLER, by_timing, learn_pace, prepare_labeller
from stream_engine.signals.stage import IRREGULAR, NORMAL, Beats


@kernel
def _label(states: Any, rr_s: Floats, label: Codes) -> None:
    """Label the beat that ends each interval but the last."""
    beat = states[0]
    for i in range(len(label)):
        beat.rr_s = rr_s[i]
        if math.isnan(beat.normal_rr_s):
            beat.normal_rr_s = beat.rr_s
        label[i] = by_timing(beat, rr_s[i + 1])
        if not math.isnan(beat.rr_s):
            learn_pace(beat, label[i] == NORMAL, True)
        watch_interval(beat.rhythm, beat.rr_s)
        beat.was_sound, beat.last_rr_s = label[i] == NORMAL, beat.rr_s
        if beat.rhythm.is_irregular:
            label[i] = IRREGULAR


class TimingLabeller:
    """Labels beats by the ECG stage's rules of timing, given only their times.

    A beat is labelled when the next has come. The outputs, joined, are the same however the times
    were cut, and the state is bounded.
    """

    def __init__(self) -> None:
        self._state = np.zeros(1, LABELLER)
        prepare_labeller(self._state)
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
