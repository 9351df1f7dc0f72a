"""Collecting garbage by the clock, since a collection stops every subject for as long as it takes.

Python collects when the number of objects has grown. In a ward they are mostly replaced, packet by
packet, so the young ones pile up unseen until one collection takes a tenth of a second. And what
lives for some seconds counts as old, which brings on full collections that find nothing.
"""

import asyncio
import gc
import time

YOUNG_EVERY_S = 0.25
FULL_SHARE = 0.0003  # of the time: twice a minute for one subject, and seldom for a ward


async def collect_garbage() -> None:
    """Replace Python's own schedule until cancelled. Begin once the kernels are loaded."""
    gc.freeze()  # or each full collection would walk through numba's objects
    was_enabled, full_at = gc.isenabled(), time.monotonic()
    gc.disable()
    try:
        while True:
            await asyncio.sleep(YOUNG_EVERY_S)
            if time.monotonic() < full_at:
                gc.collect(1)
            else:
                began = time.thread_time()
                gc.collect()
                full_at = time.monotonic() + (time.thread_time() - began) / FULL_SHARE
    finally:
        if was_enabled:
            gc.enable()
