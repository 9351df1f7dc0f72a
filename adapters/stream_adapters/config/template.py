"""Writes a `Config` as a commented TOML file that lists every key.

A key at its default is written as a comment with no space after the '#', so that the file shows
the default, and goes on following it.
"""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

from stream_adapters.config import Config
from stream_adapters.config.keys import Key, keys_of

WIDTH = 100
PREAMBLE = """\
# cardioresp configuration. Start the service with: cardioresp run THIS_FILE
# To change a key, remove the '#' before it, and the one before its [section] if there is one.
# Flags override this file. Relative paths count from the folder in which the service starts.
"""


def render(config: Config) -> str:
    return PREAMBLE + "\n" + "\n".join(_body(Config, config, "")) + "\n"


def _body(section: Any, values: Any, path: str) -> Iterator[str]:
    """The lines of one table; `values` is None for a table that is not in use."""
    keys = keys_of(section).values()
    for key in keys:
        if not key.section:
            value = key.default if values is None else getattr(values, key.name)
            yield from _comment(_describe(key))
            yield f"{'#' if value == key.default else ''}{key.name} = {_toml(value, key)}"
    for key in keys:
        if key.section:
            name = path + key.name
            held = None if values is None else getattr(values, key.name)
            for table in (held or [None]) if key.repeats else [held]:
                yield ""
                yield from _comment(key.section.__doc__)
                yield ("#" if table is None else "") + (
                    f"[[{name}]]" if key.repeats else f"[{name}]"
                )
                yield from _body(key.section, table, f"{name}.")


def _describe(key: Key) -> str:
    limited = key.limits or key.words
    return (
        key.doc + (f" ({key.wanted})" if limited else "") + (". Required" if key.required else "")
    )


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, initial_indent="# ", subsequent_indent="# ")


def _toml(value: object, key: Key) -> str:
    if value is None:
        value = key.words[0] if key.words else key.kinds[0]()
    # JSON spells these types as TOML does, but leaves DEL bare.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
