"""Store before publish: one subject's events become letters only by way of the ledger.

Beats and breaths are not published, so they wait for the next result and share its transaction.
If the store cannot be written, results still go out, and wait here to be stored later.
"""

import os
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from typing import Protocol, TypeVar

from stream_engine.clock.past import Spool
from stream_engine.errors import InputError
from stream_engine.events import (
    Beat,
    Breath,
    Event,
    Flow,
    Mark,
    Notice,
    Spectrum,
    Systole,
)
from stream_engine.ports import PUBLISHED_EVENTS, Letter, Spans

MAX_WAITING_S = 10.0  # of beats and breaths, which a restart makes again
MAX_UNSAVED = 6000  # about an hour of one subject's results, in 3 MB
RETRY_S = 10.0  # of signal, between attempts on a store that cannot be written

T = TypeVar("T")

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

    def newest(self) -> Mapping[type, float]:
        """The time of the last final result of each kind."""

    def marks(self) -> Sequence[Mark]: ...

    def history(self, until: float) -> Sequence[Event]:
        """What `Monitor.restore` needs, to go on from this time."""

    def revise(self, events: Sequence[Event], spans: Spans) -> Sequence[Letter]:
        """Make these the only results within the spans, and return those that are new, as late."""

    def redate(self, start: float, back_s: float) -> None:
        """Take a new origin, add `back_s` to every time, and drop the rows that this outdates."""

    def open_spool(self) -> Spool | None: ...

    def append(self, events: Sequence[Event]) -> Sequence[Letter]:
        """Store all or none, and return those to be published."""

    def conclude(self) -> None:
        """Work out what needs the whole of the signal, which has ended for now."""

    def close(self) -> None: ...


class Storage(Protocol):
    def open(self, subject: str, start: float) -> Journal:
        """Go on with the subject's store, or begin one at `start`."""

    def unfinished(self) -> Sequence[str]:
        """The subjects that were open when an earlier run was cut short."""

    def next_person(self, subject: str, since: float) -> None:
        """Have `open` begin another store, for what arrives after this Unix time."""

    def person_since(self, subject: str) -> float:
        """The last such time, or minus infinity."""


def unstored_letters(events: Sequence[Event]) -> list[Letter]:
    return [Letter(0, f"{_RUN}-{next(_numbers)}", e) for e in events if type(e) in PUBLISHED_EVENTS]


def _is_stored(event: Event) -> bool:
    kind = type(event)
    return (
        kind in PUBLISHED_EVENTS
        or kind in (Beat, Breath, Systole, Flow)
        or (isinstance(event, Spectrum) and event.source == "epoch")
    )


class Ledger:
    """A subject's origin and store, if there is one. The store's origin wins over `start`."""

    def __init__(self, storage: Storage | None, subject: str, start: float) -> None:
        self.start = start
        self.resume_t = 0.0
        self.is_failing = False
        self.has_lost_rows = False
        self._storage = storage
        self._subject = subject
        self._journal: Journal | None = None
        self._unsaved: deque[Event] = deque(maxlen=MAX_UNSAVED)
        self._lost = 0
        self._tried_t = 0.0
        self._redating: tuple[float, float] | None = None
        self._news: list[Notice] = []
        if storage is not None:
            try:
                self._journal = storage.open(subject, start)
                self.start, self.resume_t = self._journal.start, self._journal.t
            except Exception as error:
                self._fail(error, 0.0)

    def open_spool(self) -> Spool | None:
        return self._journal.open_spool() if self._journal else None

    def newest(self) -> Mapping[type, float]:
        return self._ask(lambda journal: journal.newest(), self.resume_t) or {}

    def history(self, until: float) -> Sequence[Event]:
        return self._ask(lambda journal: journal.history(until), self.resume_t) or ()

    def marks(self) -> Sequence[Mark]:
        return self._ask(lambda journal: journal.marks(), self.resume_t) or ()

    def flush(self, t: float) -> None:
        """Store the beats and breaths that wait."""
        if self._unsaved and not self.is_failing:
            self._ask(lambda _: self._write((), t), t)

    def revise(self, events: Sequence[Event], spans: Spans, t: float) -> list[Letter] | None:
        """The late letters, or None if the store cannot be written."""
        self.flush(t)
        if self.is_failing:
            return None
        return self._ask(lambda journal: list(journal.revise(events, spans)), t)

    def redate(self, start: float, back_s: float) -> None:
        self.flush(self._tried_t)
        self.start, self._redating = start, (start, back_s)
        if back_s:
            self._unsaved.clear()
        self._ask(lambda _: self._write((), self._tried_t), self._tried_t)

    def _ask(self, question: Callable[[Journal], T], t: float) -> T | None:
        try:
            return question(self._journal) if self._journal and self._storage else None
        except Exception as error:
            self._fail(error, t)
            return None

    def post(self, events: list[Event], t: float, *, last: bool = False) -> list[Letter]:
        """Store the events and return their letters. News of the store is added to `events`."""
        letters = self._save(events, t, last) if self._storage else unstored_letters(events)
        if last and not self.is_failing:
            self._ask(lambda journal: journal.conclude(), t)
        while self._news:
            news: list[Event] = [self._news.pop(0)]
            events += news
            letters += self._save(news, t, False) if self._storage else unstored_letters(news)
        if last and self._journal:
            self._journal.close()
        return letters

    def _save(self, events: Sequence[Event], t: float, last: bool) -> list[Letter]:
        stored = [event for event in events if _is_stored(event)]
        if self.is_failing:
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
            self.has_lost_rows = True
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
        if self._redating:
            self._journal.redate(*self._redating)
            self._redating = None
        letters = self._journal.append([*self._unsaved, *events])
        if self.is_failing:
            lost = f"; {self._lost} rows were lost meanwhile" if self._lost else ", with none lost"
            self._news.append(Notice(t, "storage_restored", f"results are stored again{lost}"))
            fresh = set(map(id, events))  # the others were published while they waited
            letters = [letter for letter in letters if id(letter.event) in fresh]
        self._unsaved.clear()
        self.is_failing, self._lost = False, 0
        return list(letters)

    def _fail(self, error: Exception, t: float) -> None:
        final = not isinstance(error, OSError)
        if final or not self.is_failing:
            message = f"results are not being stored, but monitoring goes on: {error}"
            self._news.append(Notice(t, "storage_failed", message, "error"))
        self.is_failing = True
        if final:
            self._storage, self.has_lost_rows = None, True
