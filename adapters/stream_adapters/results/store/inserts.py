"""Inserts rows, with two economies for the many that an offline analysis brings at once."""

import sqlite3
from collections.abc import Sequence
from itertools import chain
from operator import itemgetter
from typing import Any, TypeAlias

from stream_adapters.results.records import Kind
from stream_adapters.results.store.layout import quoted
from stream_engine.events import DayNight, Hourly

Rows: TypeAlias = list[tuple[Any, ...]]

BULK_ROWS = 32  # from here on, an economy repays the preparing of another statement
NARROW_COLUMNS = 8  # up to here, running a statement costs more than binding a row's values


def insert(db: sqlite3.Connection, kind: Kind, names: Sequence[str], rows: Rows) -> int:
    """Insert the rows and give the number that were not duplicates."""
    if len(rows) >= BULK_ROWS and len(names) > NARROW_COLUMNS:
        names, rows = _without_empty_columns(names, rows)
    conflict = "REPLACE" if kind.event_type in (Hourly, DayNight) else "IGNORE"
    into = f"INSERT OR {conflict} INTO {kind.table} ({quoted(names)}) VALUES "
    marks = f"({', '.join('?' * len(names))})"
    bundled = len(rows) - len(rows) % BULK_ROWS if len(names) <= NARROW_COLUMNS else 0
    count = 0
    if bundled:
        bundles = (
            tuple(chain.from_iterable(rows[first : first + BULK_ROWS]))
            for first in range(0, bundled, BULK_ROWS)
        )
        count += db.executemany(into + ", ".join([marks] * BULK_ROWS), bundles).rowcount
    if bundled < len(rows):
        count += db.executemany(into + marks, rows[bundled:]).rowcount
    return count


def _without_empty_columns(names: Sequence[str], rows: Rows) -> tuple[Sequence[str], Rows]:
    """Binding None is slow, and without surrogates half of a rolling row is None."""
    gaps = [index for index, value in enumerate(rows[0]) if value is None]
    if len(gaps) < 2:
        return names, rows
    columns = zip(*set(map(itemgetter(*gaps), rows)), strict=True)
    empty = {index for index, seen in zip(gaps, columns, strict=True) if set(seen) == {None}}
    pick = itemgetter(*(index for index in range(len(names)) if index not in empty))
    return pick(names), list(map(pick, rows))
