"""A worker: an ordinary service on a share of the subjects, fed and heard by the parent."""

import asyncio
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from stream_adapters.host.disk import allow_many_files
from stream_adapters.mqtt.settings import MqttInput
from stream_adapters.mqtt.unpack import Unpacker
from stream_adapters.programs.live.garbage import collect_garbage
from stream_adapters.programs.live.stores import SCRATCH_MARGIN_S, StoreJournal, Stores
from stream_adapters.programs.live.wiring import Wiring
from stream_adapters.programs.workers.intake import Orders
from stream_adapters.programs.workers.link import Sender
from stream_adapters.programs.workers.messages import Assignment, Farewell, Progress
from stream_adapters.programs.workers.outputs import SharePublisher, ToParent
from stream_engine.errors import InputError
from stream_engine.events import Event, Hourly, Notice
from stream_engine.ports import Batch, Letter, Sink, Source
from stream_engine.service import Service

PROGRESS_S = 0.5
_MISTAKES = (InputError, FileNotFoundError, NotADirectoryError, PermissionError)


@dataclass(frozen=True)
class _PassingJournal(StoreJournal):
    kept_s: float

    def append(self, events: Sequence[Event]) -> Sequence[Letter]:
        if hours := [event.t for event in events if isinstance(event, Hourly)]:
            self.store.forget(max(hours) - self.kept_s)
        return super().append(events)

    def conclude(self) -> None:
        """Nobody would see it."""


class _PassingStores(Stores):
    """Those of a service with no `out`. They outlive a worker, and keep what a backlog needs."""

    kept_s = SCRATCH_MARGIN_S

    def open(self, subject: str, start: float) -> StoreJournal:
        journal = super().open(subject, start)
        return _PassingJournal(journal.store, journal.close, self.kept_s)


class _WorkerWiring(Wiring):
    stores: Stores

    def __init__(self, assignment: Assignment, frames: asyncio.Queue[bytes]) -> None:
        self._assignment, self._frames = assignment, frames
        super().__init__(replace(assignment.config, jsonl=False), ())

    def _stand_alone(self, sources: Sequence[Source]) -> None:
        config, share = self._config, self._assignment.share
        out = self.out or self._assignment.scratch
        assert out is not None
        self.stores = (Stores if self.out else _PassingStores)(
            out, config.analysis, shard=share, source=self.inputs, publishing=bool(config.broker)
        )
        if isinstance(self.stores, _PassingStores):
            self.stores.kept_s += config.limits.backlog_s
        self.stores.own = out / ".workers" / f"{share.index}-{share.count}-{share.number}"
        self.service = Service(
            config.analysis, limits=config.limits, storage=self.stores, rules=config.rules
        )
        prefix = config.broker.prefix if config.broker else ""
        unpacker = Unpacker(self.service, prefix, self._mqtt_in or MqttInput(), share.owns)
        self.orders = Orders(self._frames, self.service, unpacker, self._assignment.done)
        self._shard = share
        self.sources = [self.orders, *self._lsl_sources()]

    def sinks(self) -> list[Sink]:
        config = self._config
        sinks = [sink for sink in super().sinks() if sink is not self.publisher]
        if config.broker:
            report = partial(self.service.notify, "")
            self.publisher = SharePublisher(config, config.broker, self.id, report, self.stores)
            sinks.append(self.publisher)
        return sinks


async def work(frames: asyncio.Queue[bytes], sender: Sender) -> None:
    """Serve as the first frame says, until the parent says stop or the set-up proves wrong."""
    (assignment,) = pickle.loads(await frames.get())
    allow_many_files()
    try:
        farewell = Farewell(await _serve(assignment, frames, sender))
    except (InputError, OSError) as error:
        is_mistake = any(isinstance(each, _MISTAKES) for each in (error, error.__context__))
        farewell = Farewell(error=(InputError if is_mistake else OSError)(str(error)))
    sender.send(farewell)
    await sender.drain()


async def _serve(
    assignment: Assignment, frames: asyncio.Queue[bytes], sender: Sender
) -> tuple[str, ...]:
    wiring, to_parent = _WorkerWiring(assignment, frames), ToParent(sender, assignment)
    told: set[Path] = set()

    def tell_progress() -> None:
        folders = frozenset(wiring.stores.used) - told
        told.update(folders)
        sender.send(Progress(wiring.orders.taken, wiring.orders.secured(), folders))

    async def keep_telling() -> None:
        while True:
            tell_progress()
            await asyncio.sleep(PROGRESS_S)

    async def settle_in() -> None:
        await wiring.service.warmed_up.wait()
        await collect_garbage()

    with wiring.stores:
        sinks = [*wiring.sinks(), to_parent]
        to_parent.catch_up(wiring.stores)
        chores = asyncio.create_task(keep_telling()), asyncio.create_task(settle_in())
        try:
            await wiring.service.run(wiring.sources, sinks)
        finally:
            for chore in chores:
                chore.cancel()
            tell_progress()
    if wiring.publisher and (outbox := wiring.publisher.outbox):
        is_kept = wiring.out and not (outbox.unstored or outbox.dropped)
        fate = "they will be sent after the next start" if is_kept else "some are lost"
        message = f"some results did not reach the broker: {fate}"
        sender.send(Batch("", None, [Notice(0.0, "results_undelivered", message, "warning")]))
    return tuple(wiring.service.lost)
