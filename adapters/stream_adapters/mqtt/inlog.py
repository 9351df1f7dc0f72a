"""The messages that have been acknowledged, until their samples are safe further on.

A packet may wait for seconds in the clock and in the service's queue, and a broker stops sending
if its acknowledgement waits as long. So each message is appended here first, and a service that
was killed reads them again. The log is a folder of numbered files; the oldest are deleted once
all that came in them has passed the relay and then been secured by the service.
"""

import math
import struct
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

FILE_S = 10.0
_HEAD = struct.Struct("<dHI")  # the Unix time of arrival, and the sizes of topic and payload


class Entry(NamedTuple):
    topic: str
    payload: bytes
    arrived: float


@dataclass(slots=True)
class _Full:
    """A file that is no longer written, and two moments on the monotonic clock."""

    path: Path
    closed_at: float = math.inf
    passed_at: float = math.inf
    """When the relay was seen to hold nothing of it."""


class Inlog:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._full: deque[_Full] = deque()
        self._unwritten: list[bytes] = []
        self._file: BinaryIO | None = None
        self._path = folder
        self._opened_at = 0.0
        self._number = 0

    def left_over(self) -> Iterator[Entry]:
        """What an earlier run did not finish with. Call it before anything is added."""
        paths = [path for path in self._folder.glob("*.log") if path.stem.isdecimal()]
        for path in sorted(paths, key=lambda path: int(path.stem)):
            self._number = int(path.stem)
            with suppress(OSError), path.open("rb") as file:
                yield from _entries(file)
            self._full.append(_Full(path))

    def add(self, entry: Entry) -> None:
        topic = entry.topic.encode()
        head = _HEAD.pack(entry.arrived, len(topic), len(entry.payload))
        self._unwritten += head, topic, entry.payload

    def write(self, now: float) -> None:
        """Make what was added outlive a kill. After an `OSError` it is not tried again."""
        data, self._unwritten = b"".join(self._unwritten), []
        if not data:
            return
        try:
            if self._file is None:
                self._folder.mkdir(parents=True, exist_ok=True)
                self._number += 1
                self._path = self._folder / f"{self._number}.log"
                self._file, self._opened_at = self._path.open("wb"), now
            self._file.write(data)
            self._file.flush()
        except OSError:
            self.close()  # nothing may follow a torn entry
            raise

    def trim(self, now: float, held_since: float, secured: float) -> None:
        """`held_since` is the relay's, and `secured` the service's."""
        if now - self._opened_at >= FILE_S:
            self.close()
        for full in self._full:
            full.closed_at = min(full.closed_at, now)
            if held_since > full.closed_at:
                full.passed_at = min(full.passed_at, now)
        while self._full and self._full[0].passed_at < secured:
            with suppress(OSError):
                self._full.popleft().path.unlink()

    def close(self) -> None:
        if self._file is not None:
            file, self._file = self._file, None
            self._full.append(_Full(self._path))
            with suppress(OSError):
                file.close()

    def clear(self) -> None:
        """Delete what this run has read or written, after a stop that lost nothing."""
        self.close()
        with suppress(OSError):
            while self._full:
                self._full.popleft().path.unlink()
            self._folder.rmdir()


def _entries(file: BinaryIO) -> Iterator[Entry]:
    """Up to the end, or to an entry that a kill has torn."""
    while len(head := file.read(_HEAD.size)) == _HEAD.size:
        arrived, topic_size, size = _HEAD.unpack(head)
        topic, payload = file.read(topic_size), file.read(size)
        if not topic or len(topic) + len(payload) < topic_size + size:
            return
        yield Entry(topic.decode(errors="replace"), payload, arrived)
