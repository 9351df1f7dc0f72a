"""The CSV tables and `summary.json`, made from one snapshot of a store.

A day has two million cells. SQLite prints each row itself, so that Python handles three objects
a row instead of one a cell, and only a page of rows is in memory at a time.
"""

import json
from collections.abc import Iterator
from pathlib import Path

from stream_adapters.records import Column, Kind, iso_time
from stream_adapters.sinks.store import Results
from stream_adapters.sinks.store.folder import SUMMARY_FILE, replacing
from stream_adapters.sinks.store.layout import STORED, value_type
from stream_adapters.summary import Summary, summarise
from stream_adapters.text import printable, spreadsheet_text
from stream_engine.events import Notice, Spectrum

PAGE_ROWS = 2000
PRINTF_CELLS = 64  # SQLite allows a function about a hundred arguments
MINUTE_MS = 60_000
_TIMES = ("t", "t_start", "t_ins", "t_exp", "t_end")
_FREE_TEXT = (Notice, Spectrum)  # all other text is the engine's own codes, with no comma in them


def export_tables(folder: Path) -> Summary:
    """Write every table and the summary beside the store, and return the summary."""
    with Results(folder) as results:
        results.define("text_cell", _text_cell)
        for kind in STORED:
            with replacing(folder / f"{kind.table}.csv") as file:
                file.write(",".join(("t", "time", *kind.names[1:])) + "\n")
                file.writelines(_pages(results, kind))
        summary = summarise(results)
    with replacing(folder / SUMMARY_FILE) as file:
        file.write(json.dumps(summary, indent=2, allow_nan=False) + "\n")
    return summary


def _pages(results: Results, kind: Kind) -> Iterator[str]:
    t, *others = (_cell(kind, column) for column in kind.columns)
    rest = " || ',' || ".join(
        _printf(others[first : first + PRINTF_CELLS])
        for first in range(0, len(others), PRINTF_CELLS)
    )
    rows = results.query(f"SELECT t, {_printf([t])}, {rest} FROM {kind.table} ORDER BY t")
    while page := rows.fetchmany(PAGE_ROWS):
        yield "".join(_lines(results, page))


def _lines(results: Results, page: list[tuple[float, str, str]]) -> Iterator[str]:
    """Put `time` into each row, asking the calendar only when the minute changes."""
    start = results.header.start
    if start is None:
        yield from (f"{t_text},,{rest}\n" for _, t_text, rest in page)
        return
    current, before, after = None, "", ""
    for t, t_text, rest in page:
        minute, ms = divmod(round((start + t) * 1000), MINUTE_MS)
        if minute != current:
            current = minute
            before, _, after = str(iso_time(0, minute * 60, results.zone)).partition("00.000")
        digits = str(100_000 + ms)
        yield f"{t_text},{before}{digits[1:3]}.{digits[3:]}{after},{rest}\n"


def _cell(kind: Kind, column: Column) -> tuple[str, str]:
    """The `printf` format and the SQL expression of a column. `%s` prints NULL as nothing."""
    name, held = f'"{column.name}"', value_type(column)
    if column.name in _TIMES:
        return "%!.6f", name  # to the microsecond, with no trailing zeros
    if column.name == "rr_ms":
        return "%s", f"CASE WHEN {name} NOTNULL THEN printf('%!.3f', {name}) END"
    if held is bool:
        return "%s", f"CASE {name} WHEN 1 THEN 'true' WHEN 0 THEN 'false' END"
    if held in (str, tuple) and kind.event_type in _FREE_TEXT:
        return "%s", f"text_cell({name})"
    return "%s", name


def _printf(cells: list[tuple[str, str]]) -> str:
    formats, expressions = zip(*cells, strict=True)
    return f"printf('{','.join(formats)}', {', '.join(expressions)})"


def _text_cell(text: str | None) -> str:
    if not text:
        return ""
    return '"' + spreadsheet_text(printable(text, len(text))).replace('"', '""') + '"'
