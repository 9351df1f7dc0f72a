"""`cardioresp schemas`."""

import json
from pathlib import Path
from typing import Annotated

import typer


def schemas(
    name: Annotated[
        str | None, typer.Argument(help="One schema, such as rolling, input or config; else all.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write NAME.schema.json files instead.")
    ] = None,
) -> None:
    """Print the JSON Schemas of the messages, the input packet and the configuration."""
    from stream_adapters.host.text import printable
    from stream_adapters.programs.schemas import all_schemas
    from stream_adapters.results.store.folder import make_folder, replacing
    from stream_engine.errors import InputError

    found = all_schemas()
    if name is not None and name not in found:
        raise InputError(f"there is no schema '{name}': choose one of {', '.join(found)}")
    if out is None:
        print(json.dumps(found[name] if name else found, indent=2))
        return
    make_folder(out)
    for chosen in [name] if name else found:
        path = out / f"{chosen}.schema.json"
        with replacing(path) as file:
            file.write(json.dumps(found[chosen], indent=2).encode() + b"\n")
        print(printable(str(path)))
