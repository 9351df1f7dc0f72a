"""An owner's stores and spools, which change only after the partition's log has taken the change.

So a folder never holds what the cluster does not, and a deposed owner has nothing to take back.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

from stream_adapters.mqtt.shards import Shard
from stream_adapters.nats.log import DeposedError
from stream_adapters.programs.cluster.entries import Action, Entry, of_changes, of_events
from stream_adapters.programs.live.spool import SpoolFile
from stream_adapters.programs.live.stores import StoreJournal, Stores, person_name
from stream_adapters.results.store import Store
from stream_engine.clock.past import Change
from stream_engine.errors import InputError
from stream_engine.events import Event
from stream_engine.ports import Letter, Spans
from stream_engine.settings import Settings

POSITION = "position"  # in a spool's state, that of the last entry which changed it


class Scribe(Protocol):
    """The log, for any thread but the event loop's."""

    def write(self, entry: Entry) -> int:
        """Gives the entry's position, or raises `DeposedError`."""

    def resign(self, error: Exception) -> None:
        """Leave the cluster, since this folder cannot follow the log."""


@contextmanager
def _or_resign(scribe: Scribe) -> Iterator[None]:
    try:
        yield
    except (OSError, InputError) as error:
        if not isinstance(error, DeposedError):
            scribe.resign(error)
        raise


def _entry(action: Action, store: Store, samples: bytes = b"", **facts: Any) -> Entry:
    """Each says enough to begin the store, since the log may have lost its beginning."""
    header = store.header
    about = {"name": header.subject, "store_id": header.store_id, "start": header.start}
    return Entry(action, about | {"seq": store.next_seq} | facts, samples)


class _Spool(SpoolFile):
    def __init__(self, store: Store, scribe: Scribe) -> None:
        super().__init__(store.folder)
        self._store, self._scribe = store, scribe

    def commit(self, changes: Sequence[Change], state: Mapping[str, Any], oldest: float) -> None:
        described, samples = of_changes(changes)
        entry = _entry("spool", self._store, samples, changes=described, state=state, oldest=oldest)
        with _or_resign(self._scribe):
            super().commit(changes, {**state, POSITION: self._scribe.write(entry)}, oldest)


@dataclass(frozen=True)
class _Journal(StoreJournal):
    scribe: Scribe
    spools: dict[Path, SpoolFile]

    def append(self, events: Sequence[Event]) -> Sequence[Letter]:
        if not events:
            return ()
        with self.logged("append", **of_events(events, {})):
            return super().append(events)

    def revise(self, events: Sequence[Event], spans: Spans) -> Sequence[Letter]:
        with self.logged("revise", **of_events(events, spans)):
            return super().revise(events, spans)

    def redate(self, start: float, back_s: float) -> None:
        with self.logged("redate", new_start=start, back_s=back_s):
            super().redate(start, back_s)

    def conclude(self) -> None:
        with self.logged("conclude"):
            super().conclude()

    def open_spool(self) -> SpoolFile:
        with _or_resign(self.scribe):
            spool = self.spools[self.store.folder] = _Spool(self.store, self.scribe)
        return spool

    @contextmanager
    def logged(self, action: Action, **facts: Any) -> Iterator[None]:
        with _or_resign(self.scribe):
            position = self.scribe.write(_entry(action, self.store, **facts))
            with self.store.changing_at(position):
                yield


class SharedStores(Stores):
    """It holds the folder throughout, and the stores in it from `take_up` to `put_down`."""

    def __init__(
        self, out: Path, settings: Settings, *, shard: Shard, source: str, scribe: Scribe
    ) -> None:
        super().__init__(out, settings, shard=shard, source=source, publishing=True)
        self._scribe = scribe
        self._spools: dict[Path, SpoolFile] = {}

    def __enter__(self) -> Self:
        super().__enter__()
        self.put_down()
        self._held.callback(self.put_down)
        return self

    def put_down(self) -> None:
        while self._spools:
            self._spools.popitem()[1].close()
        self._close_all()

    def open(self, subject: str, start: float) -> StoreJournal:
        with _or_resign(self._scribe):
            plain = super().open(subject, start)
        journal = _Journal(plain.store, plain.close, self._scribe, self._spools)
        with journal.logged("open"):
            return journal

    def next_person(self, subject: str, since: float) -> None:
        if since > self.person_since(subject):
            name = person_name(subject, self._next_number(subject))
            with suppress(DeposedError):  # the next owner reads the message again
                self._scribe.write(Entry("person", {"name": name, "since": since}))
                super().next_person(subject, since)

    def mark_delivered(self, seqs: Mapping[str, int]) -> None:
        with self._mutex:
            names = {
                store.header.subject: seq for s, seq in seqs.items() for store in self._open[s]
            }
        with suppress(DeposedError):  # the next owner publishes them again
            self._scribe.write(Entry("delivered", names))
            super().mark_delivered(seqs)
