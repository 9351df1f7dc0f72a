"""What the kernels have to report, in order, until the detector collects it."""

from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import subkernel

MARK, BEAT, GAP_START, GAP_END = range(4)
CAPACITY = 32  # one frame gives at most the marks and labels of the pending second, and two gaps
COLUMNS = 4

OUTBOX = np.dtype([("rows", "f8", (CAPACITY, COLUMNS)), ("count", "i8")])


@subkernel
def post(outbox: Any, kind: float, t: float, rr_s: float, code: float) -> None:
    """Add a row. `code` is a beat's label or a gap's reason."""
    row = outbox.rows[outbox.count]
    row[0], row[1], row[2], row[3] = kind, t, rr_s, code
    outbox.count += 1


@subkernel
def collect(outbox: Any, rows: Floats, count: int) -> int:
    """Move everything to the end of the `count` rows so far, and give the new count."""
    for k in range(outbox.count):
        for column in range(COLUMNS):
            rows[count, column] = outbox.rows[k, column]
        count += 1
    outbox.count = 0
    return count
