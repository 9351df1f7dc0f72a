"""Reads a TOML file into a `Config`, and reports all of its mistakes at once.

Each dataclass of the tree gets a strict pydantic twin that checks every key by itself, and then
builds the dataclass, whose own checks are the ones that relate several keys. A value is never
converted: "5" is not a number and 1 is not true.
"""

import codecs
import json
import operator
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache, reduce
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    Strict,
    TypeAdapter,
    ValidationError,
    create_model,
)

from stream_adapters.config import Config
from stream_adapters.config.keys import Key, dotted_keys, keys_of
from stream_adapters.host.zones import local_zone
from stream_engine.errors import InputError
from stream_engine.settings import Range, Settings

MAX_BYTES = 2**20
MAX_MISTAKES = 30
UNDECODABLE = "\N{REPLACEMENT CHARACTER}"


def load_config(path: Path) -> Config:
    table = _read(path)
    if isinstance(analysis := table.setdefault("analysis", {}), dict):
        analysis.setdefault("timezone", local_zone())
    try:
        config: Config = TypeAdapter(_twin(Config)).validate_python(table)
    except ValidationError as error:
        mistakes = list(dict.fromkeys(_explain(detail, table) for detail in error.errors()))
        if len(mistakes) == 1:
            raise InputError(f"{path}: {mistakes[0]}") from None
        lines = "".join(f"\n  {mistake}" for mistake in mistakes[:MAX_MISTAKES])
        raise InputError(f"{path} has {len(mistakes)} mistakes:{lines}") from None
    return config


def load_settings(path: Path) -> Settings:
    """The `[analysis]` section of a configuration file."""
    return load_config(path).analysis


def states(path: Path, *keys: str) -> bool:
    """Whether the file itself gives the key, as in `states(path, "analysis", "timezone")`."""
    node: Any = _read(path)
    for key in keys:
        node = node.get(key) if isinstance(node, dict) else None
    return node is not None


def json_schema() -> dict[str, Any]:
    """The JSON Schema of the file, for editors."""
    return TypeAdapter(_twin(Config)).json_schema()


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"cannot read the configuration {path}: {error.strerror}. 'cardioresp init' writes one"
        ) from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    if len(data) > MAX_BYTES or "\0" in text:
        raise InputError(
            f"{path} is not a configuration, which is UTF-8 text of up to 1 MB. For a recording, "
            "use 'cardioresp analyze'"
        )
    try:
        table = tomllib.loads("\n".join(text.replace("\r\n", "\n").split("\r")))
    except (ValueError, RecursionError) as error:
        cure = "Put text in straight quotes (a Windows path in single ones) and write 0.5, not 0,5"
        if "\N{NO-BREAK SPACE}" in text:
            cure = "It has no-break spaces, as text pasted from the web may: retype them"
        raise InputError(f"{path} is not valid TOML: {error}. {cure}") from None
    if UNDECODABLE in str(table):  # in a comment, another code page does no harm
        raise InputError(f"{path} has a value that is not UTF-8 text: save the file as UTF-8")
    return table


@cache
def _twin(section: Any) -> Any:
    definitions: dict[str, Any] = {}
    for name, key in keys_of(section).items():
        default = ... if key.required else key.default
        definitions[name] = (_checked_type(key), Field(default, description=key.doc or None))
    options = ConfigDict(extra="forbid", json_schema_extra=_drop_null_defaults)
    model = create_model(
        section.__name__, __config__=options, __doc__=section.__doc__, **definitions
    )

    def build(checked: Any) -> Any:
        return section(**{name: getattr(checked, name) for name in checked.model_fields_set})

    return Annotated[model, AfterValidator(build)]


def _drop_null_defaults(schema: dict[str, Any]) -> None:
    for entry in schema["properties"].values():
        if entry.get("default", ...) is None:
            del entry["default"]


def _checked_type(key: Key) -> Any:
    if key.section:
        twin = _twin(key.section)
        return tuple[twin, ...] if key.repeats else twin  # type: ignore[valid-type]
    return reduce(operator.or_, (_strict(kind, key.limits) for kind in key.kinds))


def _strict(kind: Any, limits: Range | None) -> Any:
    if get_origin(kind) is tuple:
        return tuple.__class_getitem__(tuple(_strict(part, limits) for part in get_args(kind)))
    if kind in (int, float) and limits:
        return Annotated[kind, Strict(), Field(ge=limits.low, le=limits.high)]
    return Annotated[kind, Strict()] if kind in (int, float, bool, str) else kind


def _explain(detail: Mapping[str, Any], table: dict[str, Any]) -> str:
    """One of pydantic's errors in our words, by walking the tree and the file along its path."""
    section, key, where = Config, None, ""
    value: Any = table
    for step in detail["loc"]:
        if isinstance(step, int) and key and key.section:
            where, value = f"{where}[{step + 1}]", value[step]
        elif section is not None:
            parent, where = where, f"{where}.{step}".removeprefix(".")
            if (key := keys_of(section).get(step)) is None:
                return f"{where} is not a setting: {_suggest(step, section, parent)}"
            if step not in value:
                return f"{where} is missing. {key.doc}"
            section, value = key.section, value[step]
    if detail["type"] == "value_error":
        return f"{where}: {detail['ctx']['error']}".removeprefix(": ")
    assert key is not None
    if key.section:
        brackets = f"[[{where}]]" if key.repeats else f"[{where}]"
        return f"{where} must be {key.wanted}: put its keys under {brackets}"
    near = get_close_matches(str(value).lower(), key.words, n=1)
    # A password pasted into the wrong place must not reach a log.
    shown = (
        ""
        if where.startswith(("broker.", "cluster."))
        else f", not {json.dumps(value, default=str)[:60]}"
    )
    return f"{where} must be {key.wanted}{shown}" + (f'. Did you mean "{near[0]}"?' if near else "")


def _suggest(name: str, section: Any, parent: str) -> str:
    if name.lower() == "password":
        place = "cluster" if parent == "cluster" else "broker"
        return f"keep the password out of this file, and use {place}.password_env or password_file"
    own = list(keys_of(section))
    wanted = name.lower().replace("-", "_")
    everywhere = dotted_keys(Config)
    elsewhere = [key for key in everywhere if f"_{key.replace('.', '_')}".endswith(f"_{wanted}")]
    exact = [key for key in elsewhere if key.rpartition(".")[2] == wanted]
    if exact and wanted not in own:
        return f"did you mean {' or '.join(exact[:4])}?"
    if near := get_close_matches(wanted, own, n=1):
        return f"did you mean {f'{parent}.{near[0]}'.removeprefix('.')}?"
    if near := elsewhere or get_close_matches(wanted, everywhere, n=1):
        return f"did you mean {near[0]}?"
    return f"the keys here are {', '.join(own)}"
