"""Changes to rows that are already stored, when the signal behind them has changed."""

import math
import sqlite3
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

from stream_adapters.results.records import KIND_OF, Kind
from stream_adapters.results.store import layout
from stream_engine.events import DayNight, Hourly, Mark, Notice
from stream_engine.ports import SAME_EVENT_S

SAME_VALUE = 1e-4  # a row that differs by less is not worth a second message
# The notices that describe the signal. The others tell what happened to the service.
OF_SIGNAL = ("gap_", "apnoea_", "periodic_breathing_")
FAR_S = 1e8
_HOURS = (Hourly, DayNight)


def clear(db: sqlite3.Connection, kind: Kind, span: tuple[float, float]) -> None:
    db.execute(f"DELETE FROM {kind.table} WHERE t > ? AND t <= ?", span)


def make_way(
    db: sqlite3.Connection, kind: Kind, events: Sequence[Any], span: tuple[float, float] | None
) -> list[Any]:
    """Delete the span's published rows, but for those that the events repeat. Give the rest."""
    times = [event.t for event in events]
    if kind.event_type in _HOURS:
        span = None  # an hour's row stays until another takes its place
    reach = [*times, *(span or ())]
    if not reach:
        return []
    stored = db.execute(
        f"SELECT seq, {layout.quoted(kind.names)} FROM {kind.table} WHERE t BETWEEN ? AND ? "
        "ORDER BY t",
        (min(reach) - SAME_EVENT_S, max(reach) + SAME_EVENT_S),
    ).fetchall()
    stored_t, kept, fresh = [row[1] for row in stored], set(), []
    for event in events:
        first, stop = (bisect_left(stored_t, event.t + s) for s in (-SAME_EVENT_S, SAME_EVENT_S))
        same = [row[0] for row in stored[first:stop] if _is_same(row[2:], kind.row(event)[1:])]
        kept.update(same)
        if not (same or _was_told(db, event)):
            fresh.append(event)
    if span:
        stale = [
            (seq,)
            for seq, t, code, *_ in stored
            if span[0] < t <= span[1] and seq not in kept
            if kind.event_type is not Notice or code.startswith(OF_SIGNAL)
        ]
        db.executemany(f"DELETE FROM {kind.table} WHERE seq = ?", stale)
    return fresh


def redate(db: sqlite3.Connection, start: float, back_s: float) -> None:
    """A new date moves the clock hours. An earlier origin moves every window and block too."""
    for kind in layout.STORED:
        if kind.event_type in (Notice, Mark):
            # By way of far away, since no two marks may meet at one time even for a moment.
            db.execute(f"UPDATE {kind.table} SET t = t + ?", (FAR_S + back_s,))
            db.execute(f"UPDATE {kind.table} SET t = round(t - ?, 6)", (FAR_S,))
        elif back_s or kind.event_type in _HOURS:
            db.execute(f"DELETE FROM {kind.table}")
    layout.write_header(db, {"start": start})


def _was_told(db: sqlite3.Connection, event: Any) -> bool:
    """Whether this is a warning that a monitor gives only once, and an earlier one gave it."""
    if not isinstance(event, Notice) or event.code.startswith(OF_SIGNAL):
        return False
    query = f"SELECT 1 FROM {KIND_OF[Notice].table} WHERE code = ? LIMIT 1"
    return db.execute(query, (event.code,)).fetchone() is not None


def _is_same(stored: Sequence[Any], new: Sequence[Any]) -> bool:
    return all(
        math.isclose(a, b, rel_tol=SAME_VALUE, abs_tol=SAME_VALUE)
        if isinstance(a, float) and isinstance(b, float)
        else a == b
        for a, b in zip(stored, new, strict=True)
    )
