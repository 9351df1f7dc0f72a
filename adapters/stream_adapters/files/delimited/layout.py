"""Works out from a file's first lines how its table is written.

The separator is the one that makes most of the text read as values. The table is the first run of
rows that all look alike. Its header is the best row of names above it, and whatever lies around
that header is a title, a row of units, or a remark that may state the rate.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from stream_adapters.files.delimited.cells import has_decimal_comma, is_value, number
from stream_adapters.files.labels import names_intervals, role_of
from stream_engine.errors import InputError

SEPARATORS = "\t;|, "  # the space stands for any run of white space
UNNAMED = "column "
SAMPLE_ROWS = 100
TABLE_ROWS = 8  # this many rows of values in a run are a table and not part of a title

TIME_NAME = re.compile(
    r"(?<![a-z])(time(stamps?)?|times|datetime|elapsed|zeit(stempel)?|uhrzeit|temps|tiempo|tempo"
    r"|tijd|millis|micros)(?![a-z])|^(t|ts|s|ms|(milli|m)?sec(ond)?s?|min(utes)?)(?![a-z\d])",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[]?\s*([mµμunk]?(s|v|sec|seconds?|volts?)|min|hh:.*|mm ?hg|a\.?u\.?|adc|l/(s|min)|%|ohms?"
    r"|units?|pm|nu|-|)\s*[)\]]?",
    re.IGNORECASE,
)
_SECONDS_WITH_A_COMMA = re.compile(r"0,[2-9]\d*|[12](,\d+)?")  # as beat intervals are
_STATED_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bfs\b|\bsrate\b|abtastrate)(?:\W*hz)?[^\w.-]*"
    r"(\d+(?:\.\d+|,\d{1,2}(?!\d))?)(?![,.]?\d)\W*(khz)?",
    re.IGNORECASE,
)


class Row(NamedTuple):
    line: int
    """How many lines come before it."""
    cells: list[str]


@dataclass(frozen=True, kw_only=True)
class Layout:
    separator: str
    skip_lines: int
    labels: Sequence[str]
    units: Sequence[str]
    sample: Sequence[Sequence[str]]
    """The cells of the first rows, column by column."""
    decimal_commas: Sequence[bool]
    stated_hz: float | None
    aliases: Sequence[str] = ()
    comment: re.Pattern[str] | None = None
    """What may follow the cells of a row."""


def split_rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that are not blank lines. A quoted cell may span lines."""
    if separator == " ":
        # The unit in 'ECG (mV)' is no column of its own.
        lines = (" ".join(line.split()).replace(" (", "(").replace(" [", "[") for line in lines)
    else:
        lines = (line if line.strip(" \n\x1a\0") else "" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 0
    try:
        for cells in reader:
            if cells:
                yield Row(line, cells)
            line = reader.line_num
    except csv.Error:
        raise InputError("a quotation mark is never closed: remove or close it") from None


def _filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _separator(lines: Sequence[str]) -> str:
    body = [line for line in lines if re.search(r"\d", line)][-SAMPLE_ROWS:]

    def text_in_values(separator: str) -> int:
        rows = [row.cells for line in body for row in split_rows([line], separator)]
        return sum(len(c) + 1 for cells in rows if len(cells) > 1 for c in cells if is_value(c))

    best = max(SEPARATORS, key=text_in_values)
    return best if text_in_values(best) > len(body) else SEPARATORS[0]


def _table_start(rows: Sequence[Row], numeric: Sequence[int]) -> int:
    """The index of the first row in the first long run of rows of values."""

    def holds_values(cells: Sequence[str]) -> bool:
        found = [cells[i] for i in numeric if i < len(cells) and cells[i].strip()]
        is_ruled = all(_UNIT.fullmatch(cell) or not cell.strip("-") for cell in found)
        return not _filled(cells) or (all(map(is_value, found)) and not is_ruled)

    run = longest = start = 0
    for index, row in enumerate(rows):
        run = run + 1 if holds_values(row.cells) else 0
        if run > longest:
            longest, start = run, index + 1 - run
        if run == TABLE_ROWS:
            break
    return start


def _names(row: Row) -> list[str]:
    names = [cell.strip().strip("'").strip() for cell in row.cells]
    names[0] = names[0].lstrip("#%\ufeff").strip()
    return names[1:] if row.cells[0] in ("#", "%") else names


def _known_names(names: Sequence[str]) -> int:
    named = (name for name in names if not _UNIT.fullmatch(name))
    return sum(
        bool(role_of(name) or names_intervals(name) or TIME_NAME.search(name)) for name in named
    )


def _header(above: Sequence[Row], numeric: Sequence[int]) -> Row | None:
    """The row that names every column of values but perhaps the first, as an index may go bare."""

    def names_all(row: Row) -> bool:
        names = _names(row) + [""] * (numeric[-1] + 1)
        named = [bool(names[i]) and not is_value(names[i]) for i in numeric]
        return all(named[1:]) and any(named) and not is_value(names[numeric[0]])

    def merit(row: Row) -> tuple[int, bool, int]:
        names = _names(row)
        return _known_names(names), not all(map(_UNIT.fullmatch, names)), row.line

    return max(filter(names_all, above), key=merit, default=None)


def _short_header(above: Sequence[Row], table: Sequence[Row], width: int) -> Row | None:
    """A header with too few names, made whole if it only lacks one for a row number, as in R."""
    row = next((row for row in reversed(above) if _known_names(_names(row))), None)
    if row is None:
        return None
    counts = [number(row.cells[0]) or 0 for row in table[:TABLE_ROWS]]
    if len(row.cells) == width - 1 and all(b - a == 1 for a, b in pairwise(counts)):
        return Row(row.line, ["", *row.cells])
    if len(row.cells) >= width:
        return row
    if len(row.cells) > 1 and not row.cells[0].startswith(("#", "%")):
        raise InputError(
            f"line {row.line + 1} names {len(row.cells)} columns, but the rows hold {width}. "
            "Name every column; if commas are decimal marks too, save it with semicolons"
        )
    return None


def _is_remark(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row between the header and the table is other than a row with a bad cell."""
    has_values = any(re.search(r"\d", c) and is_value(c) for c in row.cells[numeric[0] :])
    return not has_values or row.cells[0].rstrip().endswith(("=", ":"))


def _is_statement(row: Row) -> bool:
    """Whether it is a line such as 'Start time: 10:00', whose words name no columns."""
    return any(a.rstrip().endswith((":", "=")) and is_value(b) for a, b in pairwise(row.cells))


def find_layout(lines: Sequence[str], separator: str | None = None) -> Layout:
    separator = separator or _separator(lines)
    rows = list(split_rows(lines, separator))
    body = [row.cells for row in rows if any(map(is_value, row.cells))] if rows else []
    if not body:
        raise InputError("it holds no rows of numbers: check that the export finished")
    body = body[len(body) // 2 :][-SAMPLE_ROWS:]
    width = Counter(map(len, body)).most_common(1)[0][0]
    columns = [[c[i] for c in body if i < len(c) and c[i].strip()] for i in range(width)]
    numeric = [i for i, c in enumerate(columns) if 2 * sum(map(is_value, c)) > len(c)]
    if not numeric:
        raise InputError("it holds no column of numbers: give a table of samples")

    start = _table_start(rows, numeric)
    above = [row for row in rows[:start] if not _is_statement(row)]
    header = _header(above, numeric)
    if (
        header is None
        and separator == ","
        and width == 2
        and "." not in "".join(map("".join, body))
    ):
        name, *more = rows[start - 1].cells if start else [""]
        is_named = not more and (role_of(name) or names_intervals(name))
        if is_named or all(_SECONDS_WITH_A_COMMA.fullmatch(",".join(cells)) for cells in body):
            return find_layout(lines, ";")  # one column with decimal commas
    header = header or _short_header(above, rows[start:], numeric[-1] + 1)
    while start and rows[start - 1] != header and not _is_remark(rows[start - 1], numeric):
        if header is None or rows[start - 1].line <= header.line:
            break
        start -= 1

    labels = _names(header) if header else []
    below = [_names(row) for row in rows[:start] if header and row.line > header.line]
    units = next((names for names in below if any(n and _UNIT.fullmatch(n) for n in names)), [])
    width = max(width, _filled(labels))
    sample = [[r.cells[i] if i < len(r.cells) else "" for r in rows[start:]] for i in range(width)]
    commas = [has_decimal_comma(column[-SAMPLE_ROWS * 5 :]) for column in sample]
    stated = _STATED_RATE.search("".join(lines[: rows[start].line]))
    return Layout(
        separator=separator,
        skip_lines=rows[start].line,
        labels=[name or f"{UNNAMED}{i}" for i, name in enumerate((labels + [""] * width)[:width])],
        units=[unit.strip("()[] ") for unit in (units + [""] * width)[:width]],
        sample=sample,
        decimal_commas=[any(commas) if comma is None else comma for comma in commas],
        stated_hz=float(stated[1].replace(",", ".")) * (1000 if stated[2] else 1)
        if stated
        else None,
    )
