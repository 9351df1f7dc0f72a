"""Writes a store, one transaction for each call.

In WAL mode a commit is a write to the operating system with no wait for the disk. It outlives
`kill -9`; a power cut may take the last commits, but leaves the store whole.
"""

import heapq
import json
import math
import os
import random
import re
import sqlite3
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, replace
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any, Self

from stream_adapters.host.zones import stood_for
from stream_adapters.results.records import KIND_OF, Kind
from stream_adapters.results.store import layout, revisions
from stream_adapters.results.store.folder import (
    STORE_FILE,
    StorageError,
    draft_of,
    has_store,
    lock,
    make_room,
    storage_errors,
)
from stream_adapters.results.store.inserts import Rows, insert
from stream_adapters.results.store.reader import (
    BUSY_TIMEOUT_S,
    newest_time,
    refuse_if_damaged,
    select,
)
from stream_engine import __version__
from stream_engine.errors import InputError
from stream_engine.events import (
    Baroreflex,
    Condition,
    Curve,
    Epoch,
    Event,
    Flow,
    Granger,
    Hourly,
    Mark,
    Notice,
    Rolling,
    Spectrum,
)
from stream_engine.ports import Letter
from stream_engine.service.sieve import DRIFTING, Spans
from stream_engine.settings import Settings

HOUR_S = 3600.0
CACHE_KIB = 128  # appends touch only the last page of each table, and a ward has many stores
# A checkpoint is the only wait for the disk. Each store draws the length of log at which it makes
# one, so that the stores of a ward do not all wait at the same moment.
WAL_PAGES = range(192, 576)
_CREDENTIALS = re.compile(r"(?<=://)\S*@")


