"""The dashboard as a sink of the service."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from itertools import count

from stream_adapters.dashboard.screen import Screen
from stream_adapters.dashboard.terminal import Terminal
from stream_adapters.dashboard.ward import Ward
from stream_engine.ports import Batch
from stream_engine.settings import Settings

SIGNAL_FRAME_S = 0.25
QUIET_FRAME_S = 1.0  # pages without waveforms change slowly
REPAINT_FRAMES = 40  # a whole frame now and then wipes out whatever else wrote to the terminal


class Dashboard:
    """Shows batches until they end or `q` is pressed. `remote` is for another service's results."""

    def __init__(self, settings: Settings, *, caption: str = "", remote: bool = False) -> None:
        self._ward = Ward(settings, remote=remote)
        self._screen = Screen(self._ward, caption)
        self._woken = asyncio.Event()
        self._quit = False

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        async with Terminal(self._press) as terminal:
            taking = asyncio.create_task(self._take(batches))
            try:
                for frame in count():
                    if terminal.is_ready:
                        self._ward.review(time.monotonic())
                        canvas = terminal.blank()
                        self._screen.draw(canvas)
                        terminal.show(canvas, whole=frame % REPAINT_FRAMES == 0)
                    await self._pause()
                    if self._quit or taking.done():
                        break
                if taking.done():
                    taking.result()
            finally:
                taking.cancel()

    async def _take(self, batches: AsyncIterator[Batch]) -> None:
        try:
            async for batch in batches:
                self._ward.take(batch, time.monotonic())
        finally:
            self._woken.set()

    async def _pause(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(QUIET_FRAME_S if self._screen.is_quiet else SIGNAL_FRAME_S):
                await self._woken.wait()
        self._woken.clear()

    def _press(self, key: str) -> None:
        self._quit = self._quit or key == "q"
        self._screen.press(key)
        self._woken.set()
