"""Messages over a pipe between the parent and a worker. Light to import.

A frame is a pickled list of messages. Threads do the waiting, since on Windows the event loop that
MQTT needs cannot watch a pipe.
"""

import asyncio
import pickle
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO

GATHER_S = 0.01  # waking two threads costs more than a message does
_SIZE = struct.Struct("<Q")


def read_frame(pipe: IO[bytes]) -> bytes | None:
    """Wait for the next frame. None says that the other process has ended, perhaps in mid-frame."""
    with suppress(OSError, struct.error):
        (size,) = _SIZE.unpack(pipe.read(_SIZE.size))
        if len(frame := pipe.read(size)) == size:
            return frame
    return None


class Sender:
    """Sends in order and never waits. Messages that come close together share a frame."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="link")
        self._unframed: list[object] = []
        self._sent = self._written = 0

    @property
    def waiting(self) -> int:
        """How many messages the pipe has not yet taken."""
        return self._sent - self._written

    def send(self, message: object) -> None:
        if not self._unframed:
            asyncio.get_running_loop().call_later(GATHER_S, self.flush)
        self._unframed.append(message)
        self._sent += 1

    def flush(self) -> None:
        """End the frame here."""
        if messages := self._unframed:
            self._unframed = []
            self._thread.submit(self._write, pickle.dumps(messages), len(messages))

    async def drain(self) -> None:
        self.flush()
        await asyncio.wrap_future(self._thread.submit(lambda: None))

    def close(self) -> None:
        """Call it when the other process has ended."""
        self._unframed = []
        self._thread.shutdown(cancel_futures=True)
        with suppress(OSError):
            self._pipe.close()

    def _write(self, frame: bytes, count: int) -> None:
        with suppress(OSError):  # the reading side notices that the other process has ended
            self._pipe.write(_SIZE.pack(len(frame)) + frame)
            self._pipe.flush()
        self._written += count
