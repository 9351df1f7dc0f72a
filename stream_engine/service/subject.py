"""One subject's turn on the worker thread: samples to the monitor, events to rules and store.

A fault in the analysis stays inside its subject: it becomes a notice, and a fresh monitor takes
over a little later in the signal.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import stream_engine
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS, Channel, Chunk, Event, Notice, Rolling
from stream_engine.ports import Batch, SubjectStatus
from stream_engine.service.intake import PAIR, Turn
from stream_engine.service.ledger import Ledger, Storage, unstored_letters
from stream_engine.service.rules import Rule, RuleWatch
from stream_engine.settings import Settings

if TYPE_CHECKING:
    from stream_engine.monitor import Monitor

FAULT_PAUSE_S = 30.0  # signal skipped after a fault, so that a lasting one is not a flood
OLD_SAMPLES_S = 60.0  # a broker repeats a few packets after a restart; more is worth a warning
SOONEST_S = 2.75  # after a window's end; the respiration stage always needs longer than this
ON_SAMPLE = 1e-3  # share of a sample within which a time counts as that sample's


class Subject:
    """Everything about one subject that only the worker thread may touch."""

    def __init__(
        self, name: str, settings: Settings, storage: Storage | None, rules: Sequence[Rule]
    ) -> None:
        self.name = name
        self.calm_until: float | None = None
        """The Unix time of the first sample that could complete the next window."""
        self._settings = settings
        self._storage = storage
        self._watches = [RuleWatch(rule, settings.rolling.hop_s) for rule in rules]
        self._ledger: Ledger | None = None
        self._monitor: Monitor | None = None
        self._t = 0.0
        self._seen: set[Channel] = set()
        self._paused_until = -math.inf
        self._refused = 0
        self._warned: set[str] = set()
        self._events: list[Event] = []

    def take(self, turn: Turn) -> Batch:
        if self._ledger is None and turn.chunks:
            self._ledger = Ledger(self._storage, self.name, min(chunk.t for chunk in turn.chunks))
            self._t = self._ledger.resume_t
        if self._ledger is None:
            letters = unstored_letters(turn.notices)
            return Batch(self.name, None, turn.notices, (), self._status(turn), letters)

        chunks = [part for chunk in turn.chunks if (part := self._admit(chunk, self._ledger))]
        self._events += [replace(notice, t=self._t) for notice in turn.notices]
        self._t = max([self._t, *(chunk.t_end for chunk in chunks)])
        try:
            self._analyse(chunks, turn, self._ledger)
        except Exception as error:
            self._recover(error)

        events, self._events = self._events, []
        for row in [event for event in events if isinstance(event, Rolling)]:
            events += filter(None, (watch.check(row) for watch in self._watches))
            self.calm_until = self._ledger.start + row.t + self._settings.rolling.hop_s + SOONEST_S
        letters = self._ledger.post(events, self._t, last=turn.last)
        batch = Batch(self.name, self._ledger.start, events, chunks, self._status(turn), letters)
        if turn.last:
            self._monitor = None
        return batch

    def work_ahead(self) -> bool:
        """Do one surrogate test early, if one is pending."""
        try:
            return self._monitor is not None and self._monitor.work_ahead()
        except Exception as error:
            self._recover(error)
            return False

    def _admit(self, chunk: Chunk, ledger: Ledger) -> Chunk | None:
        """The chunk in the subject's time, less any samples from before the origin or a restart."""
        self._seen.add(chunk.channel)
        t = round(chunk.t - ledger.start, 6)  # Unix times are no finer than this
        late_s = ledger.resume_t - t
        if late_s > OLD_SAMPLES_S:
            self._refused += 1
            self._warn_once(
                "old_samples",
                "samples are older than results already made, and are skipped: to analyse that "
                "time again, use another subject name or output folder",
            )
        skip = max(0, math.ceil(late_s * chunk.fs - ON_SAMPLE))
        if skip >= len(chunk.samples):
            return None
        return Chunk(chunk.channel, t + skip / chunk.fs, chunk.fs, chunk.samples[skip:])

    def _analyse(self, chunks: list[Chunk], turn: Turn, ledger: Ledger) -> None:
        for chunk in chunks:
            if chunk.t < self._paused_until:
                continue
            monitor = self._monitor or self._begin(ledger)
            monitor.refresh_factor = turn.refresh_factor
            try:
                self._events += monitor.feed(chunk)
            except InputError as error:
                self._refused += 1
                self._warn_once("malformed", str(error))
        if self._monitor:
            for channel, until in turn.give_up.items():
                self._events += self._monitor.give_up(channel, until - ledger.start)
            if turn.last:
                self._events += self._monitor.finish()

    def _begin(self, ledger: Ledger) -> "Monitor":
        monitor = stream_engine.Monitor(self._settings, start=ledger.start)
        if history := ledger.history():
            monitor.restore(history)
        self._monitor = monitor
        return monitor

    def _recover(self, error: Exception) -> None:
        self._monitor, self._paused_until = None, self._t + FAULT_PAUSE_S
        message = f"the analysis failed and starts afresh in {FAULT_PAUSE_S:g} s: {error!r}"
        self._events.append(Notice(self._t, "analysis_failed", message, "error"))

    def _warn_once(self, code: str, message: str) -> None:
        if code not in self._warned:
            self._warned.add(code)
            self._events.append(Notice(self._t, code, message, "warning"))

    def _status(self, turn: Turn) -> SubjectStatus:
        monitor = self._monitor
        warmup_s = monitor.warmup_left_s if monitor else self._settings.rolling.warmup_s
        state: Literal["warming_up", "running", "stalled", "offline"]
        if turn.last:
            state, warmup_s = "offline", 0.0
        elif turn.stalled.intersection(PAIR):
            state = "stalled"
        else:
            state = "warming_up" if warmup_s else "running"
        ecg, resp, pressure = (self._channel_state(channel, turn) for channel in CHANNELS)
        malformed = turn.malformed + self._refused
        return SubjectStatus(self._t, state, warmup_s, ecg, resp, pressure, turn.dropped, malformed)

    def _channel_state(self, channel: Channel, turn: Turn) -> str:
        if channel not in self._seen:
            return "absent"
        if channel in turn.stalled:
            return "stalled"
        return (self._monitor and self._monitor.gap_reason(channel)) or "ok"
