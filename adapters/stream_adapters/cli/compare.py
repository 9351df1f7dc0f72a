"""`cardioresp compare`."""

from pathlib import Path
from typing import Annotated

import typer


def compare(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="Recordings' results, or folders of them."),
    ],
    against: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="DIR",
            help="The same people in a second condition, paired by name. May be repeated.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the tables there as CSV.")
    ] = None,
    conditions: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The conditions to pair within recordings, each against the first; by default, "
            "those that most recordings have. One alone stands for the whole recording.",
        ),
    ] = None,
    other_group: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="Other people, as an independent group. May be repeated."),
    ] = None,
) -> None:
    """Group means, and tests between phases, directions, conditions or two groups."""
    from stream_adapters.host.text import printable
    from stream_adapters.views.compare.design import comparison
    from stream_adapters.views.compare.text import comparison_text

    labels = [label.strip() for label in (conditions or "").split(",") if label.strip()]
    compared = comparison(folders, against or (), other_group or (), labels)
    text = comparison_text(compared)
    print(text)
    if out is not None:
        from stream_adapters.views.compare.files import TEXT_FILE, write_comparison

        replaced = ", in place of the earlier ones" if (out / TEXT_FILE).exists() else ""
        write_comparison(out, compared, text)
        print(f"\nTables: {printable(str(out / 'compare_*.csv'))}{replaced}")
