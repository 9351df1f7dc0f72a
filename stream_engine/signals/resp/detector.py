"""The respiration stage: flow on the grid, and a trigger on smoothed flow for the phases."""

import math
from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel
from stream_engine.settings import RespSettings
from stream_engine.signals.resp.resample import WORK_HZ, Resampler, windowed_sinc
from stream_engine.signals.stage import EXP, GRID_HZ, INS, UNKNOWN, Breathing

LAG = 32
WEIGHTS = windowed_sinc(np.arange(-LAG, LAG + 1) / 4, 8)
SMOOTH = np.hanning(25) / np.hanning(25).sum()
_STATE = np.dtype(
    [(name, "f8") for name in ("slope", "level", "last", "zero", "size", "crossed")]
    + [("n", "i8"), ("seen", "i8"), ("phase", "i8"), ("flow", "f8", 128)]
)


class BreathDetector:
    """A `Stage[Breathing]`."""

    def __init__(self, fs: float, t0: float, settings: RespSettings) -> None:
        self._next = math.ceil(t0 * GRID_HZ)
        self._resampler = Resampler(fs, t0, 4 * self._next)
        self._state = np.zeros(1, _STATE)
        sign = -1 if settings.invert else 1
        level = {"flow": 1, "belt": 0, "piezo": 2 * math.pi * settings.piezo_corner_hz}
        self._state["slope"] = sign * WORK_HZ * (settings.kind != "flow")
        self._state["level"] = sign * level[settings.kind]
        self._state["n"], self._state["phase"] = 4 * self._next, UNKNOWN
        self._state["last"] = self._state["flow"] = np.nan
        self.settled = t0

    def push(self, samples: Floats) -> Breathing:
        work = self._resampler.push(samples)
        flow, times, phases = np.empty(len(work)), np.empty(len(work)), np.empty(len(work), np.int8)
        flows, changes = _advance(self._state, work, flow, times, phases)
        first, self._next = self._next, self._next + flows
        self.settled = max(self.settled, self._next / GRID_HZ - 1.25)
        return Breathing(first, flow[:flows], times[:changes], phases[:changes], [])

    def finish(self) -> Breathing:
        return self.push(np.empty(0))


@kernel
def _advance(states: Any, work: Floats, out: Floats, times: Floats, phases: Any) -> tuple[int, int]:
    s, flows, changes = states[0], 0, 0
    for x in work:
        s.flow[s.n & 127] = s.slope * (x - s.last) + s.level * x
        s.last = x
        if s.seen >= LAG and s.n % 4 == 0:
            out[flows] = 0.0
            for k in range(2 * LAG + 1):
                out[flows] += WEIGHTS[k] * s.flow[(s.n - k) & 127]
            flows += 1
        smooth, t, phase = 0.0, (s.n - 12) / WORK_HZ, UNKNOWN
        for k in range(25):
            smooth += SMOOTH[k] * s.flow[(s.n - k) & 127]
        s.n += 1
        s.seen += 1
        if np.isfinite(smooth):
            rate = 1 / 400 if s.size else 1.0
            s.zero += rate * (smooth - s.zero)
            s.size += (abs(smooth - s.zero) - s.size) / 200 + 1e-300
            onward = (smooth - s.zero) * (-1 if s.phase == INS else 1)
            if onward < 0.2 * s.size:
                s.crossed = t
            phase = s.phase if onward <= 0.5 * s.size else EXP if s.phase == INS else INS
        else:
            s.crossed = t
        if phase != s.phase:
            times[changes], phases[changes], s.phase = max(s.crossed, t - 2), phase, phase
            s.crossed = t
            changes += 1
    return flows, changes
