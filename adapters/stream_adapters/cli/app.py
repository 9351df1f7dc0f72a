"""The table of subcommands."""

from importlib import import_module
from typing import Annotated

import typer

from stream_adapters.cli.help import PlainCommand
from stream_adapters.host.stopping import interruptible
from stream_engine import __version__

COMMANDS = [
    "demo",
    "run",
    "analyze",
    "replay",
    "streams",
    "init",
    "watch",
    "export",
    "report",
    "view",
    "compare",
    "schemas",
]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"cardioresp {__version__}")
        raise typer.Exit


@app.callback()
def cardioresp(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Live heart-breath coupling. Research software, not a medical device."""


for name in COMMANDS:
    command = getattr(import_module(f"stream_adapters.cli.{name}"), name)
    if name == "analyze":  # the others that run kernels take Ctrl-C on their event loop
        command = interruptible()(command)
    app.command(name, cls=PlainCommand, short_help=command.__doc__)(command)
