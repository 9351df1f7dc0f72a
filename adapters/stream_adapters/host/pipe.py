"""Writing to standard output or error, whose reader may stop reading, without stopping the loop."""

import asyncio
import os
import threading
from concurrent.futures import Future
from typing import TextIO


def write_in_background(stream: TextIO, text: str) -> asyncio.Future[None]:
    """Begin a write. It holds no lock of Python's, so one that never ends cannot prevent exit."""
    descriptor = stream.fileno()
    data = memoryview(text.encode(stream.encoding or "utf-8", "backslashreplace"))
    written: Future[None] = Future()
    written.set_running_or_notify_cancel()

    def write() -> None:
        rest = data
        try:
            while rest:
                rest = rest[os.write(descriptor, rest) :]
        except OSError as error:
            written.set_exception(error)
        else:
            written.set_result(None)

    threading.Thread(target=write, name="pipe", daemon=True).start()
    return asyncio.wrap_future(written)
