"""One sink's own queue. When it is full the oldest batches go, so the sink delays nobody."""

import asyncio
from collections import deque

from stream_engine.ports import Batch
from stream_engine.service.limits import OVERHEAD_SAMPLES


class Outlet:
    """An asynchronous iterator of batches, bounded by the samples and events that they hold."""

    def __init__(self, name: str, limit_samples: int) -> None:
        self.name = name
        self.dropped = 0
        self.reported = 0
        """The count of dropped batches that people were last told."""
        self._closed = False
        self._limit = limit_samples
        self._size = 0
        self._batches: deque[tuple[Batch, int]] = deque()
        self._changed = asyncio.Event()

    @staticmethod
    def weigh(batch: Batch) -> int:
        objects = 1 + len(batch.events) + len(batch.chunks)
        return objects * OVERHEAD_SAMPLES + sum(len(chunk.samples) for chunk in batch.chunks)

    def put(self, batch: Batch, weight: int) -> None:
        while self._batches and self._size + weight > self._limit:
            self._size -= self._batches.popleft()[1]
            self.dropped += 1
        self._batches.append((batch, weight))
        self._size += weight
        self._changed.set()

    def close(self) -> None:
        """End the iteration once the batches in hand are taken."""
        self._closed = True
        self._changed.set()

    def __aiter__(self) -> "Outlet":
        return self

    async def __anext__(self) -> Batch:
        while not self._batches:
            if self._closed:
                raise StopAsyncIteration
            self._changed.clear()
            await self._changed.wait()
        batch, weight = self._batches.popleft()
        self._size -= weight
        return batch
