"""The life of a service process: start, say that it is ready, stop on a signal, write tables."""

import asyncio
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from stream_adapters.config import Config
from stream_adapters.host.compiling import second_compiler
from stream_adapters.programs.live.wiring import Wiring
from stream_adapters.views.log import LogSink
from stream_engine.errors import InputError
from stream_engine.ports import Sink, Source

IMPATIENT_S = 2.0  # a second Ctrl-C sooner than this is the first, passed on by a wrapper
WANTED_FILES = 65_536  # each subject's store and recording hold about five


def serve(
    config: Config,
    *,
    sources: Sequence[Source] = (),
    sinks: Sequence[Sink] = (),
    display: Sink | None = None,
) -> None:
    """Run the service to its end on an event loop of its own."""
    # Windows's default loop lacks the readers that MQTT needs.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(serve_async(config, sources=sources, sinks=sinks, display=display))


async def serve_async(
    config: Config,
    *,
    sources: Sequence[Source] = (),
    sinks: Sequence[Sink] = (),
    display: Sink | None = None,
) -> None:
    """Run until SIGINT or SIGTERM, or until the sources are exhausted or the display is closed.

    `sources` and `sinks` are in addition to the config's. Without a `display`, there is the
    dashboard on a terminal and the log anywhere else.
    """
    wiring = Wiring(config, sources)
    log = LogSink(config.analysis.timezone)
    display = display or _dashboard(config, wiring) or log
    _allow_many_files()
    with _stop_on_signals(wiring.service.stop), second_compiler():
        try:
            with wiring.stores or nullcontext():
                outputs = [*wiring.sinks(), *sinks, display]
                ready = asyncio.create_task(_settle_in(wiring, log if display is log else None))
                try:
                    await wiring.service.run(wiring.sources, outputs)
                finally:
                    ready.cancel()
        finally:
            if wiring.out and wiring.stores:
                await _write_tables(wiring.out, sorted(wiring.stores.used), log)
        if wiring.publisher and (outbox := wiring.publisher.outbox):
            lost = outbox.unstored + outbox.dropped
            fate = f"{lost} are lost" if lost else "they will be sent after the next start"
            await log.say(f"warning: some results did not reach the broker: {fate}")


def _dashboard(config: Config, wiring: Wiring) -> Sink | None:
    if config.headless or config.jsonl or not sys.stdout.isatty():
        return None
    from stream_adapters.views.dashboard import Dashboard, has_terminal

    return Dashboard(config.analysis, caption=wiring.inputs) if has_terminal() else None


async def _settle_in(wiring: Wiring, log: LogSink | None) -> None:
    if wiring.subscribed:
        await wiring.subscribed.wait()
    if log and wiring.inputs:
        kept = f"results go to {wiring.out}" if wiring.out else "nothing is stored without --out"
        await log.say(f"ready: service {wiring.id} is listening to {wiring.inputs}; {kept}")
    await wiring.service.warmed_up.wait()
    gc.freeze()  # or each full collection stops every subject to walk through numba's objects


async def _write_tables(out: Path, subjects: Sequence[str], log: LogSink) -> None:
    from stream_adapters.results.tables import export_tables

    written = 0
    for subject in subjects:
        try:
            await asyncio.to_thread(export_tables, out / subject)
            written += 1
        except (OSError, InputError) as error:
            await log.say(f"error: {error} Then run: cardioresp export {out / subject}")
    if written:
        folder = out / subjects[0] if len(subjects) == 1 else out
        await log.say(f"stopped: the tables are in {folder}")


@contextmanager
def _stop_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """The first signal asks for a clean stop. Ctrl-C once more leaves at once."""
    loop = asyncio.get_running_loop()
    asked_at: list[float] = []

    def handle(number: int, _frame: object) -> None:
        asked_at.append(time.monotonic())
        if number == signal.SIGINT and asked_at[-1] - asked_at[0] > IMPATIENT_S:
            os._exit(128 + number)  # the stores are as safe as after any kill
        loop.call_soon_threadsafe(stop)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)  # the terminal was closed, and not under nohup
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    earlier = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _allow_many_files() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = WANTED_FILES if hard == resource.RLIM_INFINITY else min(WANTED_FILES, hard)
        if 0 <= soft < most:
            with suppress(OSError, ValueError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))
