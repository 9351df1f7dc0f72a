"""`cardioresp view`."""

from pathlib import Path
from typing import Annotated

import typer


def view(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="One subject's results.")],
    recording: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            exists=True,
            help="Where the recording is now, if it has moved. May be a folder, or repeated.",
        ),
    ] = None,
    port: Annotated[
        int,
        typer.Option(
            metavar="N", min=0, max=65535, help="Port on 127.0.0.1.", show_default="a free one"
        ),
    ] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the address.")
    ] = False,
) -> None:
    """Look through a recording and its results in the browser, and mark stretches of it."""
    from stream_adapters.programs import view as program

    program.view(folder, recording or (), port, browse=not no_browser)
