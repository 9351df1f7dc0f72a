"""Running jobs side by side until the first of them ends."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

T = TypeVar("T")


async def first_of(*jobs: Awaitable[T]) -> T:
    """The result or exception of the job that ends first; of the earliest listed, in a tie.

    The others are cancelled, and have finished cleaning up when this returns or is cancelled.
    """
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    return next(task for task in tasks if task in done).result()
