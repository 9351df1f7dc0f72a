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
) -> None:
    """Group means, Friedman's test of ALL, INS and EXP, and Wilcoxon's of two conditions."""
    from stream_adapters.host.text import printable
    from stream_adapters.results.summary import wrapped
    from stream_adapters.views.compare.cohort import cautions, load_cohort, pair_up
    from stream_adapters.views.compare.contrast import contrasts
    from stream_adapters.views.compare.text import cohort_lines, contrast_lines

    conditions = {"A": folders, "B": against} if against else {"Group": folders}
    cohorts = [load_cohort(name, paths) for name, paths in conditions.items()]
    pairs = pair_up(*cohorts) if against else []
    between = contrasts(pairs)
    parts = [[line for text in cautions(cohorts) for line in wrapped(f"Caution: {text}")]]
    parts += [list(cohort_lines(cohort)) for cohort in cohorts]
    if against:
        parts.append(list(contrast_lines(cohorts, pairs, between)))
    text = "\n\n".join("\n".join(part) for part in parts if part)
    print(text)
    if out is not None:
        from stream_adapters.views.compare.files import TEXT_FILE, write_comparison

        replaced = ", in place of the earlier ones" if (out / TEXT_FILE).exists() else ""
        write_comparison(out, cohorts, between, text)
        print(f"\nTables: {printable(str(out / 'compare_*.csv'))}{replaced}")
