"""A worker's process: `NUMBER [SCRATCH]`, with the parent on standard input and output.

It watches the parent before it imports anything heavy, and ends at once when the parent does. That
is as safe as a kill of a single process, and frees the stores for the next start.
"""

import asyncio
import gc
import os
import shutil
import signal
import sys
import threading
from typing import IO

from stream_adapters.programs.workers.link import Sender, read_frame


def _listen(pipe: IO[bytes], loop: asyncio.AbstractEventLoop, frames: asyncio.Queue[bytes]) -> None:
    try:
        while (frame := read_frame(pipe)) is not None:
            loop.call_soon_threadsafe(frames.put_nowait, frame)
        for scratch in sys.argv[2:]:
            shutil.rmtree(scratch, ignore_errors=True)
    finally:
        os._exit(1)


async def _main(inward: IO[bytes], outward: IO[bytes]) -> None:
    frames: asyncio.Queue[bytes] = asyncio.Queue()  # the parent bounds what it sends ahead
    listening = inward, asyncio.get_running_loop(), frames
    threading.Thread(target=_listen, args=listening, name="parent", daemon=True).start()
    from stream_adapters.programs.workers.worker import work

    await work(frames, Sender(outward))
    os._exit(0)  # a thread that is stuck in an output must not hold up the stop


if __name__ == "__main__":
    # systemd and Windows signal every process, but the stop must run in the parent's order.
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    gc.set_threshold(50_000)
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # whatever a library prints is no frame
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_main(*pipes))
