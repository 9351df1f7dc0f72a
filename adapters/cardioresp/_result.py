"""A folder of results as DataFrames."""

import html
import io
import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from stream_engine.events import Chunk

if TYPE_CHECKING:
    from pandas import DataFrame

_USERS_TEXT = ("condition", "label")  # a stage called 1 or NA is a name, not a number or a blank


def import_pandas() -> Any:
    from stream_adapters.files.reader import import_extra

    return import_extra("pandas", "notebook", "giving results as DataFrames")


def _table(name: str) -> "cached_property[DataFrame]":
    def read(result: "Result") -> "DataFrame":
        def parsed(**options: Any) -> Any:
            text = io.BytesIO(result._tables[name])
            return import_pandas().read_csv(
                text, keep_default_na=False, na_values=[""], low_memory=False, **options
            )

        frame: DataFrame = parsed()
        for column in _USERS_TEXT:
            if column in frame and frame[column].notna().any():
                frame[column] = parsed(usecols=[column], dtype=str)[column]
        return frame

    read.__doc__ = f"The rows of {name}.csv."
    return cached_property(read)


class Result:
    """One subject's results. It holds its own copy, whatever later happens to the folder."""

    beats = _table("beats")
    breaths = _table("breaths")
    systoles = _table("systoles")
    rolling = _table("rolling")
    spectra = _table("spectra")
    epochs = _table("epochs")
    hourly = _table("hourly")
    daynight = _table("daynight")
    granger = _table("granger")
    baroreflex = _table("baroreflex")
    conditions = _table("conditions")
    marks = _table("marks")
    events = _table("events")

    def __init__(self, folder: Path, notes: Sequence[str] = ()) -> None:
        from stream_adapters.results.records import KINDS
        from stream_adapters.results.store.folder import REPORT_FILE, SUMMARY_FILE

        self.summary: dict[str, Any] = json.loads((folder / SUMMARY_FILE).read_bytes())
        self.notes = list(notes)
        """What the command would have remarked, such as a channel that it passed over."""
        self._report = (folder / REPORT_FILE).read_text("utf-8")
        self._tables = {
            kind.table: (folder / f"{kind.table}.csv").read_bytes()
            for kind in KINDS
            if kind.exported
        }

    def __repr__(self) -> str:
        from stream_adapters.host.text import printable

        subject, duration_s = printable(self.summary["subject"]), self.summary["duration_s"]
        return f"<Result of {subject}: {duration_s:g} s, {self.summary['beats']['count']} beats>"

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        return (
            f'{notes}<iframe sandbox title="Report" srcdoc="{html.escape(self._report)}" '
            'style="width: 100%; height: 720px; border: 0; background: white"></iframe>'
        )


def load(folder: str | PathLike[str]) -> Result:
    """The results in the `--out` folder of `analyze` or `run`. The folder is not changed."""
    from stream_adapters.programs.reopen import one_store
    from stream_adapters.results.store import Results

    import_pandas()
    found = one_store(Path(folder).expanduser())
    with Results(found) as results:
        header = results.header
    if header.finished and header.fingerprint:
        try:
            return Result(found)
        except FileNotFoundError:  # a table was deleted, or is newer than these results
            pass
    return _exported_afresh(found)


def _exported_afresh(folder: Path) -> Result:
    """What `export` and `report` would write, since the tables of a live run fall behind."""
    from stream_adapters.programs.conclusions import export
    from stream_adapters.programs.reopen import find_origin
    from stream_adapters.programs.report import reader_of
    from stream_adapters.results.store import Results
    from stream_adapters.results.store.folder import STORE_FILE
    from stream_adapters.views.report import write_report

    def read(start: float, end: float) -> Iterator[Chunk]:
        yield from reader_of(find_origin(folder, results.header).open())(start, end)

    with TemporaryDirectory(prefix="cardioresp-") as name:
        copy = Path(name)
        with Results(folder) as results, closing(sqlite3.connect(copy / STORE_FILE)) as db:
            results.query("SELECT 1").connection.backup(db)
        export(copy)
        write_report(copy, read=read)
        return Result(copy)
