"""Help that names each value as the manual does. Typer's own would show Python's types."""

import re
from typing import Any

from typer.core import TyperCommand

_VALUES = {"int": "N", "integer": "N", "float": "X", "str": "TEXT"}


def _argument(parameter: Any) -> str:
    name = (parameter.metavar or parameter.name.upper()).strip("[].")
    return name if parameter.nargs == 1 else f"{name}..."


def _value(shown: re.Match[str]) -> str:
    """A choice as it stands, and a word in capitals for a type such as <list[Path]>."""
    inner = shown[1].removeprefix("list[").removesuffix("]").removesuffix(" range")
    return inner if "|" in inner else _VALUES.get(inner, inner.upper())


class PlainCommand(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (p for p in self.get_params(ctx) if p.param_type_name == "argument")
        return [
            "[OPTIONS]",
            *(_argument(p) if p.required else f"[{_argument(p)}]" for p in arguments),
        ]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                text = re.sub(r"\[default: \((.*)\)", r"[default: \1", record[1])
                if parameter.param_type_name == "argument":
                    sections["Arguments"].append((_argument(parameter), text))
                else:
                    sections["Options"].append((re.sub("<(.*)>", _value, record[0]), text))
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
