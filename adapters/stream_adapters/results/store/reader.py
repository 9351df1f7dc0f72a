"""Reads a store. A reader takes no lock and sees one moment, however the writer goes on."""

import math
import os
import sqlite3
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, Self, TypeVar
from zoneinfo import ZoneInfo

from pydantic_core import from_json

from stream_adapters.host.disk import sqlite_uri
from stream_adapters.results.records import KIND_OF, Kind
from stream_adapters.results.store import layout
from stream_adapters.results.store.folder import STORE_FILE, has_store
from stream_engine.errors import InputError
from stream_engine.events import Flow, Mark

E = TypeVar("E")

BUSY_TIMEOUT_S = 10.0  # far longer than the recovery or checkpoint that one may have to wait for
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_UNWRITABLE = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)


def refuse_if_damaged(error: BaseException | None, path: Path) -> None:
    if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
        raise InputError(
            f"{path} is damaged or is not a store ({error}): restore it from a copy, or move it "
            "away and analyse the recording again"
        ) from None


@cache
def _decoders(kind: Kind) -> list[tuple[str, Any]]:
    by_type = {bool: bool, tuple: from_json}
    held = ((column.name, column.held) for column in kind.columns)
    return [(name, by_type[type_]) for name, type_ in held if type_ in by_type]


def select(
    db: sqlite3.Connection, kind: Kind, clause: str, *parameters: object
) -> Iterator[tuple[int, Any]]:
    """The `seq` (0 where there is none) and the event of each row that the clause picks."""
    cursor = db.execute(f"SELECT * FROM {kind.table} {clause}", parameters)
    names = [column[0] for column in cursor.description]
    for row in cursor:
        record = dict(zip(names, row, strict=True))
        for name, decode in _decoders(kind):
            if record[name] is not None:
                record[name] = decode(record[name])
        yield record.get("seq", 0), kind.event(record)


def selected(db: sqlite3.Connection, event_type: type, clause: str, *values: object) -> list[Any]:
    return [event for _, event in select(db, KIND_OF[event_type], clause, *values)]


def newest_time(db: sqlite3.Connection) -> float:
    """The latest time that any stored result speaks of."""
    dated = (kind for kind in layout.STORED if kind.event_type not in (Mark, Flow))
    newest = [f"SELECT max(t) AS t FROM {kind.table}" for kind in dated]
    return float(db.execute(f"SELECT max(t) FROM ({' UNION '.join(newest)})").fetchone()[0] or 0)


class Results:
    """A snapshot of one subject's stored results. Use it as a context manager."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / STORE_FILE
        if not has_store(folder):
            raise InputError(f"{folder} holds no {STORE_FILE}: name one subject's results")
        try:
            self._db = self._connect()
            try:
                self._open()
            except BaseException:
                self._db.close()
                raise
        except sqlite3.Error as error:
            refuse_if_damaged(error, self.path)
            raise InputError(f"cannot read {self.path}: {error}. Check its permissions.") from None
        self._filled: dict[Kind, list[str]] = {}
        self.zone = ZoneInfo(self.header.settings.timezone)

    def _connect(self) -> sqlite3.Connection:
        # WAL mode makes two files beside the store, which a read-only archive does not allow.
        may_be_archived = not os.path.lexists(f"{self.path}-wal")
        if not may_be_archived or os.access(self.path.parent, os.W_OK):
            try:
                return self._connect_as("mode=rw")
            except sqlite3.OperationalError as error:  # on Windows, every folder seems writable
                if not (may_be_archived and error.sqlite_errorcode & 0xFF in _UNWRITABLE):
                    raise
        return self._connect_as("immutable=1")

    def _connect_as(self, mode: str) -> sqlite3.Connection:
        uri = f"{sqlite_uri(self.path.resolve())}?{mode}"
        db = sqlite3.connect(uri, uri=True, timeout=BUSY_TIMEOUT_S, isolation_level=None)
        try:
            db.execute("PRAGMA schema_version").fetchall()
        except sqlite3.Error:
            db.close()
            raise
        return db

    def _open(self) -> None:
        version = layout.check_format(self._db, self.path)
        if version < layout.FORMAT_VERSION or not all(
            layout.columns_in(self._db, kind) >= set(kind.names) for kind in layout.STORED
        ):
            # An earlier release wrote it. Reading changes nothing, so update a temporary copy.
            stored, self._db = self._db, sqlite3.connect("", isolation_level=None)
            stored.backup(self._db)
            stored.close()
            layout.bring_up_to_date(self._db, version)
        self._db.execute("PRAGMA query_only = ON")
        self._db.execute("BEGIN")
        self.header = layout.read_header(self._db)
        self.duration_s = self.header.duration_s or newest_time(self._db)

    def query(self, sql: str, *parameters: object) -> sqlite3.Cursor:
        return self._db.execute(sql, parameters)

    def filled_columns(self, kind: Kind) -> list[str]:
        """The columns that have a value anywhere. Without surrogates, half of them have none."""
        if kind not in self._filled:
            empty = list(kind.names)
            while empty:
                any_value = " OR ".join(f"[{name}] NOTNULL" for name in empty)
                sql = f"SELECT {layout.quoted(empty)} FROM {kind.table} WHERE {any_value} LIMIT 1"
                if not (row := self.query(sql).fetchone()):
                    break
                empty = [name for name, value in zip(empty, row, strict=True) if value is None]
            self._filled[kind] = [name for name in kind.names if name not in empty]
        return self._filled[kind]

    def events(
        self, event_type: type[E], since: float = -math.inf, until: float = math.inf
    ) -> Iterator[E]:
        """The events of one kind between two times, both included, in order of time."""
        clause = "WHERE t >= ? AND t <= ? ORDER BY t"
        return (event for _, event in select(self._db, KIND_OF[event_type], clause, since, until))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        self._db.close()
        refuse_if_damaged(error, self.path)
