"""JSON Schemas of the messages, of the input packet and of the configuration.

A message's schema is read from the same fields that make the message. It allows keys that it does
not know, because a later release may add some without changing the number in `schema`.
"""

import inspect
from types import NoneType
from typing import Any, Literal, TypeAlias, get_args, get_origin

from stream_adapters.results.messages import LATE, MAX_LABEL_LENGTH
from stream_adapters.results.records import KIND_OF, SCHEMA_VERSION, Kind
from stream_adapters.results.store.layout import PUBLISHED
from stream_engine.events import Spectrum
from stream_engine.ports import SubjectStatus
from stream_engine.table import Column

Schema: TypeAlias = dict[str, Any]

DIALECT = "https://json-schema.org/draft/2020-12/schema"
SENT = (*PUBLISHED, KIND_OF[Spectrum], KIND_OF[SubjectStatus])
ENVELOPE: dict[str, Schema] = {
    "schema": {"type": "string", "description": "The kind and its version"},
    "subject": {"type": "string", "description": "Empty for news of the service itself"},
    "time": {
        "type": ["string", "null"],
        "format": "date-time",
        "description": "`t` as ISO 8601 with offset, where the start is known",
    },
    "id": {"type": "string", "description": "Unique, and the same if the message is sent again"},
    "service": {"type": "string", "description": "The service that monitors the subject"},
}
_JSON_TYPES = {float: "number", int: "integer", bool: "boolean", str: "string", tuple: "array"}


def all_schemas() -> dict[str, Schema]:
    """The schemas by name. A message's name is the last level of its topic."""
    from stream_adapters.config.loading import json_schema

    found = {kind.topic: _message(kind) for kind in SENT}
    found |= {LATE: _late_line(), "input": _input_packet(), "input-rr": _input_intervals()}
    found |= {"input-mark": _input_mark(), "config": json_schema()}
    return {name: {"$schema": DIALECT} | schema for name, schema in found.items()}


def column_schema(column: Column) -> Schema:
    held, options = column.held, get_args(column.type)
    schema: Schema = {"description": column.doc, "type": _JSON_TYPES[held]}
    if held is tuple:
        schema["items"] = {"type": "number"}
    for option in (column.type, *options):
        if get_origin(option) is Literal:
            schema["enum"] = [*get_args(option), *[None] * (NoneType in options)]
    if NoneType in options:
        schema["type"] = [schema["type"], "null"]
    return schema


def description(kind: Kind) -> str:
    return inspect.cleandoc(kind.event_type.__doc__ or "")


def _message(kind: Kind) -> Schema:
    name = f"cardioresp/{kind.topic}/{SCHEMA_VERSION}"
    keys = ["schema", "subject", "time"]
    keys += ["id"] * (kind in PUBLISHED) + ["service"] * (kind.event_type is SubjectStatus)
    properties = {key: ENVELOPE[key] for key in keys}
    properties["schema"] = ENVELOPE["schema"] | {"const": name}
    properties |= {column.name: column_schema(column) for column in kind.columns}
    return _object(name, description(kind), properties)


def _late_line() -> Schema:
    name = f"cardioresp/{LATE}/{SCHEMA_VERSION}"
    return _object(
        name,
        "A JSON line with a result from a backlog, as sent on PREFIX/SUBJECT/late/KIND.",
        {
            "schema": ENVELOPE["schema"] | {"const": name},
            "subject": ENVELOPE["subject"],
            "message": {
                "type": "object",
                "description": "As its own `schema` says. It replaces one of that kind and time.",
            },
        },
    )


def _input_intervals() -> Schema:
    from stream_adapters.mqtt.payloads import MAX_INTERVALS

    return _object(
        "cardioresp intervals",
        "Consecutive beat-to-beat intervals, sent to PREFIX/SUBJECT/in/rr in place of an ECG.",
        {
            "t": {"type": "number", "description": "Unix time of the beat that opens the first"},
            "rr_ms": {
                "type": "array",
                "items": {"type": "number", "minimum": 0},
                "maxItems": MAX_INTERVALS,
                "description": "In milliseconds",
            },
        },
    )


def _input_mark() -> Schema:
    label = f"The condition's name, 'bad' or 'end'; cut to {MAX_LABEL_LENGTH} characters"
    return _object(
        "cardioresp mark",
        "The start of a condition, sent to PREFIX/SUBJECT/in/mark.",
        {
            "t": {"type": ["number", "null"], "description": "Unix time in seconds; else now"},
            "label": {"type": ["string", "integer"], "description": label},
            "duration_s": {
                "type": ["number", "null"],
                "minimum": 0,
                "description": "Without it, the condition lasts until the next mark without one",
            },
        },
    ) | {"required": ["label"]}


def _input_packet() -> Schema:
    from stream_adapters.mqtt.payloads import MAX_SAMPLES

    return _object(
        "cardioresp input packet",
        "Evenly spaced samples of one channel, sent to PREFIX/SUBJECT/in/CHANNEL.",
        {
            "t": {"type": "number", "description": "Unix time of the first sample, in seconds"},
            "fs": {"type": "number", "exclusiveMinimum": 0, "description": "Samples a second"},
            "samples": {
                "type": "array",
                "items": {"type": ["number", "null"]},
                "maxItems": MAX_SAMPLES,
                "description": "In any unit, but pressure in mmHg; null is a missing sample",
            },
        },
    )


def _object(title: str, about: str, properties: dict[str, Schema]) -> Schema:
    return {
        "title": title,
        "description": about,
        "type": "object",
        "properties": properties,
        "required": list(properties),
    }
