"""Flow on the analyses' grid, and the edges of its gaps.

One symmetric low-pass is the only filter: flat to 1.5 Hz, half at 2 Hz, and down 50 dB from
2.5 Hz. It runs at the trace's horizon, where the marks of the samples are final.
"""

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel
from stream_engine.signals.resp.resample import WORK_HZ, windowed_sinc
from stream_engine.signals.resp.trace import (
    GAP_EDGE,
    LEAD_OFF,
    RING,
    USABLE,
    Record,
    layout,
    log,
)
from stream_engine.signals.stage import GRID_HZ

STEP = round(WORK_HZ / GRID_HZ)
LOBES = 7
REACH = LOBES * STEP - 1
WEIGHTS = windowed_sinc(np.arange(-REACH, REACH + 1) / STEP, LOBES)

GRID = layout(ints="next mark")


@subkernel
def fill_grid(grid: Record, trace: Record, until: int, flow: Floats, count: int) -> int:
    """Add to `flow[:count]` the grid's samples before `until`. Returns the new count."""
    while grid.next < until:
        flow[count] = _next_flow(grid, trace)
        count += 1
    return count


@subkernel
def _next_flow(grid: Record, trace: Record) -> float:
    n = grid.next
    grid.next += STEP
    mark = trace.mark[n & RING]
    # A gap keeps its first reason, unless the sensor turns out to be detached.
    if mark != grid.mark and (grid.mark == USABLE or mark in (USABLE, LEAD_OFF)):
        log(trace, n, GAP_EDGE, mark)
        grid.mark = mark
    if mark != USABLE:
        return np.nan
    centre, change = trace.flow[n & RING], 0.0
    for k in range(1, REACH + 1):
        pair = _change(trace, n - k, centre) + _change(trace, n + k, centre)
        change += WEIGHTS[REACH + k] * pair
    return float(centre + change)


@subkernel
def _change(trace: Record, n: int, centre: float) -> float:
    """A gap counts as the centre's value, so it cannot ring."""
    return float(trace.flow[n & RING] - centre) if trace.mark[n & RING] == USABLE else 0.0
