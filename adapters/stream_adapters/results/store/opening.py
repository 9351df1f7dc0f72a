"""Makes a store's file, and opens one for writing.

In WAL mode a commit is a write to the operating system with no wait for the disk. It outlives
`kill -9`; a power cut may take the last commits, but leaves the store whole.
"""

import random
import sqlite3
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path

from stream_adapters.host.zones import stood_for
from stream_adapters.results.store import layout
from stream_adapters.results.store.folder import draft_of
from stream_adapters.results.store.reader import BUSY_TIMEOUT_S
from stream_engine.errors import InputError
from stream_engine.settings import Settings

CACHE_KIB = 128  # appends touch only the last page of each table, and a ward has many stores
# A checkpoint is the only wait for the disk. Each store draws the length of log at which it makes
# one, so that the stores of a ward do not all wait at the same moment.
WAL_PAGES = range(192, 576)
# A commit writes whole pages. A live one has a few rows, and that of a recording has thousands.
LIVE_PAGE_BYTES, RECORDING_PAGE_BYTES = 4096, 16384


def make_file(path: Path, header: layout.Header) -> None:
    """Make an empty store, which appears only once it is whole."""
    page_bytes = LIVE_PAGE_BYTES if header.fingerprint is None else RECORDING_PAGE_BYTES
    with draft_of(path) as draft, closing(sqlite3.connect(draft)) as db:
        db.executescript(
            f"PRAGMA page_size = {page_bytes}; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF"
        )
        layout.bring_up_to_date(db)
        db.executescript("PRAGMA synchronous = NORMAL; PRAGMA fullfsync = ON")
        with db:
            layout.write_header(db, asdict(header))


def make_temporary(header: layout.Header) -> sqlite3.Connection:
    """Make an empty store in a file with no name."""
    db = connect("")
    db.execute("PRAGMA journal_mode = MEMORY")
    layout.bring_up_to_date(db)
    with db:
        layout.write_header(db, asdict(header))
    return db


def connect(path: Path | str) -> sqlite3.Connection:
    return sqlite3.connect(
        path, timeout=BUSY_TIMEOUT_S, check_same_thread=False, cached_statements=32
    )


def prepare(db: sqlite3.Connection, path: Path) -> None:
    """Set the connection up for appending, and bring an earlier release's store up to date."""
    version = layout.check_format(db, path)
    pages = random.choice(WAL_PAGES)
    page_bytes = db.execute("PRAGMA page_size").fetchone()[0]
    db.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA fullfsync = ON; "
        f"PRAGMA cache_size = -{CACHE_KIB}; PRAGMA wal_autocheckpoint = {pages}; "
        f"PRAGMA journal_size_limit = {2 * pages * page_bytes}"
    )
    layout.bring_up_to_date(db, version)


def resumed(header: layout.Header, settings: Settings, folder: Path) -> layout.Header:
    """The header with which a service goes on.

    Other settings are refused, but for the name of a zone that release 0.1.0 could not find.
    """
    zone = settings.timezone
    if header.version == "0.1.0" and stood_for(header.settings.timezone, zone):
        header = replace(header, settings=replace(header.settings, timezone=zone))
    if header.fingerprint is not None or header.finished:
        raise InputError(f"{folder} holds the analysis of a recording: choose another --out")
    if changes := layout.changed_settings(header, settings):
        raise InputError(
            f"{folder} holds results made with other settings ({'; '.join(changes)}): "
            "go back to those settings, or choose another --out"
        )
    return header
