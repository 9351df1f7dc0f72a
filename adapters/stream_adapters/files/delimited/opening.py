"""Tells what kind of table a text file holds."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from stream_adapters.files.delimited.acqknowledge import read_acqknowledge, without_counts
from stream_adapters.files.delimited.bids import is_physio, read_sidecars
from stream_adapters.files.delimited.cells import is_value, open_text
from stream_adapters.files.delimited.interval_list import IntervalReader, find_intervals
from stream_adapters.files.delimited.labchart import LabChartReader, is_labchart
from stream_adapters.files.delimited.layout import TIME_NAME, UNNAMED, Layout, find_layout
from stream_adapters.files.delimited.opensignals import read_opensignals
from stream_adapters.files.delimited.table import TextReader
from stream_adapters.files.delimited.time_column import numbers
from stream_adapters.files.labels import role_of, words
from stream_adapters.files.reader import Reader
from stream_engine.errors import InputError

HEAD_CHARACTERS = 1 << 20
HEAD_LINES = 2000
POLAR_SAMPLES = "[HRData]"  # in a Polar .hrm file, other sections of numbers come before it
WIDEST = 50  # more columns than this, and far more than rows, are samples
TITLE_CHARACTERS = 60  # a longer line is a description, which may mention anything
_SAYS_NOTHING = re.compile(
    r"((column|ch|chn|channel|port|a|samples?|values?|data|signal|raw|volt\w*|amplitude|unit"
    r"|[mµμu]v|\d+) ?)*"
)
_KEEPS_COUNT = re.compile(r"nseq|seqn|digital.*|index", re.IGNORECASE)


def _head(path: Path) -> list[str]:
    """The first whole lines, enough of them with numbers to show what the table is like."""
    with open_text(path) as file:
        lines = file.read(HEAD_CHARACTERS).split("\n")
    numbered = (index for index, line in enumerate(lines) if re.search(r"\d", line))
    end = next(islice(numbered, HEAD_LINES, None), max(1, len(lines) - 1))
    top = next((i for i, line in enumerate(lines[:end]) if line.strip() == POLAR_SAMPLES), 0)
    return ["\n"] * top + [line + "\n" for line in lines[top:end]]


def _named_from_outside(layout: Layout, titles: Sequence[str]) -> tuple[Layout, list[str]]:
    """The layout with its one nameless signal named by a title or the file's name, and a note."""
    if any(map(role_of, layout.labels)):
        return layout, []
    signals = [
        i
        for i, label in enumerate(layout.labels)
        if any(map(is_value, layout.sample[i]))
        and not (TIME_NAME.search(label) or _KEEPS_COUNT.fullmatch(label))
        and not np.all(np.diff(numbers(layout, i)) > 0)
    ]
    if len(signals) != 1 or not _SAYS_NOTHING.fullmatch(words(label := layout.labels[signals[0]])):
        return layout, []
    for title in (" ".join(title.split()) for title in titles):
        if len(title) <= TITLE_CHARACTERS and (role := role_of(title)) in ("ecg", "resp"):
            telling = [w for w in re.findall(r"[^\W\d_]+", title) if role_of(w) == role]
            labels, aliases = list(layout.labels), [""] * len(layout.labels)
            labels[signals[0]] = f"{label} ({' '.join(telling) or title})"
            aliases[signals[0]] = label
            note = f"'{label}' says nothing of what it holds, so '{title}' is taken to say it"
            return replace(layout, labels=labels, aliases=aliases), [note]
    return layout, []


def open_table(path: Path, rate: float | None, timezone: str, *, insist: bool) -> Reader:
    """`insist` says that `rate` is meant for this file, and not perhaps for another beside it."""
    head = _head(path)
    if is_labchart(head):
        return LabChartReader(path, rate, timezone)
    device = read_sidecars(path) or read_opensignals(head) or read_acqknowledge(head)
    layout = device.layout(head) if device else find_layout(without_counts(head))
    if (
        not device
        and is_physio(path)
        and not rate
        and layout.labels[0].startswith(UNNAMED)
        and ".tsv" in path.name
    ):
        raise InputError(
            "its BIDS sidecar is missing or incomplete: put a _physio.json with SamplingFrequency "
            "and Columns beside it"
        )
    if len(layout.labels) > max(WIDEST, 10 * len(layout.sample[0])):
        raise InputError("its samples run along its lines: save it with one sample a row")
    titles = [*([] if device else head[: layout.skip_lines]), path.name.partition(".")[0]]
    named, notes = _named_from_outside(layout, titles)
    bare_too = not (rate and insist) and not (notes and len(head) >= HEAD_LINES)
    if not device and (columns := find_intervals(layout, bare_too=bare_too)):
        return IntervalReader(path, layout, columns, timezone)
    reader = TextReader(path, named, device, rate, timezone, insist=insist)
    reader.notes = notes
    return reader
