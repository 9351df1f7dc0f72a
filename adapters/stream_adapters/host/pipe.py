"""Writing to standard output or error, whose reader may stop reading, without stopping the loop."""

import asyncio
import threading
from concurrent.futures import Future
from typing import TextIO


def write_all(descriptor: int, data: bytes) -> None:
    """Write with no buffer. Unlike `os.write`, this shows UTF-8 rightly on a Windows console."""
    rest = memoryview(data)
    with open(descriptor, "wb", buffering=0, closefd=False) as raw:
        while rest:
            if (count := raw.write(rest)) is None:
                raise BlockingIOError("the reader takes no more")
            rest = rest[count:]


def write_in_background(stream: TextIO, text: str) -> asyncio.Future[None]:
    """Begin a write. It holds no lock of Python's, so one that never ends cannot prevent exit."""
    descriptor = stream.fileno()
    data = text.encode(stream.encoding or "utf-8", "backslashreplace")
    written: Future[None] = Future()
    written.set_running_or_notify_cancel()

    def write() -> None:
        try:
            write_all(descriptor, data)
        except OSError as error:
            written.set_exception(error)
        else:
            written.set_result(None)

    threading.Thread(target=write, name="pipe", daemon=True).start()
    return asyncio.wrap_future(written)
