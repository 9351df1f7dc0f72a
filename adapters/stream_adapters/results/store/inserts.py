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

BUNDLE_CELLS = 999  # for each statement: as many as any SQLite takes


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
    kind, places = KIND_OF[table.event_type], filled(table)
    names = tuple(column.name for column in places)
    values = table.values.take(list(places.values()), axis=1)
    if first_seq is not None:
        names += ("seq",)
        values = np.column_stack((values, first_seq + np.arange(len(table))))
    words = np.array([*table.words, None], object)
    texts = {
        place: words[np.nan_to_num(values[:, place], nan=-1).astype(int)].tolist()
        for place, column in enumerate(places)
        if column.held is str
    }
    size = BUNDLE_CELLS // max(len(names), 1)
    for first in range(0, len(table), size):
        bundle = values[first : first + size]
        cells = bundle.ravel().tolist()
        for place, own in texts.items():
            cells[place :: len(names)] = own[first : first + size]
        db.execute(_statement(kind, names, len(bundle)), cells)


@lru_cache(maxsize=64)
def _statement(kind: Kind, names: tuple[str, ...], rows: int = 1) -> str:
    conflict = "REPLACE" if kind.event_type in (Hourly, DayNight) else "IGNORE"
    marks = ", ".join([f"({', '.join('?' * len(names))})"] * rows)
    return f"INSERT OR {conflict} INTO {kind.table} ({quoted(names)}) VALUES {marks}"


def _encodable(notice: Notice) -> Notice:
    """A message may quote a file name whose bytes are not text."""
    return replace(notice, message=notice.message.encode(errors="backslashreplace").decode())
