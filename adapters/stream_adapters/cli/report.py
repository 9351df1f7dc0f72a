"""`cardioresp report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="One subject's results, or a folder of them.")
    ],
) -> None:
    """Write report.html, one page that works offline and prints, from stored results."""
    from stream_adapters.report import write_report
    from stream_adapters.sinks.store.folder import for_each_store
    from stream_adapters.text import printable

    for_each_store(folder, lambda found: print(f"Report: {printable(str(write_report(found)))}"))
