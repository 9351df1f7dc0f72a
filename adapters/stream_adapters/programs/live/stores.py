"""The output folder of a service: a store for each subject, shared by monitors and publisher.

A store is open while its subject is monitored, and after that for as long as it owes the broker
results. Everything that could be wrong with the folder is found before the first packet is taken.
The second person on a subject's sensors has the folder `SUBJECT+2`, and so on.
"""

import math
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from stream_adapters.host.names import subject_folder, subject_of
from stream_adapters.mqtt.outbox import Post
from stream_adapters.mqtt.shards import Shard
from stream_adapters.programs.conclusions import conclusions
from stream_adapters.programs.live.spool import SpoolFile, is_unfinished, remove_spool
from stream_adapters.results.store import StorageError, Store, has_store
from stream_adapters.results.store.folder import lock, storage_errors
from stream_engine.errors import InputError
from stream_engine.events import Event, Hourly, Mark
from stream_engine.ports import Letter, Spans
from stream_engine.settings import Settings

SINCE_FILE = ".since"  # holds the Unix time at which a later person came
SCRATCH_MARGIN_S = 2 * 86_400.0  # the means of a day reach back this far at most from a backlog
_LATER_PERSON = re.compile(r"\+([1-9]\d{0,5})")


@dataclass(frozen=True)
class StoreJournal:
    store: Store
    close: Callable[[], None]

    @property
    def start(self) -> float:
        return self.store.header.start or 0.0

    @property
    def t(self) -> float:
        return self.store.t

    def newest(self) -> Mapping[type, float]:
        return self.store.newest()

    def marks(self) -> Sequence[Mark]:
        return self.store.marks()

    def conclude(self) -> None:
        self.store.conclude(conclusions(self.store.folder))

    def history(self, until: float) -> Sequence[Event]:
        return self.store.restore_events(until)

    def append(self, events: Sequence[Event]) -> Sequence[Letter]:
        return self.store.append(events)

    def revise(self, events: Sequence[Event], spans: Spans) -> Sequence[Letter]:
        return self.store.revise(events, spans)

    def redate(self, start: float, back_s: float) -> None:
        self.store.redate(start, back_s)

    def open_spool(self) -> SpoolFile:
        return SpoolFile(self.store.folder)


@dataclass(frozen=True)
class _ScratchJournal(StoreJournal):
    """Its letters are not stored, as far as the publisher is concerned."""

    kept_s: float

    def append(self, events: Sequence[Event]) -> Sequence[Letter]:
        for hour in (event for event in events if isinstance(event, Hourly)):
            self.store.forget(hour.t - self.kept_s)
        return [replace(letter, seq=0) for letter in self.store.append(events)]

    def revise(self, events: Sequence[Event], spans: Spans) -> Sequence[Letter]:
        return [replace(letter, seq=0) for letter in self.store.revise(events, spans)]

    def conclude(self) -> None:
        """Nobody would see it."""

    def open_spool(self) -> SpoolFile:
        return SpoolFile(None)


class Scratch:
    """The `Storage` of a service with no output folder: just enough to analyse a backlog."""

    def __init__(self, settings: Settings, backlog_s: float) -> None:
        self._settings, self._kept_s = settings, backlog_s + SCRATCH_MARGIN_S
        self._since: dict[str, float] = {}

    def open(self, subject: str, start: float) -> StoreJournal:
        store = Store.temporary(subject=subject, settings=self._settings, start=start)
        return _ScratchJournal(store, store.close, self._kept_s)

    def unfinished(self) -> Sequence[str]:
        return ()

    def next_person(self, subject: str, since: float) -> None:
        self._since[subject] = since

    def person_since(self, subject: str) -> float:
        return self._since.pop(subject, -math.inf)


