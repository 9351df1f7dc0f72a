"""Takes a monitor's results to the store and the long tables, some hours' worth at a time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from stream_adapters.results.store import Store
from stream_adapters.results.tables import LongTables
from stream_engine.events import Event
from stream_engine.table import Result, Table, columns_of

ROWS_AT_ONCE = 25_000  # about four hours, whose windows are enough to fill a page of a table


class Keeper:
    def __init__(self, store: Store, long_tables: LongTables) -> None:
        self._store, self._long_tables = store, long_tables
        self._events: list[Event] = []
        self._tables: defaultdict[type, list[Table]] = defaultdict(list)
        self._rows = 0

    def take(self, results: Iterable[Result]) -> None:
        for result in results:
            if isinstance(result, Table):
                self._tables[result.event_type].append(result)
                self._rows += len(result)
            else:
                self._events.append(result)
                self._rows += 1
        if self._rows >= ROWS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        for table in map(_joined, self._tables.values()):
            self._store.append_table(table)
            self._long_tables.write(table)
        self._store.append(self._events)
        self._tables.clear()
        self._events, self._rows = [], 0


def _joined(tables: Sequence[Table]) -> Table:
    """One after another, with their words in one list."""
    event_type = tables[0].event_type
    texts = [place for place, column in enumerate(columns_of(event_type)) if column.held is str]
    values = np.concatenate([table.values for table in tables])
    words: dict[str, int] = {}
    first = 0
    for table in tables:
        own = slice(first, first := first + len(table))
        codes = np.array([*(words.setdefault(word, len(words)) for word in table.words), np.nan])
        values[own, texts] = codes[np.nan_to_num(values[own, texts], nan=-1).astype(int)]
    return Table(event_type, values, list(words))
