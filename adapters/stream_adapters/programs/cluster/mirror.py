"""A standby's folder, which follows the partition's log.

Each store and spool notes the position of its last entry in the same commit as the change. So an
entry may be read any number of times, and the bookmark need only never be ahead.
"""

import json
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from stream_adapters.host.names import subject_folder
from stream_adapters.programs.cluster.entries import Entry
from stream_adapters.programs.cluster.stores import POSITION
from stream_adapters.programs.conclusions import conclusions
from stream_adapters.programs.live.spool import SpoolFile, remove_spool
from stream_adapters.programs.live.stores import SINCE_FILE, owner_of
from stream_adapters.results.store import Store, has_store
from stream_adapters.results.store.folder import replacing
from stream_engine.settings import Settings

BOOKMARK_FILE = ".bookmark.json"
SETTLED_S = 60.0  # by then a commit has reached the disk, and outlives a power cut


@dataclass(frozen=True)
class Standing:
    """How a partition stood at some place in its log."""

    began: int
    """When the log was made, in microseconds. A position is a place in the log added to this."""
    place: int = 0
    secured: int = 0
    """The place in the stream of packets up to which all are in the stores and spools."""
    run_up: int = 0
    """An earlier place, from which a new owner measures the senders' clocks."""
    owner: str | None = None


class Bookmark:
    def __init__(self, folder: Path, began: int) -> None:
        self._path = folder / BOOKMARK_FILE
        self.settled = Standing(began)
        """A standing that the folder has surely reached."""
        with suppress(OSError, ValueError, TypeError):
            if (saved := Standing(**json.loads(self._path.read_bytes()))).began == began:
                self.settled = saved
        self.now = self._settling = self.settled
        self._settles_at = time.monotonic() + SETTLED_S

    def note(self, place: int, entry: Entry) -> None:
        is_news = entry.action in ("seize", "progress")
        self.now = replace(self.now, place=place, **entry.facts if is_news else {})
        if time.monotonic() > self._settles_at:
            self.settled, self._settling = self._settling, self.now
            self._settles_at = time.monotonic() + SETTLED_S
            with suppress(OSError), replacing(self._path) as file:
                file.write(json.dumps(asdict(self.settled)).encode())

    def rewind(self) -> None:
        self.now = self._settling = self.settled


class Mirror:
    """`used` gains each folder that is opened, and `warn` may be called from any thread."""

    def __init__(
        self,
        out: Path,
        settings: Settings,
        source: str,
        used: set[Path],
        warn: Callable[[str], object],
    ) -> None:
        self._out, self._settings, self._source = out, settings, source
        self._used, self._warn = used, warn
        self._stores: dict[str, Store] = {}
        self._spools: dict[str, SpoolFile] = {}

    def follow(self, records: Iterable[tuple[int, bytes]], bookmark: Bookmark) -> None:
        for place, record in records:
            entry = Entry.decode(record)
            if entry.action == "delivered":
                self._mark_delivered(entry)
            elif entry.action == "person":
                since = self._folder(entry.facts["name"]) / SINCE_FILE
                since.write_text(repr(entry.facts["since"]), "ascii")
            elif entry.action == "spool":
                self._spool(entry, bookmark.now.began + place)
            elif "store_id" in entry.facts:
                self._store(entry, bookmark.now.began + place)
            bookmark.note(place, entry)

    def close(self) -> None:
        for name in list(self._stores):
            self._close(name)

    def _store(self, entry: Entry, position: int) -> None:
        facts = entry.facts
        if entry.action == "open":
            self._close(facts["name"])  # which notices are repeats is judged from the opening
        if (store := self._open(entry, position)) is None or position <= store.position:
            return
        store.next_seq = facts["seq"]
        with store.changing_at(position):
            match entry.action:
                case "open":
                    store.conclude(())
                case "append":
                    store.append(entry.events())
                case "revise":
                    store.revise(entry.events(), entry.spans())
                case "redate":
                    store.redate(facts["new_start"], facts["back_s"])
                case "conclude":
                    store.conclude(conclusions(store.folder))

    def _spool(self, entry: Entry, position: int) -> None:
        name, state = entry.facts["name"], entry.facts["state"]
        if (store := self._open(entry, position)) is None:
            return
        spool = self._spools.get(name) or self._spools.setdefault(name, SpoolFile(store.folder))
        if position > spool.state().get(POSITION, 0):
            changes = list(entry.changes())
            spool.commit(changes, state | {POSITION: position}, entry.facts["oldest"])
        if state["finished"]:
            self._close(name)

    def _mark_delivered(self, entry: Entry) -> None:
        for name, seq in entry.facts.items():
            if store := self._stores.get(name):
                store.mark_delivered(seq)
            elif has_store(folder := self._folder(name)):
                with Store.resume(folder, self._settings) as store:
                    store.mark_delivered(seq)

    def _open(self, entry: Entry, position: int) -> Store | None:
        """None if the entry is of a store that a later one has replaced."""
        name, store_id = entry.facts["name"], entry.facts["store_id"]
        store = self._stores.get(name)
        if store is None and has_store(folder := self._folder(name)):
            store = self._stores[name] = Store.resume(folder, self._settings)
        if store and store.header.store_id != store_id:
            if store.position > position:
                return None
            self._set_aside(store)
        if name not in self._stores:
            remove_spool(folder := self._folder(name))
            self._stores[name] = Store.create(
                folder,
                subject=name,
                settings=self._settings,
                start=entry.facts["start"],
                source=self._source,
                store_id=store_id,
            )
        self._used.add(self._stores[name].folder)
        return self._stores[name]

    def _set_aside(self, store: Store) -> None:
        """The owner knew nothing of this store, and has begun another."""
        name, folder = store.header.subject, store.folder
        self._close(name)
        aside = folder.rename(folder.with_name(f"{folder.name}={store.header.store_id}"))
        with suppress(FileNotFoundError):
            (aside / SINCE_FILE).rename(self._folder(name) / SINCE_FILE)
        self._warn(f"the cluster has begun {name} afresh, so its earlier results move to {aside}")

    def _folder(self, name: str) -> Path:
        if Path(name).name != name or owner_of(name) is None:
            raise OSError(f"the cluster's log names {name!r}, which is no subject.")
        return subject_folder(self._out, name)

    def _close(self, name: str) -> None:
        for opened in (self._spools.pop(name, None), self._stores.pop(name, None)):
            if opened:
                opened.close()
