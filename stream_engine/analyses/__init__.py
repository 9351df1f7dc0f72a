"""Series in, results out: one analysis a module."""

from collections.abc import Sequence
from typing import Protocol

from stream_engine.events import Channel, Event
from stream_engine.table import Result


class Analysis(Protocol):
    """What a monitor asks of an analysis."""

    needs: tuple[Channel, ...]

    @property
    def due(self) -> float:
        """There is nothing to do before its channels are final up to this time."""

    @property
    def keep_from(self) -> float:
        """It will not read the series before this time again."""

    def advance(self, until: float, earlier: Sequence[Result]) -> Sequence[Result]:
        """The results up to `until`, which is infinite at the end of a recording.

        `earlier` holds what the analyses listed before this one have just produced.
        """

    def restore(self, events: Sequence[Event]) -> None:
        """Go on after these results of an earlier run, given in time order."""

    def work_ahead(self) -> bool:
        """Do one put-off computation now, if there is one. Results are the same either way."""
