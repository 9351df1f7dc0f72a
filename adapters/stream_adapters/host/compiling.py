"""Halves the first start: a second process compiles the signal stages meanwhile.

The two meet only in numba's cache. If the second fails or is late, the first compiles the rest.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from stream_adapters.host.stopping import interruptible

FIRST_START = "The first start compiles the engine, which takes up to a minute."
SECOND_HALF = "from stream_engine.warmup import warm_up_signals; warm_up_signals()"


@contextmanager
def second_compiler() -> Iterator[subprocess.Popen[bytes] | None]:
    """The second process, if there is anything to compile. It ends with the block."""
    from stream_engine.warmup import is_compiled

    if is_compiled() or (os.cpu_count() or 1) < 2:
        yield None
        return
    silence = subprocess.DEVNULL
    # -P keeps the working folder, which may hold anything, off the import path.
    command = [sys.executable, "-P", "-c", SECOND_HALF]
    with subprocess.Popen(command, stdin=silence, stdout=silence, stderr=silence) as process:
        try:
            yield process
        finally:
            process.kill()


def compile_once() -> None:
    """Compile the kernels if that has never been done, and say why it takes a while."""
    from stream_engine.warmup import is_compiled

    if not is_compiled():
        print(FIRST_START, file=sys.stderr)
        compile_all()


@interruptible()
def compile_all() -> None:
    """Load every kernel, compiling those that are not in the cache."""
    from stream_engine.warmup import warm_up_analyses, warm_up_signals

    with second_compiler() as process:
        warm_up_analyses()
        if process:
            process.wait()
    warm_up_signals()
