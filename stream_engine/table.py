"""Many events of one class as columns of numbers.

A day has over a hundred thousand beats, breaths and windows. They are made in arrays, and a store
or a file takes them so, without an object for each.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from itertools import islice
from operator import attrgetter
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Self, TypeAlias, Union, get_args, get_origin

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.events import Event


class Column(NamedTuple):
    """A field of an event, or of a result nested in it: `Rolling.ins.rows` is `ins_rows`."""

    name: str
    path: str
    """The dotted attribute that holds the value."""
    type: Any
    doc: str

    @property
    def held(self) -> Any:
        """What it holds where it is not empty: float, int, bool, str or tuple."""
        hint = self.type
        if get_origin(hint) in (Union, UnionType):
            hint = next(option for option in get_args(hint) if option is not NoneType)
        return str if get_origin(hint) is Literal else get_origin(hint) or hint


@cache
def columns_of(event_type: Any, prefix: str = "") -> tuple[Column, ...]:
    """In the order of the fields."""
    columns: list[Column] = []
    for name, hint in _hints(event_type).items():
        path = prefix + name
        if _is_nested(hint):
            columns += columns_of(hint, f"{path}.")
        else:
            columns.append(Column(path.replace(".", "_"), path, *get_args(hint)))
    return tuple(columns)


@cache
def places_of(event_type: Any) -> dict[str, int]:
    """Where each column stands, by its name."""
    return {column.name: place for place, column in enumerate(columns_of(event_type))}


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    """`values` is `[row, column]`. NaN is None, a flag 0 or 1, and a text its place in `words`."""

    event_type: Any
    values: Floats
    words: Sequence[str] = ()

    @classmethod
    def of(cls, event_type: Any, events: Iterable[Any]) -> Self:
        columns = columns_of(event_type)
        words: dict[str, int] = {}
        rows = [
            [words.setdefault(cell, len(words)) if isinstance(cell, str) else cell for cell in row]
            for row in map(attrgetter(*(column.path for column in columns)), events)
        ]
        return cls(event_type, np.array(rows, float).reshape(-1, len(columns)), list(words))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, name: str) -> Floats:
        return self.values[:, places_of(self.event_type)[name]]

    def events(self) -> list[Any]:
        def word(code: float) -> str:
            return self.words[int(code)]

        readers = [word if held is str else held for held in _held(self.event_type)]
        build = _builder(self.event_type)
        return [
            build(None if math.isnan(x) else read(x) for read, x in zip(readers, row, strict=True))
            for row in self.values.tolist()
        ]


Result: TypeAlias = Event | Table


def spread(results: Iterable[Result]) -> list[Event]:
    """The same results, with an event for each row of a table."""
    events: list[Event] = []
    for result in results:
        events += result.events() if isinstance(result, Table) else (result,)
    return events


def _hints(event_type: Any) -> dict[str, Any]:
    return {entry.name: entry.type for entry in fields(event_type)}


def _is_nested(hint: object) -> bool:
    return is_dataclass(hint)


@cache
def _held(event_type: Any) -> list[Any]:
    return [column.held for column in columns_of(event_type)]


@cache
def _builder(event_type: Any) -> Callable[[Iterator[Any]], Any]:
    """What makes an event from its cells, taking no more of them than it needs."""
    nested = [_builder(hint) if _is_nested(hint) else None for hint in _hints(event_type).values()]
    if not any(nested):
        return lambda cells: event_type(*islice(cells, len(nested)))
    takers = [build or next for build in nested]
    return lambda cells: event_type(*[take(cells) for take in takers])
