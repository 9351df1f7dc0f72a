"""`cardioresp report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="One subject's results, or folders of them."),
    ],
) -> None:
    """Write report.html, one page that works offline and prints, from stored results."""
    from stream_adapters.host.text import printable
    from stream_adapters.programs.report import report_again
    from stream_adapters.results.store.folder import for_each_store

    for_each_store(folders, lambda found: print(f"Report: {printable(str(report_again(found)))}"))
