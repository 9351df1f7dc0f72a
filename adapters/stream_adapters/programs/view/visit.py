"""One folder of results as the page sees it: the answer to each thing that it may ask."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from stream_adapters.files import Span
from stream_adapters.files.marks import read_marks
from stream_adapters.programs.reopen import Origin, find_origin
from stream_adapters.programs.view import again
from stream_adapters.results.store import Results
from stream_adapters.results.store.folder import REPORT_FILE
from stream_adapters.views.browser.marks import MARKS_FILE, MarkBook
from stream_adapters.views.browser.server import Document, Routes
from stream_adapters.views.browser.stored import BANDS, Stored
from stream_adapters.views.browser.traces import Json, Window
from stream_adapters.views.browser.waves import Signals, Waves
from stream_engine.errors import InputError
from stream_engine.events import Mark

PIECE_SAMPLES = 200_000  # of the fastest signal, read at a time
MOST_COLUMNS = 8000
LARGEST_S = 1e10


def _number(asked: Json, name: str) -> float:
    try:
        value = float(asked[name])
    except (KeyError, TypeError, ValueError, OverflowError):
        value = math.nan
    if not abs(value) < LARGEST_S:
        raise InputError(f"'{name}' must be a number")
    return value


def _signals(origin: Origin) -> Signals:
    recording = origin.open()
    piece_s = PIECE_SAMPLES / max(signal.fs for signal in recording.channels.values())
    titles = {
        role: ", ".join(filter(None, (signal.name, f"{signal.fs:.5g} Hz", signal.unit)))
        for role, signal in recording.channels.items()
    }
    return Signals(titles, lambda begin, end: recording.chunks(piece_s, Span(begin, end)))


class Visit:
    """`moved` are the places that the user named for the recording."""

    def __init__(self, folder: Path, moved: Sequence[Path] = ()) -> None:
        self._moved = moved
        self._lock = threading.Lock()
        self._run: again.Run | None = None
        self._open(folder.resolve())

    def _open(self, folder: Path) -> None:
        with Results(folder) as results:
            stored = Stored(results)
        path, settings = folder / MARKS_FILE, stored.header.settings
        saved = None
        if path.is_file():
            saved = [Mark(t, label, length_s or None) for t, length_s, label in read_marks(path)]
        self._book = MarkBook(path, stored.marks, saved, settings.conditions, stored.duration_s)
        self._folder, self._stored = folder, stored
        self._origin: Origin | None = None
        self.problem: str | None = None
        """Why there are no signals."""
        try:
            self._origin = origin = find_origin(folder, stored.header, self._moved)
        except InputError as error:
            if self._moved:
                raise
            self.problem = (
                f"The signals are not shown, because {error}. "
                "If you have the recording, name it with --recording FILE."
            )
        self._waves = self._origin and Waves(lambda: _signals(origin), stored.duration_s)

    def close(self) -> None:
        if self._waves:
            self._waves.close()
        if self._run:
            self._run.stop()

    @property
    def routes(self) -> Routes:
        return {
            ("GET", "about"): self._about,
            ("GET", "window"): self._window,
            ("GET", "report"): self._report,
            ("GET", "marks"): self._then_marks(lambda _: None),
            ("POST", "add"): self._then_marks(self._add),
            ("POST", "remove"): self._then_marks(self._remove),
            ("POST", "revert"): self._then_marks(lambda _: self._book.revert()),
            ("POST", "analyse"): self._then_marks(self._analyse),
            ("POST", "switch"): self._then_marks(self._switch),
        }

    def _about(self, _: Json) -> Json:
        has_report = (self._folder / REPORT_FILE).is_file()
        return self._stored.about() | {"folder": str(self._folder), "has_report": has_report}

    def _window(self, asked: Json) -> Json:
        window = Window(
            _number(asked, "from"), _number(asked, "to"), int(_number(asked, "columns"))
        )
        band = asked.get("band", BANDS[0])
        if not (0 < window.columns <= MOST_COLUMNS and window.step_s > 1e-9 and band in BANDS):
            raise InputError(f"ask for a stretch of time in up to {MOST_COLUMNS} columns")
        seen: Json = {"signals": {}, "pending": False, "problem": self.problem}
        if self._waves:
            seen = self._waves.seen_in(window)
        if "resp" not in seen["signals"] and not seen["pending"]:
            seen["flow"] = self._stored.flow.seen_in(window).line()
        return seen | self._stored.seen_in(window, band)

    def _report(self, _: Json) -> Document:
        path = self._folder / REPORT_FILE
        if path.is_symlink():
            raise InputError(f"{path} is a link to another file, and is not served")
        return Document(path.read_bytes(), "text/html")

    def _then_marks(self, change: Callable[[Json], None]) -> Callable[[Json], Json]:
        """A change is answered with the marks and the offer of an analysis, as they then are."""

        def answer(asked: Json) -> Json:
            with self._lock:
                change(asked)
                words = self._arguments(again.new_folder(self._folder))
                run = self._run
                return self._book.shown() | {
                    "command": words and again.as_typed(words),
                    "run": run and {"state": run.state, "output": run.output, "out": str(run.out)},
                }

        return answer

    def _add(self, asked: Json) -> None:
        self._book.add(_number(asked, "from"), _number(asked, "to"), str(asked.get("label", "")))

    def _remove(self, asked: Json) -> None:
        self._book.remove(_number(asked, "t"), str(asked.get("label", "")))

    def _arguments(self, out: Path) -> list[str] | None:
        if not (self._origin and self._book.is_edited):
            return None
        header = self._stored.header
        settings = replace(header.settings, conditions=self._book.settings)
        return again.arguments(
            self._origin, replace(header, settings=settings), self._book.path, out
        )

    def _analyse(self, _: Json) -> None:
        out = again.new_folder(self._folder)
        if self._run and self._run.state == "running":
            raise InputError("an analysis is running: wait for it to end")
        if not (words := self._arguments(out)):
            raise InputError("a new analysis needs the recording, and a change of the marks")
        self._run = again.Run(words, out)

    def _switch(self, _: Json) -> None:
        if not (self._run and self._run.state == "done"):
            raise InputError("there are no new results yet")
        self.close()
        self._open(self._run.out)
        self._run = None
