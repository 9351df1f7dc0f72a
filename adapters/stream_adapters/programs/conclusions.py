"""The conditions and curves of a store, worked out once its signal is all there."""

from pathlib import Path

from stream_adapters.results.records import KIND_OF
from stream_adapters.results.store import Results
from stream_adapters.results.tables import export_tables, write_table
from stream_engine.events import Condition, Curve, Mark


def export(folder: Path) -> None:
    """Write the tables. Of a run that has marks and has not ended, give the conditions so far."""
    export_tables(folder)
    with Results(folder) as results:
        is_open = any(results.events(Mark)) and not any(results.events(Condition))
    if is_open:
        rows = [event for event in conclusions(folder) if isinstance(event, Condition)]
        write_table(folder, KIND_OF[Condition], rows)


def conclusions(folder: Path) -> list[Condition | Curve]:
    """This runs the engine's models, and so loads the compiler."""
    from stream_engine.analyses.conditions import conclude

    with Results(folder) as results:
        marks, settings = list(results.events(Mark)), results.header.settings
        return list(conclude(results.events, marks, results.duration_s, settings))
