"""The one flat record shape of each kind of event, shared by CSV, JSON and the store.

A nested result is spread out under its field's name: `Rolling.ins.rows` becomes `ins_rows`.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from datetime import datetime, tzinfo
from functools import cache
from operator import attrgetter
from typing import Any, get_args

import numpy as np
from pydantic_core import to_json

from stream_engine import events
from stream_engine.ports import SubjectStatus
from stream_engine.table import Column, Table, columns_of, places_of

SCHEMA_VERSION = 1


@cache
def _layout(event_type: Any, prefix: str) -> list[tuple[str, str, Any]]:
    """Each field's name, its name in a record, and its class if it is a nested result."""
    return [
        (entry.name, prefix + entry.name, entry.type if is_dataclass(entry.type) else None)
        for entry in fields(event_type)
    ]


def _build(event_type: Any, record: Mapping[str, Any], prefix: str = "") -> Any:
    values = {}
    for name, flat_name, nested in _layout(event_type, prefix):
        if nested:
            values[name] = _build(nested, record, f"{flat_name}_")
        elif flat_name in record:
            value = record[flat_name]
            values[name] = tuple(value) if isinstance(value, list) else value
    return event_type(**values)


def _as_text(value: Any) -> Any:
    return to_json(value).decode() if isinstance(value, tuple) else value


class Kind:
    """One kind of event, with its table (None if it is not stored) and its topic.

    One that is not `exported` is only of use to the program, and has no CSV file. Columns
    with a word of `added` in their names go last, so that released ones keep their places.
    """

    def __init__(
        self,
        event_type: type,
        table: str | None,
        topic: str,
        *,
        key: tuple[str, ...] = ("t",),
        exported: bool = True,
        added: tuple[str, ...] = (),
    ) -> None:
        self.event_type = event_type
        self.table = table
        self.topic = topic
        self.key = key
        self.exported = exported and table is not None
        columns = sorted(columns_of(event_type), key=lambda c: any(w in c.name for w in added))
        if columns[0].name != "t":
            columns.insert(0, Column("t", "t", *get_args(events.Seconds)))
        self.columns = tuple(columns)
        self.names = tuple(column.name for column in columns)
        getter = attrgetter(*(column.path for column in columns))
        self.row: Callable[[Any], tuple[Any, ...]] = (
            getter if len(columns) > 1 else lambda event: (getter(event),)
        )
        self._values = self.row
        if not exported:
            self.row = lambda event: tuple(map(_as_text, getter(event)))

    def record(self, event: Any, start: float | None, zone: tzinfo) -> dict[str, Any]:
        """The event as a flat mapping, with `time` after `t`."""
        record = {"t": event.t, "time": iso_time(event.t, start, zone)}
        record.update(zip(self.names, self._values(event), strict=True))
        return record

    def event(self, record: Mapping[str, Any]) -> Any:
        """The event that a flat mapping stands for. Unknown keys are ignored."""
        return _build(self.event_type, record)


KINDS = (
    Kind(events.Beat, "beats", "beat"),
    Kind(events.Breath, "breaths", "breath"),
    Kind(events.Rolling, "rolling", "rolling"),
    Kind(events.Epoch, "epochs", "epoch"),
    Kind(events.Hourly, "hourly", "hourly"),
    Kind(events.DayNight, "daynight", "daynight", added=("asymmetry", "resolved")),
    Kind(events.Granger, "granger", "granger"),
    Kind(events.Baroreflex, "baroreflex", "baroreflex"),
    Kind(events.Spectrum, "spectra", "spectrum", key=("t", "source")),
    Kind(events.Notice, "events", "event"),
    Kind(events.Mark, "marks", "mark", key=("t", "label")),
    Kind(events.Condition, "conditions", "condition", key=("t", "condition")),
    Kind(events.Systole, "systoles", "systole"),
    Kind(events.Flow, "flow", "flow", exported=False),
    Kind(events.Curve, "curves", "curve", key=("t", "condition", "name"), exported=False),
    Kind(events.BeatMark, None, "beat_mark"),
    Kind(events.PhaseMark, None, "phase_mark"),
    Kind(SubjectStatus, None, "status"),
)
KIND_OF = {kind.event_type: kind for kind in KINDS}


def filled(table: Table) -> dict[Column, int]:
    """The place of each column that has any value. Without surrogates, half have none."""
    places = places_of(table.event_type)
    empty = set(np.flatnonzero(np.isnan(table.values).all(axis=0)).tolist())
    # An event without a field `t` is dated by its first one.
    own = ((column, places.get(column.name, 0)) for column in KIND_OF[table.event_type].columns)
    return {column: place for column, place in own if place not in empty}


def iso_time(t: float, start: float | None, zone: tzinfo) -> str | None:
    """ISO 8601 with offset, or None where the start is unknown."""
    if start is None:
        return None
    return datetime.fromtimestamp(round(start + t, 3), zone).isoformat(timespec="milliseconds")


def message(subject: str, event: Any, start: float | None, zone: tzinfo) -> dict[str, Any]:
    """An event as it is sent to other programs."""
    kind = KIND_OF[type(event)]
    header = {"schema": f"cardioresp/{kind.topic}/{SCHEMA_VERSION}", "subject": subject}
    return header | kind.record(event, start, zone)
