"""The output folder of a service: a store for each subject, shared by monitors and publisher.

A store is open while its subject is monitored, and after that for as long as it owes the broker
results. Everything that could be wrong with the folder is found before the first packet is taken.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from stream_adapters.host.names import subject_folder, subject_of
from stream_adapters.mqtt.outbox import Post
from stream_adapters.mqtt.shards import Shard
from stream_adapters.results.store import StorageError, Store, has_store
from stream_adapters.results.store.folder import lock, storage_errors
from stream_engine.errors import InputError
from stream_engine.events import Event
from stream_engine.ports import Letter
from stream_engine.settings import Settings


@dataclass(frozen=True)
class _Journal:
    store: Store
    close: Callable[[], None]

    @property
    def start(self) -> float:
        return self.store.header.start or 0.0

    @property
    def t(self) -> float:
        return self.store.t

    def history(self) -> Sequence[Event]:
        return self.store.restore_events()

    def append(self, events: Sequence[Event]) -> Sequence[Letter]:
        return self.store.append(events)


class Stores:
    """The service's `Storage` and the MQTT sink's `Archive`. Use it as a context manager."""

    def __init__(
        self, out: Path, settings: Settings, *, shard: Shard, source: str, publishing: bool
    ) -> None:
        self.used: set[Path] = set()
        """The folders whose stores this run has written to."""
        self._out = out
        self._settings = settings
        self._shard = shard
        self._source = source
        self._publishing = publishing
        self._open: dict[str, Store] = {}
        self._monitored: set[str] = set()
        self._mutex = threading.Lock()
        self._held = ExitStack()

    def __enter__(self) -> Self:
        out, shard = self._out, self._shard
        if has_store(out):
            raise InputError(
                f"{out} holds one subject's results, and a service makes a folder for each "
                "subject: give --out the folder above it, or a new one"
            )
        with storage_errors(out), ExitStack() as held:
            own = out if shard == Shard() else out / f".shard-{shard.index}-of-{shard.count}"
            held.callback(lock(own).close)
            held.callback(self._close_all)
            for folder in sorted(out.iterdir()):
                subject = subject_of(folder)
                if subject and shard.owns(subject) and has_store(folder):
                    with suppress(StorageError):  # a full disk is reported when the subject returns
                        self._open[subject] = Store.resume(folder, self._settings)
                        self._close_if_done(subject)
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def open(self, subject: str, start: float) -> _Journal:
        folder = subject_folder(self._out, subject)
        with self._mutex:
            if earlier := self._open.pop(subject, None):
                earlier.close()
            if has_store(folder):
                store = Store.resume(folder, self._settings)
            else:
                store = Store.create(
                    folder,
                    subject=subject,
                    settings=self._settings,
                    start=start,
                    source=self._source,
                )
            self._open[subject] = store
            self._monitored.add(subject)
            self.used.add(folder)
        return _Journal(store, lambda: self._release(subject))

    def owing(self) -> list[str]:
        with self._mutex:
            return list(self._open)

    def undelivered(self, subject: str, after: int, limit: int) -> list[Post]:
        with self._mutex:
            if (store := self._open.get(subject)) is None:
                return []
            return [Post(subject, store.header.start, x) for x in store.undelivered(limit, after)]

    def mark_delivered(self, seqs: Mapping[str, int]) -> None:
        for subject, seq in seqs.items():
            with self._mutex:
                if store := self._open.get(subject):
                    store.mark_delivered(seq)
                    self._close_if_done(subject)

    def _release(self, subject: str) -> None:
        with self._mutex:
            self._monitored.discard(subject)
            self._close_if_done(subject)

    def _close_if_done(self, subject: str) -> None:
        if subject not in self._monitored and not (
            self._publishing and self._open[subject].waiting
        ):
            self._open.pop(subject).close()

    def _close_all(self) -> None:
        with self._mutex:
            while self._open:
                self._open.popitem()[1].close()
