"""One subject's turn on the worker thread: chunks are placed, spooled and analysed, and the
results go to the rules and the store.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from stream_engine.clock import Stamped
from stream_engine.clock.belief import SET_CLOCK_S
from stream_engine.events import CHANNELS, Channel, Event, Rolling
from stream_engine.ports import Batch, SubjectStatus
from stream_engine.service.course import Course
from stream_engine.service.intake import MAX_MARKS, PAIR, Marking, Turn
from stream_engine.service.ledger import Ledger, Storage, unstored_letters
from stream_engine.service.limits import Limits
from stream_engine.service.rules import Rule, RuleWatch
from stream_engine.settings import Settings

SOONEST_S = 2.75  # after a window's end; the respiration stage always needs longer than this
EARLY_MARK_S = 60.0  # for this long, one from before the first sample would outlive a kill


def needed_channels(settings: Settings) -> tuple[Channel, ...]:
    """Those without which there is no result."""
    return ("ecg",) if settings.resp.kind == "ecg" else PAIR


class Subject:
    """Everything about one subject that only the worker thread may touch."""

    def __init__(
        self,
        name: str,
        settings: Settings,
        limits: Limits,
        storage: Storage | None,
        rules: Sequence[Rule],
    ) -> None:
        self.name = name
        self.calm_until: float | None = None
        """The stamp of the first sample that could complete the next window."""
        self.wake_at = math.inf
        """When it wants a turn, though nothing arrives."""
        self.secured = -math.inf
        """All that was queued before this moment would outlive a kill."""
        self.is_unfinished = False
        """Set this if a run was cut short with the subject open, to go on without new samples."""
        self.successor: float | None = None
        """Set this to the Unix time at which a new person came, before the last turn."""
        self.is_closed = False
        self.has_lost_rows = False
        self._settings, self._limits, self._storage = settings, limits, storage
        self._watches = [RuleWatch(rule, settings.rolling.hop_s) for rule in rules]
        self._course: Course | None = None
        self._since: float | None = None
        self._early_marks: list[Marking] = []

    def take(self, turn: Turn) -> list[Batch]:
        if self._since is None:
            self._since = self._storage.person_since(self.name) if self._storage else -math.inf
        chunks = [chunk for chunk in turn.chunks if chunk.arrived > self._since]
        marks = self._early_marks + [mark for mark in turn.marks if mark.arrived > self._since]
        if self.successor is not None and self.successor <= self._since:
            turn = replace(turn, notices=[])  # a restart has repeated the word of this very person
        if self._course is None and (chunks or self.is_unfinished):
            firsts = [chunk for chunk in turn.firsts if chunk.arrived > self._since]
            ledger = Ledger(self._storage, self.name, _origin(firsts or chunks))
            if math.isnan(ledger.start):  # its store is out of reach, and no sample gives an origin
                self.is_unfinished = False
            else:
                self._course = Course(self._settings, self._limits, ledger, self._since > -math.inf)
                rolling = self._settings.rolling
                self.calm_until = ledger.start + min(rolling.warmup_s, rolling.window_s)
        if self._course is None:
            self._early_marks, self.is_closed = marks[-MAX_MARKS:], turn.last
            if turn.marks:
                self.wake_at = min(self.wake_at, turn.now + EARLY_MARK_S)
            if not turn.now < self.wake_at < math.inf:
                self.secured, self.wake_at = turn.through, math.inf
            letters = unstored_letters(turn.notices)
            batches = [Batch(self.name, None, turn.notices, (), self._status(turn), letters)]
        else:
            self._early_marks = []
            if marks != turn.marks or len(chunks) < len(turn.chunks):
                turn = replace(turn, chunks=chunks, marks=marks)
            batches = self._follow(self._course, turn)
        if self.is_closed and self.successor is not None and self._storage:
            self._storage.next_person(self.name, self.successor)
        return batches

    def work_ahead(self) -> bool:
        """Do one surrogate test early, if one is pending."""
        return self._course is not None and not self.is_closed and self._course.work_ahead()

    def _follow(self, course: Course, turn: Turn) -> list[Batch]:
        step = course.take(turn)
        ledger, events = course.ledger, step.results.live
        for row in [event for event in events if isinstance(event, Rolling)]:
            events += filter(None, (watch.check(row) for watch in self._watches))
            self.calm_until = course.stamp_of(row.t + self._settings.rolling.hop_s + SOONEST_S)
        letters = ledger.post(events, course.t)
        if turn.is_eve:
            ledger.flush(course.t)
        status = self._status(turn)
        batches = [
            Batch(self.name, ledger.start, events, step.chunks, status, letters, moved=step.moved)
        ]
        revised = course.store_late(step.results)  # second, since it may revise these very rows
        if revised or step.reread or step.earlier_marks:
            late = [*step.earlier_marks, *(letter.event for letter in revised)]
            batches.append(Batch(self.name, ledger.start, late, step.reread, None, revised, True))
        if step.is_last:
            news: list[Event] = []
            letters = ledger.post(news, course.t, last=True)
            self.is_closed, self.has_lost_rows = True, ledger.has_lost_rows
            batches.append(Batch(self.name, ledger.start, news, (), self._status(turn), letters))
        course.secure(turn, is_last=step.is_last)
        self.secured, self.wake_at = course.secured, course.wake_at
        return batches

    def _status(self, turn: Turn) -> SubjectStatus:
        course = self._course
        warmup_s = course.warmup_s if course else self._settings.rolling.warmup_s
        states = {channel: self._channel_state(channel, turn) for channel in CHANNELS}
        needs = needed_channels(self._settings)
        if "resp" not in needs:
            derived = course.gap_reason("resp") if course else None
            states["resp"] = states["ecg"] if states["ecg"] != "ok" else derived or "ok"
        state: Literal["warming_up", "running", "stalled", "offline"]
        if self.is_closed:
            state, warmup_s = "offline", 0.0
        elif any(states[channel] == "stalled" for channel in needs):
            state = "stalled"
        else:
            state = "warming_up" if warmup_s else "running"
        t, refused = (course.t, course.refused) if course else (0.0, 0)
        ecg, resp, pressure = states.values()
        malformed = turn.malformed + refused
        return SubjectStatus(t, state, warmup_s, ecg, resp, pressure, turn.dropped, malformed)

    def _channel_state(self, channel: Channel, turn: Turn) -> str:
        if self._course is None or channel not in self._course.channels:
            return "stalled" if self.is_unfinished and channel in PAIR else "absent"
        if channel in turn.stalled:
            return "stalled"
        return self._course.gap_reason(channel) or "ok"


def _origin(firsts: Sequence[Stamped]) -> float:
    """The earliest first sample, by a clock that has been set if there is one."""
    times = [chunk.t for chunk in firsts]
    return min([t for t in times if t >= SET_CLOCK_S] or times, default=math.nan)
