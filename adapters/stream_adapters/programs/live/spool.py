"""A subject's recent samples, exactly as they were analysed, in a hidden file beside its store.

It is what lets a backlog be analysed with the signal around it, and a restart go on without
warming up. Like the store's, a commit outlives `kill -9`. Deleting the file while the service is
stopped loses no result.
"""

import json
import random
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from stream_adapters.host.disk import sqlite_uri
from stream_adapters.results.store.folder import storage_errors
from stream_engine.arrays import Floats
from stream_engine.clock.coverage import part_of
from stream_engine.clock.past import Change, Cut, Doubt
from stream_engine.events import Channel, Chunk

SPOOL_FILE = ".spool.sqlite"
LONGEST_ROW_S = 60.0  # so that a row which reaches into a stretch is found by where it begins
# A checkpoint waits for the disk. Each spool draws the length of log at which it makes one, so that
# subjects who began together do not all wait at the same moment.
WAL_PAGES = range(250, 750)
_SET_UP = """
    PRAGMA page_size = 8192; PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA journal_mode = {journal}; PRAGMA synchronous = NORMAL;
    PRAGMA cache_size = -64; PRAGMA wal_autocheckpoint = {pages}; PRAGMA fullfsync = ON;
    BEGIN;
    CREATE TABLE IF NOT EXISTS state (id INTEGER PRIMARY KEY, json TEXT);
    CREATE TABLE IF NOT EXISTS signal (
        channel TEXT, t REAL, t_end REAL, fs REAL, uncertainty_s REAL, type TEXT, samples BLOB
    );
    CREATE INDEX IF NOT EXISTS signal_t ON signal (t, channel, t_end, fs);
    COMMIT
"""
_REACHING = "t > :begin - :longest AND t < :end AND t_end > :begin AND channel = :channel"


def is_unfinished(folder: Path) -> bool:
    """Whether a service was cut short while it had this subject open."""
    with suppress(sqlite3.Error):
        uri = f"{sqlite_uri((folder / SPOOL_FILE).resolve())}?mode=rw"
        with closing(sqlite3.connect(uri, uri=True)) as db:
            return not _state(db).get("finished", True)
    return False


def remove_spool(folder: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        (folder / f"{SPOOL_FILE}{suffix}").unlink(missing_ok=True)


class SpoolFile:
    """Without a folder it is a temporary file, which goes with the process however that ends."""

    def __init__(self, folder: Path | None) -> None:
        self._path = folder / SPOOL_FILE if folder else Path("a temporary file")
        with storage_errors(self._path):
            try:
                self._connect(folder)
            except sqlite3.DatabaseError as error:
                if not folder or isinstance(error, sqlite3.OperationalError):
                    raise
                remove_spool(folder)  # it is damaged, and holds no result
                self._connect(folder)

    def state(self) -> Mapping[str, Any]:
        with self._transaction():
            return _state(self._db)

    def stretches(self) -> Iterable[tuple[Channel, float, float, float]]:
        with self._transaction():
            return self._db.execute(
                "SELECT channel, t, t_end, fs FROM signal ORDER BY t"
            ).fetchall()

    def read(self, channel: Channel, begin: float, end: float) -> Sequence[Chunk]:
        with self._transaction():
            return self._select(_stretch(channel, begin, end))

    def commit(self, changes: Sequence[Change], state: Mapping[str, Any], oldest: float) -> None:
        with self._transaction():
            for change in changes:
                if isinstance(change, Chunk):
                    self._insert(change)
                elif isinstance(change, Cut):
                    stretch = self._isolate(change.channel, change.t, np.inf)
                    self._db.execute(f"DELETE FROM signal WHERE {_REACHING}", stretch)
                elif isinstance(change, Doubt):
                    stretch = self._isolate(change.channel, change.begin, change.end)
                    update = "UPDATE signal SET uncertainty_s = max(uncertainty_s, :s)"
                    values = stretch | {"s": change.uncertainty_s}
                    self._db.execute(f"{update} WHERE {_REACHING}", values)
                else:
                    update = "UPDATE signal SET t = t + :s, t_end = t_end + :s"
                    self._db.execute(update, {"s": change.by_s})
            self._db.execute("DELETE FROM signal WHERE t < ?", (oldest - LONGEST_ROW_S,))
            self._db.execute("INSERT OR REPLACE INTO state VALUES (1, ?)", (json.dumps(state),))

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._db.executescript("PRAGMA incremental_vacuum")
        self._db.close()

    def _connect(self, folder: Path | None) -> None:
        self._db = sqlite3.connect(
            self._path if folder else "", check_same_thread=False, cached_statements=8
        )
        journal = "WAL" if folder else "MEMORY"
        try:
            self._db.executescript(_SET_UP.format(journal=journal, pages=random.choice(WAL_PAGES)))
        except sqlite3.Error:
            self._db.close()
            raise

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with storage_errors(self._path), self._db:
            yield

    def _select(self, stretch: Mapping[str, Any]) -> list[Chunk]:
        columns = "channel, t, fs, type, samples, uncertainty_s"
        rows = self._db.execute(f"SELECT {columns} FROM signal WHERE {_REACHING}", stretch)
        return [
            Chunk(channel, t, fs, np.frombuffer(samples, type_).astype(np.float64), uncertainty_s)
            for channel, t, fs, type_, samples, uncertainty_s in rows
        ]

    def _insert(self, chunk: Chunk) -> None:
        size = int(LONGEST_ROW_S * chunk.fs) - 1 or 1
        for first in range(0, len(chunk.samples), size):
            samples = narrowest(chunk.samples[first : first + size])
            t, t_end = (float(chunk.t + k / chunk.fs) for k in (first, first + len(samples)))
            about = chunk.channel, t, t_end, float(chunk.fs), float(chunk.uncertainty_s)
            self._db.execute(
                "INSERT INTO signal VALUES (?, ?, ?, ?, ?, ?, ?)",
                (*about, samples.dtype.str, samples.tobytes()),
            )

    def _isolate(self, channel: Channel, begin: float, end: float) -> dict[str, Any]:
        """Split the rows that cross either end of a stretch, and give what selects the inside."""
        inset_s = 0.0
        for t in (begin, end):
            crossing = _stretch(channel, t, t)
            chunks = self._select(crossing)
            self._db.execute(f"DELETE FROM signal WHERE {_REACHING}", crossing)
            for chunk in chunks:
                self._insert(part_of(chunk, chunk.t, t))
                self._insert(part_of(chunk, t))
                inset_s = 1 / chunk.fs
        return _stretch(channel, begin + inset_s, end - inset_s)


def _state(db: sqlite3.Connection) -> dict[str, Any]:
    row = db.execute("SELECT json FROM state").fetchone()
    return dict(json.loads(row[0])) if row else {}


def _stretch(channel: Channel, begin: float, end: float) -> dict[str, Any]:
    return {"channel": channel, "begin": begin, "end": end, "longest": LONGEST_ROW_S}


def narrowest(samples: Floats) -> np.ndarray[Any, Any]:
    """The same values in the fewest bytes."""
    missing = np.isnan(samples)
    with np.errstate(invalid="ignore", over="ignore"):
        single = samples.astype("<f4")
        if not ((single == samples) | missing).all():
            return samples.astype("<f8")
        whole = samples.astype("<i2")
    return whole if (whole == samples).all() else single
