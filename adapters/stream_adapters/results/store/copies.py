"""The copies of one store that the hosts of a cluster hold.

Each is the same store up to some position in the cluster's log, so the one that has got furthest
stands for all. It lacks something only if its host was away for longer than the log is kept.
"""

import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from stream_adapters.host.disk import sqlite_uri
from stream_adapters.results.records import KIND_OF
from stream_adapters.results.store import layout
from stream_engine.events import Beat, Condition, Curve, DayNight, Hourly, Rolling

HOLE_S = 30.0  # with neither a beat nor a rolling row
EDGE_S = 60.0  # no row is stored this long before or after others of its time
_WORKED_OUT = (Condition, Curve)


def furthest_first(stores: Iterable[Path]) -> list[list[Path]]:
    """These files, with the copies of one store together. Any other file stands alone."""
    copies: defaultdict[object, list[tuple[int, Path]]] = defaultdict(list)
    for path in stores:
        header = _header(path)
        position = header.get("position", 0)
        copies[header["store_id"] if position else path].append((-position, path))
    return [[path for _, path in sorted(set(found))] for found in copies.values()]


def is_shared(store: Path) -> bool:
    return bool(_header(store).get("position"))


def complete(store: Path, others: Sequence[Path]) -> None:
    """Fill the stretches of which the store has nothing from those of its copies that have."""
    start = _header(store).get("start")
    for other in (other for other in others if _header(other).get("start") == start):
        with closing(_connect(store)) as db:
            db.execute("ATTACH ? AS other", (f"{sqlite_uri(other.resolve())}?mode=rw",))
            with db:
                for begin, end in list(_holes(db)):
                    _fill(db, begin, end)


def _holes(db: sqlite3.Connection) -> Iterator[tuple[float, float]]:
    """The stretches in which only the other copy has signal."""
    tables = [KIND_OF[Beat].table, KIND_OF[Rolling].table]
    ours, theirs = (
        " UNION ".join(f"SELECT t FROM {name}.{table}" for table in tables)
        for name in ("main", "other")
    )
    times = [t for (t,) in db.execute(f"{ours} ORDER BY t")]
    for begin, end in pairwise([-math.inf, *times, math.inf]):
        inside = f"SELECT 1 FROM ({theirs}) WHERE t > ? AND t < ? LIMIT 1"
        if end - begin > HOLE_S and db.execute(inside, (begin, end)).fetchone():
            yield begin, end


def _fill(db: sqlite3.Connection, begin: float, end: float) -> None:
    for kind in (kind for kind in layout.STORED if kind.event_type not in _WORKED_OUT):
        names = layout.quoted(("seq", *kind.names) if kind in layout.PUBLISHED else kind.names)
        # An hour's row is dated by its beginning, and a day's long before it is made.
        since = -math.inf if kind.event_type in (Hourly, DayNight) else begin - EDGE_S
        db.execute(
            f"INSERT OR IGNORE INTO main.{kind.table} ({names}) "
            f"SELECT {names} FROM other.{kind.table} WHERE t > ? AND t < ?",
            (since, end + EDGE_S),
        )
    for event_type in _WORKED_OUT:
        db.execute(f"DELETE FROM main.{KIND_OF[event_type].table}")


def _connect(store: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{sqlite_uri(store.resolve())}?mode=rw", uri=True)


def _header(store: Path) -> dict[str, Any]:
    """Empty for a file that cannot be read, which is explained when it is opened."""
    with suppress(sqlite3.Error, ValueError, TypeError), closing(_connect(store)) as db:
        return {key: json.loads(value) for key, value in db.execute("SELECT * FROM header")}
    return {}
