"""The dashboard as a sink of the service."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from itertools import count

from stream_adapters.host.tasks import first_of
from stream_adapters.views.dashboard.prompt import Operator, Prompt
from stream_adapters.views.dashboard.screen import Screen
from stream_adapters.views.dashboard.terminal import Terminal
from stream_adapters.views.dashboard.ward import SAME_START_S, Ward
from stream_engine.events import DayNight, Hourly, Mark, Notice
from stream_engine.ports import Batch
from stream_engine.settings import Settings

LASTING = (Hourly, DayNight, Mark, Notice)
FRAME_S = 1.0
SCROLLS_PER_FRAME = 4  # only the waveforms move faster than once a second
REPAINT_FRAMES = 10  # sending every row now and then wipes out whatever else wrote to the terminal


class Dashboard:
    """Shows batches until they end or `q` is pressed. `remote` is for another service's results."""

    def __init__(
        self,
        settings: Settings,
        *,
        caption: str = "",
        remote: bool = False,
        operator: Operator | None = None,
    ) -> None:
        self._ward = Ward(settings, remote=remote)
        self._prompt = None if operator is None else Prompt(operator)
        self._screen = Screen(self._ward, caption, self._prompt)
        self._pressed = asyncio.Event()
        self._quit = False

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        async with Terminal(self._press, self._type) as terminal:
            await first_of(self._take(batches), self._show(terminal))

    async def _take(self, batches: AsyncIterator[Batch]) -> None:
        async for batch in batches:
            if shown := self._corrections(batch) if batch.late else batch:
                self._ward.take(shown, time.monotonic())

    def _corrections(self, late: Batch) -> Batch | None:
        """Of the past, what is `LASTING` is shown, if it is that of the present recording."""
        subject = self._ward.subjects.get(late.subject)
        if not (
            subject and subject.start and abs(subject.start - (late.start or 0)) < SAME_START_S
        ):
            return None
        events = [event for event in late.events if isinstance(event, LASTING)]
        return Batch(late.subject, late.start, events)

    async def _show(self, terminal: Terminal) -> None:
        for frame in count():
            self._pressed.clear()
            self._ward.review(time.monotonic())
            canvas, whole = terminal.blank(), frame % REPAINT_FRAMES == 0
            self._screen.draw(canvas)
            for scroll in range(SCROLLS_PER_FRAME):
                if scroll:
                    self._screen.scroll()
                terminal.show(canvas, whole=whole and not scroll)
                with suppress(TimeoutError):
                    async with asyncio.timeout(FRAME_S / SCROLLS_PER_FRAME):
                        await self._pressed.wait()
                if self._quit:
                    return
                if self._pressed.is_set():
                    break

    def _press(self, key: str) -> None:
        self._quit = self._quit or key == "q"
        self._screen.press(key)
        self._pressed.set()

    def _type(self, key: str) -> bool:
        self._pressed.set()
        return self._prompt is not None and self._prompt.type(key)
