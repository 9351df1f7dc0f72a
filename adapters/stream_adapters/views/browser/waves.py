"""The recorded signals in any window.

A close window is read from the files. For a wide one that would take too long, so one pass in the
background keeps an outline of the whole: the extremes of every quarter of a second or so.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from stream_adapters.views.browser.traces import Json, Trace, Window
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS, Channel, Chunk

FINEST_OUTLINE_S = 0.25
MOST_OUTLINE_POINTS = 400_000  # 10 MB for each channel, and more than a day at the finest
JOINED_PERIODS = 1.5  # samples further apart have a gap between them
PATIENCE_S = 0.5  # an outline that is done by then spares the page a second drawing
EDGE_S = 0.5  # read beyond a window, so that the slowest signal's line reaches its edges


@dataclass(frozen=True)
class Signals:
    titles: Mapping[Channel, str]
    read: Callable[[float, float], Iterable[Chunk]]
    """The samples between two times, in pieces."""


def _traces(chunks: Iterable[Chunk], step_s: float) -> Iterable[tuple[Channel, Trace]]:
    for chunk in chunks:
        if chunk.channel in CHANNELS:
            t = chunk.t + np.arange(len(chunk.samples), dtype=float) * (1 / chunk.fs)
            trace = Trace.of(t, chunk.samples, JOINED_PERIODS / chunk.fs)
            yield chunk.channel, trace.thinned(step_s)


class Waves:
    """`opening` may take long, as for a day in a text file. Its `InputError` becomes `problem`."""

    def __init__(self, opening: Callable[[], Signals], duration_s: float) -> None:
        self.problem: str | None = None
        self._signals: Signals | None = None
        self._step_s = max(FINEST_OUTLINE_S, duration_s / MOST_OUTLINE_POINTS)
        self._outline: dict[Channel, list[Trace]] = {role: [] for role in CHANNELS}
        self._is_closed = False
        self._reader = threading.Thread(target=self._read_all, args=(opening,), daemon=True)
        self._reader.start()

    def _read_all(self, opening: Callable[[], Signals]) -> None:
        try:
            self._signals = opening()
            for role, trace in _traces(self._signals.read(-math.inf, math.inf), self._step_s):
                if self._is_closed:
                    return
                self._outline[role].append(trace)
        except (InputError, OSError) as error:
            self.problem = str(error)
        self._outline = {role: [Trace.joined(parts)] for role, parts in self._outline.items()}

    def close(self) -> None:
        self._is_closed = True

    def seen_in(self, window: Window) -> Json:
        """`pending` says that asking again will give more."""
        is_close = window.step_s < self._step_s
        if not (is_close and self._signals):
            self._reader.join(PATIENCE_S)
        pending, signals, problem = self._reader.is_alive(), self._signals, self.problem
        parts: Mapping[Channel, list[Trace]] = self._outline
        if signals and is_close:
            pending, parts = False, defaultdict(list)
            try:
                chunks = signals.read(window.begin - EDGE_S, window.end + EDGE_S)
                for role, trace in _traces(chunks, window.step_s):
                    parts[role].append(trace)
            except (InputError, OSError) as error:
                problem = str(error)
        lines = {
            role: Trace.joined([part.seen_in(window) for part in parts[role][:]])
            .seen_in(window)
            .line()
            | {"title": title}
            for role, title in (signals.titles.items() if signals else ())
            if role in CHANNELS
        }
        return {"signals": lines, "pending": pending, "problem": problem}
