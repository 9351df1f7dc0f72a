"""A report with strips of the recording, which the views cannot open for themselves."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

from stream_adapters.files import Recording, Span
from stream_adapters.programs.reopen import find_origin
from stream_adapters.results.store import Results
from stream_adapters.views.report import ReadSignal, write_report
from stream_engine.events import Chunk


def reader_of(recording: Recording) -> ReadSignal:
    return lambda start, end: recording.chunks(span=Span(start, end))


def report_again(folder: Path) -> Path:
    """The report of stored results. If their recording cannot be found, it says why."""

    @cache
    def reader() -> ReadSignal:
        with Results(folder) as results:
            return reader_of(find_origin(folder, results.header).open())

    def read(start: float, end: float) -> Iterator[Chunk]:
        yield from reader()(start, end)

    return write_report(folder, read=read)
