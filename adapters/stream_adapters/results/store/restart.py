"""What a service reads from its store in order to go on where it stopped."""

import heapq
import sqlite3
from itertools import islice
from operator import itemgetter

from stream_adapters.results.store import layout
from stream_adapters.results.store.reader import selected
from stream_engine.events import Baroreflex, Epoch, Event, Flow, Granger, Hourly, Rolling
from stream_engine.ports import DRIFTING

HOUR_S = 3600.0


def newest_final(db: sqlite3.Connection) -> dict[type, float]:
    times: dict[type, float] = {}
    for event_type in (*DRIFTING, Rolling, Hourly):
        final = "WHERE NOT partial" if event_type is Hourly else ""
        for event in selected(db, event_type, f"{final} ORDER BY t DESC LIMIT 1"):
            times[event_type] = event.t
    return times


def restoring_events(db: sqlite3.Connection, until: float) -> list[Event]:
    hours = selected(db, Hourly, "WHERE t <= ? ORDER BY t DESC LIMIT 25", until - HOUR_S)
    since = max((hour.t + HOUR_S for hour in hours if not hour.partial), default=-HOUR_S)
    events = hours
    for averaged in (Epoch, Rolling):
        events += selected(db, averaged, "WHERE t > ? AND t <= ? ORDER BY t", since, until)
    last = "WHERE t <= ? ORDER BY t DESC LIMIT 1"
    for event_type in (Epoch, Rolling):
        events += selected(db, event_type, last, min(since, until))
    for chained in (Granger, Baroreflex, Flow):
        events += selected(db, chained, last, until)
    return events


def highest_seq(db: sqlite3.Connection) -> int:
    queries = (f"SELECT max(seq) FROM {kind.table}" for kind in layout.PUBLISHED)
    return max(int(db.execute(query).fetchone()[0] or 0) for query in queries)


def posted_after(db: sqlite3.Connection, after: int, limit: int) -> list[tuple[int, Event, bool]]:
    """The first published rows past a `seq`: that of each, its event, and whether it was late."""
    clause, asked = "WHERE seq > ? ORDER BY seq LIMIT ?", (after, limit)
    tables = []
    for kind in layout.PUBLISHED:
        numbers = [seq for (seq,) in db.execute(f"SELECT seq FROM {kind.table} {clause}", asked)]
        tables.append(zip(numbers, selected(db, kind.event_type, clause, *asked), strict=True))
    oldest = list(islice(heapq.merge(*tables, key=itemgetter(0)), limit))
    span = after, max((seq for seq, _ in oldest), default=after)
    late = {seq for (seq,) in db.execute("SELECT seq FROM late WHERE seq > ? AND seq <= ?", span)}
    return [(seq, event, seq in late) for seq, event in oldest]
