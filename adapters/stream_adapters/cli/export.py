"""`cardioresp export`."""

from pathlib import Path
from typing import Annotated

import typer


def export(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="One subject's results, or folders of them."),
    ],
) -> None:
    """Write the CSV tables and summary.json from stored results, also while a service runs."""
    from stream_adapters.host.text import printable
    from stream_adapters.programs import conclusions
    from stream_adapters.results.store.folder import for_each_store

    def write(found: Path) -> None:
        conclusions.export(found)
        print(f"Tables: {printable(str(found))}")

    for_each_store(folders, write)
