"""The conditions and curves of a store, worked out once its signal is all there."""

from pathlib import Path

from stream_adapters.results.store import Results
from stream_engine.events import Condition, Curve, Mark


def conclusions(folder: Path) -> list[Condition | Curve]:
    """This runs the engine's models, and so loads the compiler."""
    from stream_engine.analyses.conditions import conclude

    with Results(folder) as results:
        marks, settings = list(results.events(Mark)), results.header.settings
        return list(conclude(results.events, marks, results.duration_s, settings))
