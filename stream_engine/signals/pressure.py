"""Systolic values from an arterial pressure wave, in mmHg.

The wave is averaged over 25 ms and followed with hysteresis. A pulse is a rise from a trough that
is large beside the recent pulses, which a dicrotic wave is not; its top is the systolic value
once the pressure has fallen again. Missing samples, a cut-off top, a pressure that no artery
holds and a long silence each open a gap, which closes at the foot of the next whole pulse.
"""

import math
from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel, subkernel
from stream_engine.signals.stage import GAP_REASONS, Systoles, gap_notice

SMOOTHING_S = 0.025  # quiets noise and mains, and takes about 1 mmHg off a sharp top
MIN_PULSE_MMHG = 5.0  # less is the ripple of a closed or damped line
MIN_MMHG = -50.0  # the end of a transducer's range
MAX_MMHG = 300.0  # the pressure of a flush bag
RISE_SHARE = 0.4  # of the recent pulses; dicrotic waves stay below
FALL_SHARE = 0.25  # of its own rise, before a top is final; the notch of a double top is less
FORGET_S = 3.0  # the recent pulse size fades, so that smaller pulses are soon found
REFRACTORY_S = 0.25  # 240 a minute
CUT_TOP_S = 0.12  # no real top holds one value for so long
SILENCE_S = 4.0  # two beats at 30 a minute

_REASONS = tuple(GAP_REASONS)
_MISSING, _FLAT, _CLIPPED = (_REASONS.index(name) for name in ("missing", "flat", "clipped"))
_PULSE, _GAP_START, _GAP_END = range(3)
_NO_GAP = -1

_STATE = np.dtype(
    [
        ("gap", "i8"),
        ("rising", "i8"),
        ("trough", "f8"),
        ("trough_t", "f8"),
        ("top", "f8"),
        ("top_t", "f8"),
        ("recent_rise", "f8"),
        ("pulse_t", "f8"),
        ("settled", "f8"),
        ("rows", "i8"),
    ]
)


@subkernel
def _report(state: Any, rows: Floats, kind: int, t: float, value: float) -> None:
    state.settled = max(state.settled, t)
    rows[state.rows, 0], rows[state.rows, 1], rows[state.rows, 2] = kind, state.settled, value
    state.rows += 1


@subkernel
def _interrupt(state: Any, rows: Floats, t: float, reason: int) -> None:
    if state.gap == _NO_GAP:
        state.gap = reason
        _report(state, rows, _GAP_START, t, reason)
    state.rising, state.trough = False, np.inf


@subkernel
def _end_pulse(state: Any, rows: Floats) -> None:
    if state.top_t - state.pulse_t >= REFRACTORY_S and state.top_t > state.settled:
        if state.gap != _NO_GAP:
            _report(state, rows, _GAP_END, state.trough_t, state.gap)
            state.gap = _NO_GAP
        _report(state, rows, _PULSE, state.top_t, state.top)
        state.pulse_t = state.top_t
        state.recent_rise = max(state.recent_rise, state.top - state.trough)
    state.rising, state.trough = False, np.inf


@kernel
def _follow(states: Any, samples: Floats, first: int, width: int, fs: float, rows: Floats) -> int:
    """Follow the mean of each `width` samples; `first` is the index of `samples[0]`."""
    state = states[0]
    state.rows = 0
    fade = math.exp(-1 / (FORGET_S * fs))
    for i in range(len(samples) - width + 1):
        t = (first + i + width // 2) / fs
        mmhg = 0.0
        for k in range(width):
            mmhg += samples[i + k]
        mmhg /= width
        state.recent_rise = max(state.recent_rise * fade, MIN_PULSE_MMHG)
        if not math.isfinite(mmhg):
            _interrupt(state, rows, t, _MISSING)
        elif not MIN_MMHG <= mmhg <= MAX_MMHG:
            _interrupt(state, rows, t, _CLIPPED)
        elif not state.rising:
            if mmhg <= state.trough:
                state.trough, state.trough_t = mmhg, t
            elif mmhg - state.trough > max(MIN_PULSE_MMHG, RISE_SHARE * state.recent_rise):
                state.rising, state.top, state.top_t = True, mmhg, t
        elif mmhg > state.top:
            state.top, state.top_t = mmhg, t
        elif mmhg == state.top and t - state.top_t > CUT_TOP_S:
            _interrupt(state, rows, state.top_t, _CLIPPED)
        elif state.top - mmhg > FALL_SHARE * (state.top - state.trough):
            _end_pulse(state, rows)
        if state.rising and t - state.trough_t > SILENCE_S:  # a step, which will never fall back
            _interrupt(state, rows, state.settled + REFRACTORY_S, _FLAT)
        if t - state.settled > SILENCE_S:
            if state.gap == _NO_GAP:
                _interrupt(state, rows, state.settled + REFRACTORY_S, _FLAT)
            state.settled = max(state.settled, t - SILENCE_S)
    return int(state.rows)


class SystolicDetector:
    """Finds the top of each pressure pulse. A `Stage[Systoles]`."""

    def __init__(self, fs: float, t0: float) -> None:
        self._fs, self._t0 = float(fs), t0
        self._width = 2 * int(SMOOTHING_S * fs / 2) + 1
        self._held: Floats = np.empty(0)
        self._first = 0
        self._state = np.zeros(1, _STATE)
        self._state["gap"], self._state["trough"] = _NO_GAP, np.inf
        self._state["pulse_t"], self._state["settled"] = -np.inf, -1 / fs

    @property
    def settled(self) -> float:
        return self._t0 + float(self._state["settled"][0])

    def push(self, samples: Floats) -> Systoles:
        held = np.concatenate((self._held, samples))
        # Each pulse may bring the end of one gap and the start of the next.
        rows = np.empty((3 * int(len(held) / self._fs / REFRACTORY_S) + 9, 3))
        count = _follow(self._state, held, self._first, self._width, self._fs, rows)
        used = max(0, len(held) - self._width + 1)
        self._held, self._first = held[used:].copy(), self._first + used
        return self._systoles(rows[:count])

    def finish(self) -> Systoles:
        """A pulse that has not begun to fall has no known top, so nothing is left to report."""
        self._state["settled"] = (self._first + len(self._held)) / self._fs
        return self._systoles(np.empty((0, 3)))

    def _systoles(self, rows: Floats) -> Systoles:
        is_pulse = rows[:, 0] == _PULSE
        notices = [
            gap_notice("pressure", self._t0 + t, _REASONS[int(reason)], starts=kind == _GAP_START)
            for kind, t, reason in rows[~is_pulse].tolist()
        ]
        return Systoles(self._t0 + rows[is_pulse, 1], rows[is_pulse, 2], notices)
