"""The keys of a section, read from its dataclass: what checking and writing a file both need."""

from dataclasses import MISSING, dataclass, fields, is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from stream_engine.settings import Range


@dataclass(frozen=True)
class Key:
    name: str
    kinds: tuple[Any, ...]
    """The types that it may have in a file, which has no way to write None."""
    doc: str
    limits: Range | None
    default: Any
    required: bool

    @property
    def repeats(self) -> bool:
        """Whether it is a list of any length."""
        return get_args(self.kinds[0])[-1:] == (Ellipsis,)

    @property
    def section(self) -> Any:
        """The dataclass of its table or tables, or None for a plain value."""
        kind = get_args(self.kinds[0])[0] if self.repeats else self.kinds[0]
        return kind if is_dataclass(kind) else None

    @property
    def words(self) -> list[str]:
        return [
            word for kind in self.kinds if get_origin(kind) is Literal for word in get_args(kind)
        ]

    @property
    def wanted(self) -> str:
        """What its value must be, in words."""
        if self.section:
            return "a list of tables" if self.repeats else "a table"
        span = f" from {self.limits.low:.12g} to {self.limits.high:.12g}" if self.limits else ""
        names = {
            bool: "true or false",
            int: f"a whole number{span}",
            float: f"a number{span}",
            str: "text in quotes",
            tuple[float, float]: f"two numbers{span} in brackets",
            tuple[str, ...]: "a list of quoted texts in brackets",
        }
        plain = [names[kind] for kind in self.kinds if get_origin(kind) is not Literal]
        return " or ".join([*plain, *(f'"{word}"' for word in self.words)])


def keys_of(section: Any) -> dict[str, Key]:
    keys = {}
    for entry in fields(section):
        annotated = get_origin(entry.type) is Annotated
        kind, *notes = get_args(entry.type) if annotated else (entry.type,)
        options = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
        keys[entry.name] = Key(
            entry.name,
            tuple(option for option in options if option is not NoneType),
            next((note for note in notes if isinstance(note, str)), ""),
            next((note for note in notes if isinstance(note, Range)), None),
            None if entry.default is MISSING else _plain(entry.default),
            entry.default is MISSING and entry.default_factory is MISSING,
        )
    return keys


def _plain(default: Any) -> Any:
    """The engine marks some default numbers as such, which a file has no way to write."""
    return int(default) if isinstance(default, int) and not isinstance(default, bool) else default


def dotted_keys(section: Any, prefix: str = "") -> list[str]:
    """Every key at any depth, such as `analysis.rolling.order`."""
    names = []
    for name, key in keys_of(section).items():
        names.append(prefix + name)
        if key.section:
            names += dotted_keys(key.section, f"{prefix}{name}.")
    return names
