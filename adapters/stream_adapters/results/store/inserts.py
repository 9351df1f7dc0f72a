"""Inserts rows: the few of a live step as events, and the many of a recording as tables."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from stream_adapters.results.records import KIND_OF, Kind, filled
from stream_adapters.results.store.layout import quoted
from stream_engine.events import DayNight, Hourly, Notice, Spectrum
from stream_engine.table import Table

BUNDLE_CELLS = 256  # running a statement costs as much as binding some ten values to it


def insert_events(db: sqlite3.Connection, kind: Kind, events: Sequence[Any]) -> None:
    if kind.event_type is Spectrum:
        rows = [(s.t, s.source, json.dumps(s.coherence)) for s in events if s.source == "epoch"]
    else:
        rows = list(map(kind.row, events))
    db.executemany(_statement(kind, kind.names), rows)


def insert_numbered(db: sqlite3.Connection, kind: Kind, numbered: Mapping[int, Any]) -> list[int]:
    """Insert events under their `seq`, and give the `seq` of those that were new."""
    if kind.event_type is Notice:
        numbered = {seq: _encodable(notice) for seq, notice in numbered.items()}
    rows = [(seq, *kind.row(event)) for seq, event in numbered.items()]
    if db.executemany(_statement(kind, ("seq", *kind.names)), rows).rowcount == len(rows):
        return list(numbered)
    kept = db.execute(f"SELECT seq FROM {kind.table} WHERE seq >= ?", (min(numbered),))
    return [seq for (seq,) in kept]


def insert_table(db: sqlite3.Connection, table: Table, first_seq: int | None) -> None:
    """Insert its rows, numbered if they are of a published kind.

    Numbers go in as they are: SQLite stores NaN as NULL, and 1.0 as 1 where the column is whole.
    """
    kind = KIND_OF[table.event_type]
    columns = filled(table)
    names = ["seq"] * (first_seq is not None) + [column.name for column in columns]
    cells = np.empty((len(table), len(names)), object)
    if first_seq is not None:
        cells[:, 0] = np.arange(first_seq, first_seq + len(table))
    words = np.array([*table.words, None], object)
    for place, (column, values) in enumerate(columns.items(), first_seq is not None):
        is_text = column.held is str
        cells[:, place] = words[np.nan_to_num(values, nan=-1).astype(int)] if is_text else values
    size = max(1, BUNDLE_CELLS // len(names))
    bundled = len(table) - len(table) % size
    for count, part in ((size, cells[:bundled]), (1, cells[bundled:])):
        if len(part):
            bundles = part.reshape(-1, count * len(names)).tolist()
            db.executemany(_statement(kind, tuple(names), count), bundles)


@lru_cache(maxsize=64)
def _statement(kind: Kind, names: tuple[str, ...], rows: int = 1) -> str:
    conflict = "REPLACE" if kind.event_type in (Hourly, DayNight) else "IGNORE"
    marks = ", ".join([f"({', '.join('?' * len(names))})"] * rows)
    return f"INSERT OR {conflict} INTO {kind.table} ({quoted(names)}) VALUES {marks}"


def _encodable(notice: Notice) -> Notice:
    """A message may quote a file name whose bytes are not text."""
    return replace(notice, message=notice.message.encode(errors="backslashreplace").decode())