class Stores:
    """The service's `Storage` and the MQTT sink's `Archive`. Use it as a context manager."""

    def __init__(
        self, out: Path, settings: Settings, *, shard: Shard, source: str, publishing: bool
    ) -> None:
        self.used: set[Path] = set()
        """The folders whose stores this run has written to."""
        self.own = out if shard == Shard() else out / f".shard-{shard.index}-of-{shard.count}"
        """The folder that no other service writes to."""
        self._out = out
        self._settings = settings
        self._shard = shard
        self._source = source
        self._publishing = publishing
        self._open: defaultdict[str, list[Store]] = defaultdict(list)
        """Each subject's, in the order of its persons."""
        self._monitored: dict[str, Store] = {}
        self._persons: dict[str, tuple[int, float]] = {}
        """The number of each later person, and when they came."""
        self._folders: dict[tuple[str, float], Path] = {}
        self._unfinished: list[str] = []
        self._mutex = threading.Lock()
        self._held = ExitStack()

    def __enter__(self) -> Self:
        out = self._out
        if has_store(out):
            raise InputError(
                f"{out} holds one subject's results, and a service makes a folder for each "
                "subject: give --out the folder above it, or a new one"
            )
        with storage_errors(out), ExitStack() as held:
            held.callback(lock(self.own).close)
            held.callback(self._close_all)
            self.take_up()
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def take_up(self) -> None:
        """Find out from the folder which subjects are unfinished, and which owe results."""
        folders = (folder for folder in self._out.iterdir() if folder.is_dir())
        found = [(*owner, folder) for folder in folders if (owner := owner_of(folder.name))]
        with self._mutex:
            for subject, number, folder in sorted(found):
                if self._shard.owns(subject):
                    self._take_over(subject, number, folder)

    def open(self, subject: str, start: float) -> StoreJournal:
        name = self._name_of(subject)
        folder = subject_folder(self._out, name)
        with self._mutex:
            for earlier in [store for store in self._open[subject] if store.folder == folder]:
                self._open[subject].remove(earlier)
                earlier.close()
            if has_store(folder):
                store = Store.resume(folder, self._settings)
                with suppress(StorageError):
                    store.conclude(())  # more signal outdates them
            else:
                remove_spool(folder)
                store = Store.create(
                    folder, subject=name, settings=self._settings, start=start, source=self._source
                )
                if name != subject:
                    store.number_by_clock()  # the subject's outbox goes on through this store
            self._open[subject].append(store)
            self._monitored[subject] = store
            self._folders[subject, store.header.start or 0.0] = folder
            self.used.add(folder)
        return StoreJournal(store, lambda: self._release(subject))

    def unfinished(self) -> Sequence[str]:
        return self._unfinished

    def next_person(self, subject: str, since: float) -> None:
        if since > self.person_since(subject):  # or else a restart has repeated the message
            self._persons[subject] = self._next_number(subject), since
            with suppress(OSError):  # the store reports a folder that cannot be written
                folder = subject_folder(self._out, self._name_of(subject))
                (folder / SINCE_FILE).write_text(repr(since), "ascii")

    def person_since(self, subject: str) -> float:
        return self._persons.get(subject, (1, -math.inf))[1]

    def folder_of(self, subject: str, start: float) -> Path:
        """The folder of the person whose signal counts from this origin."""
        known = self._folders.get((subject, start))
        return known or subject_folder(self._out, self._name_of(subject))

    def owing(self) -> list[str]:
        with self._mutex:
            return [subject for subject, stores in self._open.items() if stores]

    def undelivered(self, subject: str, after: int, limit: int) -> list[Post]:
        with self._mutex:
            return [
                Post(subject, store.header.start, letter)
                for store in self._open.get(subject, ())
                for letter in store.undelivered(limit, after)
            ][:limit]

    def mark_delivered(self, seqs: Mapping[str, int]) -> None:
        for subject, seq in seqs.items():
            with self._mutex:
                for store in self._open.get(subject, ()):
                    store.mark_delivered(seq)
                self._close_if_done(subject)

    def _name_of(self, subject: str) -> str:
        number, _ = self._persons.get(subject, (1, 0))
        return person_name(subject, number)

    def _next_number(self, subject: str) -> int:
        number, _ = self._persons.get(subject, (1, 0))
        return number + has_store(subject_folder(self._out, self._name_of(subject)))

    def _take_over(self, subject: str, number: int, folder: Path) -> None:
        since = -math.inf
        with suppress(OSError, ValueError):
            since = float((folder / SINCE_FILE).read_text("ascii"))
        self._persons[subject] = number, since
        if subject in self._unfinished:
            self._unfinished.remove(subject)
        if has_store(folder):
            with suppress(StorageError):  # a full disk is reported when the subject returns
                self._open[subject].append(Store.resume(folder, self._settings))
                self._unfinished += [subject] * is_unfinished(folder)
                self._close_if_done(subject)

    def _release(self, subject: str) -> None:
        with self._mutex:
            self._monitored.pop(subject, None)
            self._close_if_done(subject)

    def _close_if_done(self, subject: str) -> None:
        for store in list(self._open[subject]):
            if store is not self._monitored.get(subject) and not (
                self._publishing and store.waiting
            ):
                self._open[subject].remove(store)
                store.close()

    def _close_all(self) -> None:
        with self._mutex:
            self._monitored, self._unfinished = {}, []
            while self._open:
                for store in self._open.popitem()[1]:
                    store.close()


def person_name(subject: str, number: int) -> str:
    return subject if number == 1 else f"{subject}+{number}"


def owner_of(folder_name: str) -> tuple[str, int] | None:
    """The subject whose folder this is, and the number of the person."""
    later = _LATER_PERSON.search(folder_name)
    plain = _LATER_PERSON.sub("", folder_name, count=1)
    if subject := subject_of(Path(plain or ".")):
        return subject, int(later[1]) if later else 1
    return None
