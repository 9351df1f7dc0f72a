"""Store before publish: one subject's events become letters only by way of the ledger.

Beats and breaths are not published, so they wait for the next result and share its transaction.
If the store cannot be written, results still go out, and wait here to be stored later.
"""

import os
from collections import deque
from collections.abc import Sequence
from itertools import count
from typing import Protocol

from stream_engine.errors import InputError
from stream_engine.events import (
    Beat,
    Breath,
    Event,
    Notice,
    Spectrum,
)
from stream_engine.ports import PUBLISHED_EVENTS, Letter

MAX_WAITING_S = 10.0  # the most beats and breaths that a kill can take
MAX_UNSAVED = 6000  # about an hour of one subject's results, in 3 MB
RETRY_S = 10.0  # of signal, between attempts on a store that cannot be written

_RUN = os.urandom(6).hex()
_numbers = count(1)


class Journal(Protocol):
    """One subject's store. After an `OSError` it is tried again; any other error is final."""

    @property
    def start(self) -> float:
        """Unix time of the subject's first sample ever."""

    @property
    def t(self) -> float:
        """The time up to which it held results when it was opened."""

    def history(self) -> Sequence[Event]:
        """What `Monitor.restore` needs."""

    def append(self, events: Sequence[Event]) -> Sequence[Letter]:
        """Store all or none, and return those to be published."""

    def close(self) -> None: ...


class Storage(Protocol):
    def open(self, subject: str, start: float) -> Journal:
        """Go on with the subject's store, or begin one at `start`."""


def unstored_letters(events: Sequence[Event]) -> list[Letter]:
    return [Letter(0, f"{_RUN}-{next(_numbers)}", e) for e in events if type(e) in PUBLISHED_EVENTS]


def _is_stored(event: Event) -> bool:
    kind = type(event)
    return (
        kind in PUBLISHED_EVENTS
        or kind in (Beat, Breath)
        or (isinstance(event, Spectrum) and event.source == "epoch")
    )


class Ledger:
    """A subject's origin and store, if there is one. The store's origin wins over `start`."""

    def __init__(self, storage: Storage | None, subject: str, start: float) -> None:
        self.start = start
        self.resume_t = 0.0
        self._storage = storage
        self._subject = subject
        self._journal: Journal | None = None
        self._unsaved: deque[Event] = deque(maxlen=MAX_UNSAVED)
        self._lost = 0
        self._tried_t = 0.0
        self._failing = False
        self._news: list[Notice] = []
        if storage is not None:
            try:
                self._journal = storage.open(subject, start)
                self.start, self.resume_t = self._journal.start, self._journal.t
            except Exception as error:
                self._fail(error, 0.0)

    def history(self) -> Sequence[Event]:
        try:
            return self._journal.history() if self._journal else ()
        except Exception as error:
            self._fail(error, self.resume_t)
            return ()

    def post(self, events: list[Event], t: float, *, last: bool = False) -> list[Letter]:
        """Store the events and return their letters. News of the store is added to `events`."""
        letters = self._save(events, t, last) if self._storage else unstored_letters(events)
        while self._news:
            news: list[Event] = [self._news.pop(0)]
            events += news
            letters += self._save(news, t, False) if self._storage else unstored_letters(news)
        if last and self._journal:
            self._journal.close()
        return letters

    def _save(self, events: Sequence[Event], t: float, last: bool) -> list[Letter]:
        stored = [event for event in events if _is_stored(event)]
        if self._failing:
            due = t - self._tried_t >= RETRY_S
        else:
            due = t - self._tried_t >= MAX_WAITING_S or any(
                type(e) in PUBLISHED_EVENTS for e in stored
            )
        if due or last:
            self._tried_t = t
            try:
                return self._write(stored, t)
            except Exception as error:
                self._fail(error, t)
        self._lost += max(0, len(self._unsaved) + len(stored) - MAX_UNSAVED)
        self._unsaved += stored
        if last and self._unsaved:
            message = f"{self._lost + len(self._unsaved)} rows could not be stored and are lost"
            self._news.append(Notice(t, "storage_lost", message, "error"))
        return unstored_letters(stored)

    def _write(self, events: Sequence[Event], t: float) -> list[Letter]:
        if self._journal is None:
            assert self._storage is not None
            journal = self._storage.open(self._subject, self.start)
            if journal.start != self.start:
                journal.close()
                raise InputError("its store counts time from another origin: restart to use it")
            self._journal = journal
        letters = self._journal.append([*self._unsaved, *events])
        if self._failing:
            lost = f"; {self._lost} rows were lost meanwhile" if self._lost else ", with none lost"
            self._news.append(Notice(t, "storage_restored", f"results are stored again{lost}"))
            fresh = set(map(id, events))  # the others were published while they waited
            letters = [letter for letter in letters if id(letter.event) in fresh]
        self._unsaved.clear()
        self._failing, self._lost = False, 0
        return list(letters)

    def _fail(self, error: Exception, t: float) -> None:
        final = not isinstance(error, OSError)
        if final or not self._failing:
            message = f"results are not being stored, but monitoring goes on: {error}"
            self._news.append(Notice(t, "storage_failed", message, "error"))
        self._failing = True
        if final:
            self._storage = None
