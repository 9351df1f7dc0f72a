"""What bounds the service's memory, disk and patience."""

from dataclasses import dataclass
from typing import Annotated

from stream_engine.settings import Checked, Range

OVERHEAD_SAMPLES = 64  # a queued object weighs about as much as this many samples of 8 bytes


@dataclass(frozen=True, kw_only=True)
class Limits(Checked):
    """Bounds on memory and on waiting."""

    max_subjects: Annotated[int, "Most subjects monitored at once", Range(1, 100_000)] = 1000
    queue_samples: Annotated[
        int, "Samples that may wait for analysis, shared among subjects", Range(1000, 2**32)
    ] = 16_000_000
    sink_queue_samples: Annotated[
        int, "Samples that may wait for each output, with their results", Range(1000, 2**32)
    ] = 8_000_000
    backlog_s: Annotated[
        float, "How old a backlog may be; this much signal is kept on disk", Range(0, 604_800)
    ] = 93_600.0
    stall_s: Annotated[float, "Silence after which a channel is stalled", Range(0.1, 3600)] = 5.0
    retire_s: Annotated[
        float, "Silence after which a subject is closed until it returns", Range(0.1, 604_800)
    ] = 3600.0
