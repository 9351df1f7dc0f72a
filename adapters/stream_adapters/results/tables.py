"""The CSV tables and `summary.json`, written a page of rows at a time.

`export_tables` makes them all from a snapshot of a store. Reading the long tables back costs as
much as printing them, so an analysis writes those with `LongTables` as its results pass.
"""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import tzinfo
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, Self
from zoneinfo import ZoneInfo

import numpy as np

from stream_adapters.host.text import printable, spreadsheet_text
from stream_adapters.results.csv_lines import Cells, csv_lines
from stream_adapters.results.records import KIND_OF, Kind, filled, iso_time
from stream_adapters.results.store import Header, Results, StorageError
from stream_adapters.results.store.folder import (
    SUMMARY_FILE,
    HeldOpenError,
    replacing,
    storage_errors,
)
from stream_adapters.results.store.layout import STORED, quoted
from stream_adapters.results.summary import Summary, summarise
from stream_engine.arrays import Floats
from stream_engine.events import Beat, Breath, Event, Rolling
from stream_engine.table import Column, Table

LONG = tuple(KIND_OF[event_type] for event_type in (Beat, Breath, Rolling))
PAGE_ROWS = 4000  # enough to repay NumPy's cost for each call, and few enough for the CPU's cache
DECIMALS = dict.fromkeys(("t", "t_start", "t_ins", "t_exp", "t_end"), 6) | {"rr_ms": 3}
"""Times are written to the microsecond."""
_SECONDS = [f"{second:02}." for second in range(60)]
_MILLISECONDS = [f"{ms:03}" for ms in range(1000)]


def export_tables(folder: Path, *, but: Collection[Kind] = ()) -> Summary:
    """Write the tables and the summary beside the store, and return the summary.

    Tables that another program holds open are reported after the rest are written.
    """
    held = []
    with Results(folder) as results:
        for kind in STORED:
            if kind.exported and kind not in but:
                try:
                    with _table(folder, kind) as file:
                        file.writelines(_stored_pages(results, kind))
                except HeldOpenError as error:
                    held.append(error)
        summary = summarise(results)
    with replacing(folder / SUMMARY_FILE) as file:
        file.write(json.dumps(summary, indent=2, allow_nan=False).encode() + b"\n")
    if held:
        raise HeldOpenError("\n".join(map(str, held))) from held[0].__cause__
    return summary


def write_table(folder: Path, kind: Kind, events: Sequence[Event]) -> None:
    """Write one table from events that the store does not hold."""
    with Results(folder) as results, _table(folder, kind) as file:
        if events:
            file.writelines(_pages(Table.of(kind.event_type, events), results.header))


class LongTables:
    """Writes the `LONG` tables of one monitor. They appear when the block ends without error."""

    def __init__(self, folder: Path, header: Header) -> None:
        self._folder, self._header = folder, header
        with ExitStack() as stack:
            self._files = {kind: stack.enter_context(_table(folder, kind)) for kind in LONG}
            self._open = stack.pop_all()

    def write(self, table: Table) -> None:
        """Add the next rows of one of them. A table of another kind is passed over."""
        kind = KIND_OF[table.event_type]
        if file := self._files.get(kind):
            with storage_errors(self._folder / f"{kind.table}.csv"):
                file.writelines(_pages(table, self._header))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if error[0] is None:
            self._open.close()
        else:
            # Whatever went wrong is the caller's to report, and is no failure of these files.
            with suppress(StorageError):
                self._open.__exit__(*error)


@contextmanager
def _table(folder: Path, kind: Kind) -> Iterator[BinaryIO]:
    with replacing(folder / f"{kind.table}.csv") as file:
        file.write(",".join(("t", "time", *kind.names[1:])).encode() + b"\n")
        yield file


def _pages(table: Table, header: Header) -> Iterator[bytes]:
    kind, places = KIND_OF[table.event_type], filled(table)
    words = list(map(text_cell, table.words))
    for first in range(0, len(table), PAGE_ROWS):
        page = table.values[first : first + PAGE_ROWS].take(list(places.values()), axis=1)
        columns = zip(places, page.T.copy(), strict=True)
        yield _lines(kind, {c.name: _cells(c, values, words) for c, values in columns}, header)


def _stored_pages(results: Results, kind: Kind) -> Iterator[bytes]:
    if names := results.filled_columns(kind):
        columns = [column for column in kind.columns if column.name in names]
        rows = results.query(f"SELECT {quoted(names)} FROM {kind.table} ORDER BY t")
        while page := rows.fetchmany(PAGE_ROWS):
            stored = zip(columns, zip(*page, strict=True), strict=True)
            yield _lines(kind, {c.name: _stored_cells(c, of) for c, of in stored}, results.header)


def _stored_cells(column: Column, stored: Sequence[Any]) -> Cells:
    if column.held not in (str, tuple):
        return _cells(column, np.fromiter(stored, float, len(stored)), ())
    codes = {text: code for code, text in enumerate(set(stored))}
    values = np.fromiter(map(codes.get, stored), float, len(stored))
    return Cells(values, words=list(map(text_cell, codes)))


def _cells(column: Column, values: Floats, words: Sequence[str]) -> Cells:
    if column.held in (str, bool):
        return Cells(values, words=words if column.held is str else ("false", "true"))
    return Cells(values, DECIMALS.get(column.name))


def _lines(kind: Kind, cells: Mapping[str, Cells], header: Header) -> bytes:
    """Columns that have no cells are empty."""
    t, *others = ([cells[name]] if name in cells else [] for name in kind.names)
    zone = ZoneInfo(header.settings.timezone)
    time = [] if header.start is None else _clock_times(header.start + t[0].values, zone)
    return csv_lines([t, time, *others])


def _clock_times(unix_s: Floats, zone: tzinfo) -> list[Cells]:
    """ISO times in four parts, so that the calendar is asked only once for each minute."""
    seconds, ms = np.divmod(np.rint(unix_s * 1000), 1000)
    minutes, minute = np.unique(seconds // 60, return_inverse=True)
    around = [_around_seconds(whole, zone) for whole in minutes.tolist()]
    return [
        Cells(minute.astype(float), words=[date for date, _ in around]),
        Cells(seconds % 60, words=_SECONDS),
        Cells(ms, words=_MILLISECONDS),
        Cells(minute.astype(float), words=[offset for _, offset in around]),
    ]


@lru_cache(maxsize=1024)  # the long tables ask for the same minutes in turn
def _around_seconds(unix_minute: float, zone: tzinfo) -> tuple[str, str]:
    date, _, offset = str(iso_time(0, 60 * unix_minute, zone)).partition("00.000")
    return date, offset


def text_cell(text: str | None) -> str:
    """Text as one CSV cell on one line, which no spreadsheet takes for a formula."""
    text = text or ""
    cell = spreadsheet_text(text if text.isprintable() else printable(text, len(text)))
    return '"' + cell.replace('"', '""') + '"' if any(c in cell for c in ',;"') else cell
