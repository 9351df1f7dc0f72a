"""BIDS physiological recordings: a table with no header, described by JSON sidecars.

A sidecar may lie beside the table or in a folder above it, and serves every table whose name holds
all the parts of its own. `StartTime` and the onsets of events count from the scan's first volume.
"""

import json
from pathlib import Path
from typing import Any

from stream_adapters.files.delimited.cells import open_text
from stream_adapters.files.delimited.device import Device
from stream_adapters.files.delimited.mark_table import Axis, read_mark_table
from stream_adapters.files.reader import Mark, library_errors

FOLDERS_UP = 4  # from sub-01/ses-1/func to the root of the dataset
MAX_SIDECAR_BYTES = 1 << 22


def _stem(table: Path) -> str:
    return Path(table.name.removesuffix(".gz")).stem


def is_physio(table: Path) -> bool:
    return _stem(table).endswith("_physio")


def _inherited(table: Path, ending: str) -> list[Path]:
    """The files with this ending that apply to the table, the most general first."""
    parts, found = set(_stem(table).split("_")), []
    for folder in table.absolute().parents[:FOLDERS_UP]:
        fitting = [p for p in folder.glob(f"*{ending}") if set(p.name.split("_")[:-1]) <= parts]
        found += sorted(fitting, key=lambda path: -len(path.name))
        if (folder / "dataset_description.json").exists():
            break
    return found[::-1]


def sidecars(table: Path) -> list[Path]:
    if not table.name.removesuffix(".gz").endswith(".tsv"):
        return []
    if is_physio(table):
        return _inherited(table, "physio.json")
    return list(filter(Path.is_file, [table.with_name(f"{_stem(table)}.json")]))


def read_sidecars(table: Path) -> Device | None:
    """What the table's sidecars say, if it has any that describe it."""
    fields: dict[str, Any] = {}
    with library_errors("BIDS, for its sidecar"):
        for path in sidecars(table):
            with open_text(path) as file:
                fields |= json.loads(file.read(MAX_SIDECAR_BYTES))
        if not fields.keys() >= {"SamplingFrequency", "Columns"}:
            return None
        labels = [str(label) for label in fields["Columns"]]
        units = [str(dict(fields.get(label, {})).get("Units", "")) for label in labels]
        return Device(
            header_lines=0,
            labels=labels,
            units=units,
            fs=float(fields["SamplingFrequency"]),
            clock_s=float(fields.get("StartTime") or 0),
            most_unnamed=0,
        )


def read_events(table: Path, start_s: float) -> list[Mark]:
    """The events of the table's run, timed from its first sample."""
    return [
        mark._replace(onset_s=mark.onset_s - start_s)
        for path in _inherited(table, "events.tsv")[-1:]
        for mark in read_mark_table(path, Axis())
    ]
