"""A published message as an event again. Anyone may have sent it, so every field is checked."""

import json
from collections.abc import Callable
from datetime import datetime
from functools import cache
from types import NoneType
from typing import Any, Literal, NamedTuple, get_args, get_origin

from stream_adapters.results.records import KINDS, SCHEMA_VERSION, Kind

WATCHED = (
    "status",
    "rolling",
    "spectrum",
    "hourly",
    "daynight",
    "granger",
    "baroreflex",
    "event",
    "mark",
)
MAX_PAYLOAD_BYTES = 65_536  # ten times the largest message
LARGEST = 1e12
LARGEST_T_S = 1e9
LATEST_TIME = 1e11  # with that `t`, still within the years that can be shown
ROUNDING = 1e-6

_KINDS = {kind.topic: kind for kind in KINDS if kind.topic in WATCHED}


class Message(NamedTuple):
    event: Any
    start: float | None
    """Unix time of the subject's first sample, if the message tells it."""
    service: str | None


def decode(topic: str, payload: bytes) -> Message:
    """Read a message from one of the `WATCHED` topics. A ValueError says what is wrong with it."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise ValueError(f"it is longer than {MAX_PAYLOAD_BYTES} bytes")
    try:
        record = json.loads(payload)
    except (ValueError, RecursionError):
        raise ValueError("it is not JSON") from None
    schema = f"cardioresp/{topic}/{SCHEMA_VERSION}"
    if not isinstance(record, dict) or record.get("schema") != schema:
        raise ValueError(f"its schema is not {schema}")
    kind = _KINDS[topic]
    for name, accepts in _checks(kind):
        if name in record and not accepts(record[name]):
            raise ValueError(f"its '{name}' is not valid")
    try:
        event = kind.event(record)
    except TypeError:
        raise ValueError("a field is missing") from None
    service = record.get("service")
    return Message(event, _start(record), service if isinstance(service, str) else None)


def _start(record: dict[str, Any]) -> float | None:
    if record.get("time") is None:
        return None
    try:
        time = datetime.fromisoformat(record["time"]).timestamp()
    except (TypeError, ValueError, OverflowError, OSError):
        time = -1.0
    if not 0 <= time < LATEST_TIME:
        raise ValueError("its 'time' is not valid")
    return time - float(record["t"])


@cache
def _checks(kind: Kind) -> list[tuple[str, Callable[[Any], bool]]]:
    checks = []
    for column in kind.columns:
        low, high = -LARGEST, LARGEST
        if column.name in ("t", "t_start"):
            low, high = -LARGEST_T_S, LARGEST_T_S
        elif "0 to 1" in column.doc or kind.topic == "spectrum":
            low, high = -ROUNDING, 1 + ROUNDING
        checks.append((column.name, _check(column.type, low, high)))
    return checks


def _check(kind: Any, low: float, high: float) -> Callable[[Any], bool]:
    """The test of whether a JSON value has this type and, if it is a number, is in range."""
    options = get_args(kind)
    if get_origin(kind) is Literal:
        return lambda value: value in options
    if get_origin(kind) is tuple:
        item = _check(options[0], low, high)
        return lambda value: isinstance(value, list) and all(map(item, value))
    if NoneType in options:
        present = _check(options[0], low, high)
        return lambda value: value is None or present(value)
    if kind in (int, float):
        return lambda value: type(value) in (int, kind) and low <= value <= high
    return lambda value: type(value) is kind
