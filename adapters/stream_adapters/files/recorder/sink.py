"""The recorder as the service sees it. All work on files is done in one thread of its own."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from zoneinfo import ZoneInfo

from stream_adapters.files import reader
from stream_adapters.files.recorder.archive import Archive
from stream_adapters.files.recorder.earlier import Notes, Recorded, redate
from stream_adapters.files.recorder.volume import Owner
from stream_adapters.host.names import subject_folder
from stream_engine.events import Chunk, Level, Mark
from stream_engine.ports import Batch, Moved

WRITE_EVERY_S = 2.0  # a crash loses what has not been written
SYNC_EVERY_S = 5.0  # a power cut loses what has not been synced
MAX_WAITING_S = 5.0  # of signal, for senders that are faster than real time
MAX_WAITING_SAMPLES = 1 << 22  # beyond this, batches wait in the service's bounded queue


@dataclass
class _Subject:
    folder: Path
    owner: Owner
    moved: Moved | None
    """Until its earlier files have been dated anew."""
    waiting: list[Chunk] = field(default_factory=list)
    marks: deque[reader.Mark] = field(default_factory=deque)
    """Those that wait. The loop adds to them, and the thread takes them."""
    archives: list[Archive] = field(default_factory=list)
    """That of the live signal, and that of the last backlog."""
    recorded: Recorded | None = None
    notes: Notes | None = None
    synced_at: float = field(default_factory=time.monotonic)
    is_failing: bool = False

    def write(self, chunks: list[Chunk]) -> None:
        if self.moved:
            redate(self.folder, self.owner, self.moved)
            self.moved = None
        self.notes = self.notes or Notes(self.folder, self.owner)
        self.notes.add([self.marks.popleft() for _ in range(len(self.marks))], chunks)
        self.recorded = self.recorded or Recorded(self.folder, self.owner.start)
        self.archives = self.archives or [Archive(self.folder, self.owner)]
        new = sorted(self.recorded.take_new(chunks), key=attrgetter("t"))
        late = [chunk for chunk in new if self.archives[0].has_passed(chunk)]
        self.archives[0].write([chunk for chunk in new if not self.archives[0].has_passed(chunk)])
        if late:
            if len(self.archives) == 1 or any(map(self.archives[1].has_passed, late)):
                self.sync()
                self.archives[1:] = [Archive(self.folder, self.owner)]
            self.archives[1].write(late)

    def sync(self) -> None:
        self.synced_at = time.monotonic()
        for archive in self.archives:
            archive.sync()


class Recorder:
    """A sink that writes each of a subject's samples once, and never over a file.

    `folder_of` gives the folder for a subject and its origin, if that is not `out/SUBJECT`.
    """

    def __init__(
        self,
        out: Path,
        timezone: str,
        notify: Callable[[str, str, str, Level], None],
        folder_of: Callable[[str, float], Path] | None = None,
    ) -> None:
        self._folder_of = folder_of or (lambda subject, _: subject_folder(Path(out), subject))
        self._zone = ZoneInfo(timezone)
        self._notify = notify
        self._subjects: dict[str, _Subject] = {}
        self._waiting_samples = 0

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        due = asyncio.Event()
        with ThreadPoolExecutor(1, "recorder") as thread:
            try:
                async with asyncio.TaskGroup() as group:
                    regular = group.create_task(self._write_regularly(thread, due))
                    async for batch in batches:
                        await self._take(batch, thread, due)
                    regular.cancel()
            finally:
                await self._write(thread, list(self._subjects), sync=True)

    async def _take(self, batch: Batch, thread: ThreadPoolExecutor, due: asyncio.Event) -> None:
        name = batch.subject
        marks = [event for event in batch.events if type(event) is Mark]
        if (batch.chunks or marks or batch.moved) and batch.start is not None:
            if name in self._subjects and self._subjects[name].owner.start != batch.start:
                await self._close(thread, name)
            if name not in self._subjects:
                folder = self._folder_of(name, batch.start)
                owner = Owner(name, batch.start, self._zone)
                self._subjects[name] = _Subject(folder, owner, batch.moved)
            self._subjects[name].marks += (
                reader.Mark(mark.t, mark.duration_s or 0.0, mark.label) for mark in marks
            )
            waiting = self._subjects[name].waiting
            waiting += batch.chunks
            self._waiting_samples += sum(len(chunk.samples) for chunk in batch.chunks)
            if self._waiting_samples > MAX_WAITING_SAMPLES:
                await self._write(thread, list(self._subjects))
            elif waiting and abs(waiting[-1].t_end - waiting[0].t) > MAX_WAITING_S:
                due.set()
        if batch.status and batch.status.state == "offline" and name in self._subjects:
            await self._close(thread, name)

    async def _close(self, thread: ThreadPoolExecutor, name: str) -> None:
        await self._write(thread, [name], sync=True)
        del self._subjects[name]

    async def _write_regularly(self, thread: ThreadPoolExecutor, due: asyncio.Event) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(WRITE_EVERY_S):
                    await due.wait()
            due.clear()
            await self._write(thread, list(self._subjects))

    async def _write(
        self, thread: ThreadPoolExecutor, names: list[str], *, sync: bool = False
    ) -> None:
        work = []
        for name in names:
            subject = self._subjects[name]
            if subject.waiting or subject.marks or sync:
                work.append((name, subject, subject.waiting))
                self._waiting_samples -= sum(len(chunk.samples) for chunk in subject.waiting)
                subject.waiting = []
        loop = asyncio.get_running_loop()

        def write_all() -> None:
            for name, subject, chunks in work:
                if news := _store(subject, chunks, sync=sync):
                    loop.call_soon_threadsafe(self._notify, name, *news)

        await asyncio.shield(loop.run_in_executor(thread, write_all))


def _store(subject: _Subject, chunks: list[Chunk], *, sync: bool) -> tuple[str, str, Level] | None:
    """Write the chunks, and return a notice if recording has just failed or recovered."""
    was_failing = subject.is_failing
    try:
        subject.write(chunks)
        if sync or time.monotonic() > subject.synced_at + SYNC_EVERY_S:
            subject.sync()
    except OSError as error:
        subject.is_failing = True
        text = (
            f"Raw signals are not being recorded: {error.strerror or error}. "
            "Monitoring goes on; check the disk's free space and the permissions."
        )
        return None if was_failing else ("record_failed", text, "error")
    if was_failing and chunks:
        subject.is_failing = False
        return "record_resumed", "Raw signals are being recorded again", "info"
    return None
