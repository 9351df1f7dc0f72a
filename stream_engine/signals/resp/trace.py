"""The last half minute of signal, which all parts of the stage share, and the log that they write.

Samples are known by their index on the working grid, and sample `n` is kept at `n & RING`. Each
part's state is a NumPy record, which a kernel takes by reference at no cost.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from stream_engine.events import PHASES
from stream_engine.jit import subkernel
from stream_engine.settings import RespSettings
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.stage import GAP_REASONS

Record: TypeAlias = Any

RING = 511
SLOPE_REACH = 2  # samples that the derivative needs on each side
LARGEST = 1e100  # a larger value would overflow when squared, and counts as missing
LONG_AGO = -(2**60)

# A sample's mark is USABLE, or one more than the place of its reason in GAP_REASONS.
USABLE, MISSING, FLAT, CLIPPED, LEAD_OFF, MOTION = range(len(GAP_REASONS) + 1)

# A row of the log is (time, kind, value). The kinds below CHANGES are phase changes. A gap's edge
# carries the mark that begins there, and a breath its volume.
CHANGES = len(PHASES)
GAP_EDGE, BREATH, LOOKS_INVERTED, LOOKS_OTHER_KIND, UNCONFIRMED = range(CHANGES, CHANGES + 5)
LOG_ROWS = 128
ROWS_PER_STEP = 8  # more than one sample can add


def layout(*, floats: str = "", ints: str = "", **arrays: tuple[Any, Any]) -> np.dtype[Any]:
    """A record type, from the names of its numbers and the (type, shape) of each array."""
    fields: list[Any] = [(name, "f8") for name in floats.split()]
    fields += [(name, "i8") for name in ints.split()]
    return np.dtype(fields + [(name, *kind) for name, kind in arrays.items()], align=True)


TRACE = layout(
    floats="slope_weight level_weight",
    ints="is_cannula is_thermistor first newest lag logged",
    raw=("f8", RING + 1),
    flow=("f8", RING + 1),
    mark=("i1", RING + 1),
    log=("f8", (LOG_ROWS, 3)),
)


def start_trace(trace: Record, first: int, lag: int, settings: RespSettings) -> None:
    """A belt gives volume v, and so roughly does a thermistor. Flow is v'.

    A piezo gives p with p' + 2 pi corner p = v'. Nasal pressure is flow by the time it comes here.
    """
    slope, level = {
        "flow": (0.0, 1.0),
        "nasal-pressure": (0.0, 1.0),
        "piezo": (WORK_HZ, 2 * math.pi * settings.piezo_corner_hz),
    }.get(settings.kind, (WORK_HZ, 0.0))
    sign = -1.0 if settings.invert else 1.0
    trace["slope_weight"], trace["level_weight"] = sign * slope, sign * level
    trace["is_cannula"] = settings.kind == "nasal-pressure"
    trace["is_thermistor"] = settings.kind == "thermistor"
    trace["first"], trace["newest"], trace["lag"] = first, first - 1, lag


@subkernel
def extend(trace: Record, sample: float) -> None:
    """Add a sample, and work out the flow that it completes."""
    trace.newest += 1
    raw, n = trace.raw, trace.newest - SLOPE_REACH
    if trace.newest == trace.first:
        flow = trace.level_weight * sample if abs(sample) < LARGEST else 0.0
        for k in range(RING + 1):
            raw[k], trace.flow[k], trace.mark[k] = sample, flow, MISSING
    raw[trace.newest & RING], trace.mark[trace.newest & RING] = sample, USABLE
    near = raw[(n + 1) & RING] - raw[(n - 1) & RING]
    far = raw[(n + 2) & RING] - raw[(n - 2) & RING]
    slope = (8 * near - far) / 12
    trace.flow[n & RING] = trace.slope_weight * slope + trace.level_weight * raw[n & RING]


@subkernel
def horizon(trace: Record) -> int:
    """The oldest sample at which something may still be dated."""
    return int(max(trace.newest - trace.lag, trace.first))


@subkernel
def limits(ring: Record, start: int, end: int) -> tuple[float, float]:
    """The least and greatest of a stretch of samples, missing ones left out."""
    low, high = LARGEST, -LARGEST
    for n in range(start, end):
        if abs(ring[n & RING]) < LARGEST:
            low, high = min(low, ring[n & RING]), max(high, ring[n & RING])
    return low, high


@subkernel
def mean_of(ring: Record, start: int, end: int) -> float:
    total = 0.0
    for n in range(start, end):
        total += ring[n & RING]
    return total / (end - start)


@subkernel
def log(trace: Record, n: float, kind: int, value: float) -> None:
    row = trace.logged
    trace.log[row, 0], trace.log[row, 1], trace.log[row, 2] = n / WORK_HZ, kind, value
    trace.logged += 1
