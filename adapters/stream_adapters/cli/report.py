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
    from stream_adapters.host.text import printable
    from stream_adapters.results.store.folder import for_each_store
    from stream_adapters.views.report import write_report

    for_each_store(folder, lambda found: print(f"Report: {printable(str(write_report(found)))}"))
