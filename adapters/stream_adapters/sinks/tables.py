"""The CSV tables and `summary.json`, made a page of rows at a time from a snapshot of a store."""

import json
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from stream_adapters.records import Column, Kind, iso_time
from stream_adapters.sinks.csv_lines import Cells, csv_lines
from stream_adapters.sinks.store import Results
from stream_adapters.sinks.store.folder import SUMMARY_FILE, replacing
from stream_adapters.sinks.store.layout import STORED, quoted, value_type
from stream_adapters.summary import Summary, summarise
from stream_adapters.text import printable, spreadsheet_text
from stream_engine.arrays import Floats

PAGE_CELLS = 10_000  # few enough to stay in the CPU's cache
DECIMALS = dict.fromkeys(("t", "t_start", "t_ins", "t_exp", "t_end"), 6) | {"rr_ms": 3}
"""Times are written to the microsecond."""
_SECONDS = [f"{second:02}." for second in range(60)]
_MILLISECONDS = [f"{ms:03}" for ms in range(1000)]


def export_tables(folder: Path) -> Summary:
    """Write every table and the summary beside the store, and return the summary."""
    with Results(folder) as results:
        for kind in STORED:
            with replacing(folder / f"{kind.table}.csv") as file:
                file.write(",".join(("t", "time", *kind.names[1:])).encode() + b"\n")
                file.writelines(_pages(results, kind))
        summary = summarise(results)
    with replacing(folder / SUMMARY_FILE) as file:
        file.write(json.dumps(summary, indent=2, allow_nan=False).encode() + b"\n")
    return summary


def _pages(results: Results, kind: Kind) -> Iterator[bytes]:
    names = results.filled_columns(kind)
    if not names:
        return
    rows = results.query(f"SELECT {quoted(names)} FROM {kind.table} ORDER BY t")
    while page := rows.fetchmany(PAGE_CELLS // len(names)):
        stored = dict(zip(names, zip(*page, strict=True), strict=True))
        t, *others = ([_cells(c, stored[c.name])] if c.name in stored else [] for c in kind.columns)
        start = results.header.start
        time = [] if start is None else _clock_times(start + t[0].values, results.zone)
        yield csv_lines([t, time, *others])


def _cells(column: Column, stored: Sequence[Any]) -> Cells:
    held = value_type(column)
    if held in (str, tuple):
        codes = {text: code for code, text in enumerate(set(stored))}
        values = np.fromiter(map(codes.get, stored), float, len(stored))
        return Cells(values, words=list(map(text_cell, codes)))
    values = np.fromiter(stored, float, len(stored))
    if held is bool:
        return Cells(values, words=("false", "true"))
    return Cells(values, DECIMALS[column.name]) if column.name in DECIMALS else Cells(values)


def _clock_times(unix_s: Floats, zone: tzinfo) -> list[Cells]:
    """ISO times in four parts, so that the calendar is asked only once for each minute."""
    seconds, ms = np.divmod(np.rint(unix_s * 1000), 1000)
    minutes, minute = np.unique(seconds // 60, return_inverse=True)
    around = [str(iso_time(0, 60 * whole, zone)).partition("00.000") for whole in minutes.tolist()]
    return [
        Cells(minute.astype(float), words=[date for date, _, _ in around]),
        Cells(seconds % 60, words=_SECONDS),
        Cells(ms, words=_MILLISECONDS),
        Cells(minute.astype(float), words=[offset for _, _, offset in around]),
    ]


def text_cell(text: str | None) -> str:
    """Text as one CSV cell on one line, which no spreadsheet takes for a formula."""
    text = text or ""
    cell = spreadsheet_text(text if text.isprintable() else printable(text, len(text)))
    return '"' + cell.replace('"', '""') + '"' if any(c in cell for c in ',;"') else cell