class Store:
    """The one writer of a subject's results. Any thread may call it. Use `create` or `resume`."""

    def __init__(self, folder: Path, held: ExitStack, db: sqlite3.Connection | None = None) -> None:
        self.folder = folder
        self.copy_rows: Callable[[Kind, Sequence[str], Rows], None] | None = None
        """Is given every row that is offered to a table."""
        self._path = folder / STORE_FILE
        self._mutex = threading.RLock()
        self._db = db or sqlite3.connect(
            self._path, timeout=BUSY_TIMEOUT_S, check_same_thread=False, cached_statements=32
        )
        held.callback(self._db.close)
        try:
            version = layout.check_format(self._db, self._path)
            pages = random.choice(WAL_PAGES)
            self._db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA fullfsync = ON; "
                f"PRAGMA cache_size = -{CACHE_KIB}; PRAGMA wal_autocheckpoint = {pages}; "
                f"PRAGMA journal_size_limit = {2 * pages * 4096}"
            )
            layout.bring_up_to_date(self._db, version)
            self.header = layout.read_header(self._db)
            self.t = newest_time(self._db)
            """The latest time in the store when it was opened."""
            self._last_seq = max(map(self._highest_seq, layout.PUBLISHED))
        except sqlite3.Error as error:
            refuse_if_damaged(error, self._path)
            raise
        self._delivered = self._delivered_on_disk = self.header.delivered
        self.next_seq = max(self._delivered, self._last_seq) + 1
        self.position = self._position_on_disk = self.header.position
        self._held = held.pop_all()

    @classmethod
    def create(
        cls,
        folder: Path,
        *,
        subject: str,
        settings: Settings,
        start: float | None,
        source: str = "",
        channels: Mapping[str, str] | None = None,
        fingerprint: str | None = None,
        recording: str | None = None,
        overwrite: bool = False,
        store_id: str | None = None,
    ) -> Self:
        """Begin a store. Credentials in a `source` that is a URL are left out."""
        header = layout.Header(
            store_id=store_id or os.urandom(6).hex(),
            version=__version__,
            subject=subject,
            settings=settings,
            start=start,
            source=_CREDENTIALS.sub("", source),
            channels=dict(channels or {}),
            fingerprint=fingerprint,
            recording=recording,
        )
        with storage_errors(folder), ExitStack() as held:
            held.callback(lock(folder).close)
            make_room(folder, overwrite=overwrite)
            with draft_of(folder / STORE_FILE) as draft, closing(sqlite3.connect(draft)) as db:
                db.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
                layout.bring_up_to_date(db)
                db.executescript("PRAGMA synchronous = NORMAL; PRAGMA fullfsync = ON")
                with db:
                    layout.write_header(db, asdict(header))
            return cls(folder, held)

    @classmethod
    def temporary(cls, *, subject: str, settings: Settings, start: float) -> Self:
        """A store in a file with no name, which goes when it is closed or the process ends."""
        header = layout.Header(
            store_id=os.urandom(6).hex(),
            version=__version__,
            subject=subject,
            settings=settings,
            start=start,
            source="",
            channels={},
        )
        folder = Path("temporary")
        with storage_errors(folder), ExitStack() as held:
            db = sqlite3.connect("", check_same_thread=False, cached_statements=32)
            db.execute("PRAGMA journal_mode = MEMORY")
            layout.bring_up_to_date(db)
            with db:
                layout.write_header(db, asdict(header))
            return cls(folder, held, db)

    @classmethod
    def resume(cls, folder: Path, settings: Settings) -> Self:
        """Go on with the store of a service that stopped."""
        if not has_store(folder):
            raise InputError(f"{folder} holds no {STORE_FILE} to go on with")
        with storage_errors(folder), ExitStack() as held:
            held.callback(lock(folder).close)
            store = cls(folder, held)
            held.callback(store.close)
            store._accept(settings)
            held.pop_all()
        store.number_by_clock()  # a power cut may have taken rows that were published
        return store

    def number_by_clock(self) -> None:
        """Number the rows from here on past any that an earlier run or store has given out."""
        self.next_seq = max(self.next_seq, time.time_ns() // 1000)

    def _accept(self, settings: Settings) -> None:
        """Refuse other settings, but for the name of a zone that release 0.1.0 could not find."""
        header, zone = self.header, settings.timezone
        if header.version == "0.1.0" and stood_for(header.settings.timezone, zone):
            header = replace(header, settings=replace(header.settings, timezone=zone))
        _check_resumable(header, settings, self.folder)
        if header != self.header:
            with self._transaction():
                layout.write_header(self._db, {"settings": asdict(settings)})
            self.header = header

    def append(self, events: Sequence[Event], *, delivered: int = 0) -> list[Letter]:
        """Store all of these results, or none if there is a `StorageError`.

        A result whose time is stored already is left out, but for hourly and day-night rows,
        which replace the earlier ones. Gives what entered the outbox, in order. `delivered` does
        the work of `mark_delivered` in the same commit.
        """
        with self._mutex:
            self._delivered = max(self._delivered, delivered)
            with self._commit():
                letters = self._add(events, late=False)
                if self._delivered > self._delivered_on_disk:
                    layout.write_header(self._db, {"delivered": self._delivered})
            self._delivered_on_disk = self._delivered
            self._last_seq = letters[-1].seq if letters else self._last_seq
        return letters

    def revise(self, events: Sequence[Event], spans: Spans) -> list[Letter]:
        """Make these the only results of each kind within its span, and give those that are new."""
        fresh: set[int] = set()
        with self._mutex:
            with self._commit():
                for event_type in {*spans, *map(type, events)}:
                    kind, span = KIND_OF[event_type], spans.get(event_type)
                    offered = [event for event in events if type(event) is event_type]
                    if kind in layout.PUBLISHED:
                        offered = revisions.make_way(self._db, kind, offered, span)
                    elif span:
                        revisions.clear(self._db, kind, span)
                    if span and event_type is Epoch:
                        revisions.clear(self._db, KIND_OF[Spectrum], span)
                    fresh.update(map(id, offered))
                letters = self._add([event for event in events if id(event) in fresh], late=True)
                self._db.executemany("INSERT INTO late VALUES (?)", [(x.seq,) for x in letters])
            self._last_seq = letters[-1].seq if letters else self._last_seq
        return letters

    def redate(self, start: float, back_s: float) -> None:
        """Take a new origin, add `back_s` to every time, and drop the rows that this outdates."""
        with self._transaction():
            revisions.redate(self._db, start, back_s)
        self.header = replace(self.header, start=start)

    def conclude(self, events: Sequence[Event]) -> None:
        """Make these the store's only conditions and curves."""
        with self._transaction():
            for event_type in (Condition, Curve):
                self._db.execute(f"DELETE FROM {KIND_OF[event_type].table}")
            self._add(events, late=False)

    def marks(self) -> list[Mark]:
        with self._transaction():
            return self._read(Mark, "ORDER BY t")

    def forget(self, until: float) -> None:
        with self._transaction():
            for kind in layout.STORED:
                revisions.clear(self._db, kind, (-math.inf, until))

    def _add(self, events: Sequence[Event], *, late: bool) -> list[Letter]:
        places: dict[type, list[int]] = defaultdict(list)
        for place, event in enumerate(events):
            places[type(event)].append(place)
        posted: list[int] = []
        first = self.next_seq
        self.next_seq += len(events)
        for event_type, found in places.items():
            kind = KIND_OF[event_type]
            if kind in layout.PUBLISHED:
                posted += self._post(kind, {first + at: events[at] for at in found})
            elif kind.table:
                self._insert(kind, kind.names, _rows(kind, [events[at] for at in found]))
        return [self._letter(seq, events[seq - first], late) for seq in sorted(posted)]

    def _post(self, kind: Kind, numbered: Mapping[int, Any]) -> list[int]:
        """Insert events under their `seq`, and give the `seq` of those that were new."""
        if kind.event_type is Notice:
            numbered = {seq: _encodable(n) for seq, n in numbered.items() if not self._is_repeat(n)}
        rows = [(seq, *kind.row(event)) for seq, event in numbered.items()]
        if self._insert(kind, ("seq", *kind.names), rows) == len(rows):
            return list(numbered)
        kept = self._db.execute(f"SELECT seq FROM {kind.table} WHERE seq >= ?", (min(numbered),))
        return [seq for (seq,) in kept]

    def _insert(self, kind: Kind, names: Sequence[str], rows: Rows) -> int:
        if self.copy_rows:
            self.copy_rows(kind, names, rows)
        return insert(self._db, kind, names, rows)

    def _is_repeat(self, notice: Notice) -> bool:
        """Whether signal that was sent again raised this notice before the restart.

        Other notices may rightly recur at one `t`, which stands still while a sensor is away.
        """
        return notice.t < self.t and notice in self._read(Notice, "WHERE t = ?", notice.t)

    def finish(self, duration_s: float) -> None:
        """Mark the analysis of a recording as complete."""
        with self._transaction():
            layout.write_header(self._db, {"finished": True, "duration_s": duration_s})
        self.header = replace(self.header, finished=True, duration_s=duration_s)

    def newest(self) -> dict[type, float]:
        """The time of the last final result of each kind. Notices are complete up to `t`."""
        times: dict[type, float] = {Notice: self.t}
        with self._transaction():
            for event_type in (*DRIFTING, Rolling, Hourly):
                final = "WHERE NOT partial" if event_type is Hourly else ""
                for event in self._read(event_type, f"{final} ORDER BY t DESC LIMIT 1"):
                    times[event_type] = event.t
        return times

    def restore_events(self, until: float = math.inf) -> list[Event]:
        """What `Monitor.restore` needs to go on from this time, with the hour then in progress."""
        with self._transaction():
            hours = self._read(Hourly, "WHERE t <= ? ORDER BY t DESC LIMIT 25", until - HOUR_S)
            since = max((hour.t + HOUR_S for hour in hours if not hour.partial), default=-HOUR_S)
            events = hours
            for averaged in (Epoch, Rolling):
                events += self._read(averaged, "WHERE t > ? AND t <= ? ORDER BY t", since, until)
            last = "WHERE t <= ? ORDER BY t DESC LIMIT 1"
            for event_type in (Epoch, Rolling):
                events += self._read(event_type, last, min(since, until))
            for chained in (Granger, Baroreflex, Flow):
                events += self._read(chained, last, until)
        return events

    @property
    def waiting(self) -> bool:
        """Whether any result is undelivered."""
        return self._last_seq > self._delivered

    def undelivered(self, limit: int = 100, after: int = 0) -> list[Letter]:
        """The oldest results that are not yet delivered, and whose `seq` is past `after`."""
        with self._transaction():
            after = max(after, self._delivered)
            if after >= self._last_seq:
                return []
            clause = "WHERE seq > ? ORDER BY seq LIMIT ?"
            tables = [list(select(self._db, k, clause, after, limit)) for k in layout.PUBLISHED]
            oldest = list(islice(heapq.merge(*tables, key=itemgetter(0)), limit))
            span = after, max((seq for seq, _ in oldest), default=after)
            query = "SELECT seq FROM late WHERE seq > ? AND seq <= ?"
            late = {seq for (seq,) in self._db.execute(query, span)}
        return [self._letter(seq, event, seq in late) for seq, event in oldest]

    def mark_delivered(self, seq: int) -> None:
        """Note that every result up to this one has arrived."""
        # If the disk cannot take the mark, a restart merely sends these results again.
        with suppress(StorageError):
            self.append((), delivered=seq)

    def close(self) -> None:
        with self._mutex:
            self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._mutex, self._commit():
            yield

    @contextmanager
    def changing_at(self, position: int) -> Iterator[None]:
        """Have the change that is made within stored together with its place in a cluster's log."""
        with self._mutex:
            self.position = position
            try:
                yield
            finally:
                self.position = self._position_on_disk

    @contextmanager
    def _commit(self) -> Iterator[None]:
        position = self.position
        with storage_errors(self._path), self._db:
            yield
            if position != self._position_on_disk:
                layout.write_header(self._db, {"position": position})
        self._position_on_disk = position

    def _read(self, event_type: type, clause: str, *parameters: object) -> list[Any]:
        return [event for _, event in select(self._db, KIND_OF[event_type], clause, *parameters)]

    def _letter(self, seq: int, event: Event, late: bool) -> Letter:
        return Letter(seq, f"{self.header.store_id}-{seq}", event, late)

    def _highest_seq(self, kind: Kind) -> int:
        return int(self._db.execute(f"SELECT max(seq) FROM {kind.table}").fetchone()[0] or 0)


def _rows(kind: Kind, events: list[Any]) -> list[tuple[Any, ...]]:
    if kind.event_type is Spectrum:
        return [(s.t, s.source, json.dumps(s.coherence)) for s in events if s.source == "epoch"]
    return list(map(kind.row, events))


def _encodable(notice: Notice) -> Notice:
    """A message may quote a file name whose bytes are not text."""
    return replace(notice, message=notice.message.encode(errors="backslashreplace").decode())


def _check_resumable(header: layout.Header, settings: Settings, folder: Path) -> None:
    if header.fingerprint is not None or header.finished:
        raise InputError(f"{folder} holds the analysis of a recording: choose another --out")
    if changes := layout.changed_settings(header, settings):
        raise InputError(
            f"{folder} holds results made with other settings ({'; '.join(changes)}): "
            "go back to those settings, or choose another --out"
        )
