"""The flags with which `analyze` and `replay` take a part of a recording."""

from typing import Annotated

import typer

_TIME = "seconds, h:mm:ss, or a clock time such as 23:30 or 2026-03-14T23:30."

FromFlag = Annotated[str | None, typer.Option("--from", metavar="TIME", help=f"Begin at: {_TIME}")]
UntilFlag = Annotated[str | None, typer.Option("--until", metavar="TIME", help=f"End at: {_TIME}")]
