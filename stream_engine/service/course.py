"""One person's time on a subject's sensors: when to spool, and when to analyse the past again.

Samples reach the spool every few seconds, together with the state of the clocks and the time from
which results are out of date. A restart reads all three, so a kill at any moment leaves work that
is merely done again. A backlog is analysed once it has stopped coming, or now and then if it does
not stop.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, replace
from typing import Any

from stream_engine.clock import SKIPPED, Output
from stream_engine.clock.belief import LEAST_MOVE_S
from stream_engine.clock.past import Past
from stream_engine.clock.placement import Placement
from stream_engine.events import Channel, Chunk, Mark, Notice, Rolling
from stream_engine.ports import Letter, Moved
from stream_engine.service.analyst import Analyst, context_s
from stream_engine.service.intake import Marking, Turn
from stream_engine.service.ledger import Ledger
from stream_engine.service.limits import Limits
from stream_engine.service.sieve import Sorted
from stream_engine.settings import Settings
from stream_engine.signals.stage import stands_for

SAVE_S = 10.0
CALM_SAVE_S = 6.0  # sooner in a turn that nobody waits for, or it would fall on one with a window
SAVE_SAMPLES = 50_000  # sooner for a fast sender
MAX_UNSAVED_SAMPLES = 250_000  # a quarter of an hour, in 2 MB, while the disk is full
RECORDING_S = 10.0  # a recorder has long written what it was given this long ago
PLACING_S = 5.0  # the wait for other channels to make a step too, or for a lone packet's neighbours
QUIET_S = 3.0  # a backlog has ended when none of it has come for this long
UNEVEN_QUIET_S = 15.0  # or for this long, if it has left a hole that more of it may fill
LONGEST_WAIT_S = 60.0
REST_FACTOR = 10  # a backlog that trickles in costs a tenth of the worker at most
TELL_S = 10.0  # a shorter stretch is a late packet, and its results are revised without a word
HOLE_S = 5.0  # a shorter hole is a few lost packets, which no backlog is likely to bring
CLOSING_MARGIN_S = 600.0  # for samples and marks that are only delayed
MAX_MARKS = 20_000  # a week of sleep stages


@dataclass(frozen=True, slots=True)
class Step:
    results: Sorted
    chunks: list[Chunk]
    reread: list[Chunk]
    earlier_marks: list[Mark]
    """Those of the runs before, once, for a recorder that may lack them."""
    moved: Moved | None
    is_last: bool


class Course:
    """`follows_another` says that signal from before the origin is another person's."""

    def __init__(
        self, settings: Settings, limits: Limits, ledger: Ledger, follows_another: bool
    ) -> None:
        self.ledger = ledger
        self.refused = 0
        self.channels: set[Channel] = set()
        """Those of which this run has had usable samples."""
        self.secured = -math.inf
        self.wake_at = math.inf
        self._settings = settings
        self._kept_s = limits.backlog_s + context_s(settings)
        self._news: list[Notice] = []
        self._warned: set[str] = set()
        self._past, state = self._open_past()
        self._moved_s: float = state.get("moved_s", 0.0)
        self._moved: Moved | None = None
        floor_t = ledger.resume_t or (0.0 if follows_another else -math.inf)
        self._placement = Placement(
            self._past,
            state.get("start", ledger.start),
            backlog_s=limits.backlog_s,
            floor_t=floor_t,
        )
        self._redate_store()
        self._analyst = Analyst(settings, ledger, self._past)
        self._unrecorded = [state.get("unrecorded_t", math.inf)] * 2
        """The earliest signal handed on in this period of `RECORDING_S`, and in the one before."""
        self._period_at = self._unsaved_at = self._held_at = math.inf
        self._changed_at = self._first_changed_at = math.inf
        self._changes = 0
        self._retry_at = -math.inf
        self._is_new = not state
        self._earlier_marks = list(self._analyst.marks)
        self._marked = self._marked_before = state.get("marked", -math.inf)
        """When the last mark arrived, and the last before a restart."""
        if state:
            self._restore(state)

    @property
    def t(self) -> float:
        return self._placement.end

    @property
    def warmup_s(self) -> float:
        if monitor := self._analyst.monitor:
            return monitor.warmup_left_s
        return 0.0 if self._analyst.is_rerunning else self._settings.rolling.warmup_s

    def stamp_of(self, t: float) -> float:
        """The lowest stamp that any channel's clock gives this time."""
        offsets = (lane.offset_s for lane in self._placement.lanes.values())
        return self.ledger.start + t - max(offsets, default=0.0)

    def gap_reason(self, channel: Channel) -> str | None:
        monitor = self._analyst.monitor
        return monitor.gap_reason(channel) if monitor else None

    def work_ahead(self) -> bool:
        try:
            return bool(self._analyst.monitor and self._analyst.monitor.work_ahead())
        except Exception as error:
            self._analyst.recover(error, self.t)
            return False

    def take(self, turn: Turn) -> Step:
        analyst, placement = self._analyst, self._placement
        if self._is_new:  # a store with no state beside it is taken to have no spooled past
            self._is_new = False
            self._save(turn)
        self._news += (replace(notice, t=self.t) for notice in turn.notices)
        for first in turn.firsts:
            placement.expect(first.channel)
        chunks = self._sift(placement.place_all(turn.chunks))
        if turn.last or turn.now >= self._held_at + PLACING_S:
            chunks += self._sift(placement.flush())
        is_held = placement.held_since < math.inf
        self._held_at = min(self._held_at, turn.now) if is_held else math.inf
        try:
            self._add_marks(turn.marks, min((chunk.t for chunk in chunks), default=self.t))
            self._analyse(chunks, turn)
        except Exception as error:
            analyst.recover(error, self.t)
        is_last = turn.last and not analyst.is_rerunning and not self._can_revise(turn)
        if is_last:
            try:
                analyst.finish()
            except Exception as error:
                analyst.recover(error, self.t)
        self.refused += len(analyst.refusals)
        for message in analyst.refusals:
            self._warn("malformed", message)
        results, reread, moved = analyst.results, analyst.reread, self._moved
        analyst.results, analyst.reread, analyst.refusals, self._moved = Sorted(), [], [], None
        results.live[:0], self._news = self._news, []
        self._note_unrecorded([*chunks, *reread], turn.now)
        marks, self._earlier_marks = self._earlier_marks, []
        return Step(results, chunks, reread, marks, moved, is_last)

    def store_late(self, results: Sorted) -> list[Letter]:
        """Give the letters of the rows that have changed. After a failure they are made again."""
        if not (results.late or results.spans):
            return []
        if (letters := self.ledger.revise(results.late, results.spans, self.t)) is None:
            times = [event.t for event in results.late] + [t for t, _ in results.spans.values()]
            self._past.mark_changed(max(min(times), 0.0))
        return letters or []

    def secure(self, turn: Turn, *, is_last: bool) -> None:
        """Spool what is due, now that the turn's results are stored."""
        past, analyst = self._past, self._analyst
        if turn.chunks or turn.marks or analyst.is_rerunning:
            self._unsaved_at = min(self._unsaved_at, turn.now)
        save_s = CALM_SAVE_S if turn.is_calm else SAVE_S
        is_due = turn.now >= self._unsaved_at + save_s or past.unsaved_samples > SAVE_SAMPLES
        if is_last:
            self._forget_the_settled()
        if is_last or ((is_due or turn.marks) and turn.now >= self._retry_at):
            self._save(turn, is_last=is_last)
        if is_last and past.spool:
            past.spool.close()
        if self._unsaved_at == math.inf and self._held_at == math.inf:
            self.secured = turn.through
        self.wake_at = min(
            turn.now if analyst.is_rerunning or turn.last else self._revision_due(),
            max(self._unsaved_at + SAVE_S, self._retry_at),
            self._held_at + PLACING_S,
        )

    def _open_past(self) -> tuple[Past, Mapping[str, Any]]:
        try:
            spool = self.ledger.open_spool()
            return Past(spool), spool.state() if spool else {}
        except OSError as error:
            self._tell_spool_failed(error, 0.0)
            return Past(), {}

    def _restore(self, state: Mapping[str, Any]) -> None:
        analyst, unrecorded_t = self._analyst, self._unrecorded[0]
        self._placement.restore(state["placement"])
        analyst.floor_t = state["floor_t"]
        self._past.changed_t = state["unrevised_t"]
        try:
            if self._past.changed_t < math.inf:
                analyst.revise(unrecorded_t)
            else:
                analyst.resume(unrecorded_t)
        except Exception as error:
            analyst.recover(error, self.t)

    def _sift(self, outputs: Iterable[Output]) -> list[Chunk]:
        chunks = []
        for output in outputs:
            if isinstance(output, Chunk):
                chunks.append(output)
                self.channels.add(stands_for(output.channel))
            elif output.code in (SKIPPED, "old_samples"):
                self.refused += 1
                self._warn(output.code.replace(SKIPPED, "malformed"), output.message)
            elif output.code == "time_base_mismatch":
                self._warn(output.code, output.message)
            else:
                channel = output.channel and stands_for(output.channel)
                self._news.append(
                    Notice(self.t, output.code, output.message, output.level, channel)
                )
        return chunks

    def _add_marks(self, markings: Iterable[Marking], first_t: float) -> None:
        """One with no time came before any sample of this run, and so stands at `first_t`."""
        known = {(mark.t, mark.label) for mark in self._analyst.marks} if markings else set()
        marks = []
        for label, stamp, duration_s, arrived in map(astuple, markings):
            t = first_t if stamp is None else self._placement.time_of(stamp)
            if arrived <= self._marked_before or (t, label) in known:
                continue
            if abs(t - self.t) > self._kept_s or len(known) >= MAX_MARKS:
                self.refused += 1
                why = f"its time is far from the signal's, or it is past the {MAX_MARKS:,} allowed"
                self._warn("mark_skipped", f"a mark was skipped: {why}")
                continue
            known.add((t, label))
            marks.append(Mark(t, label, duration_s))
            self._marked = max(self._marked, arrived)
            self._news.append(Notice(self.t, "mark", f"marked '{label}' at {t:.1f} s"))
        self._analyst.mark(marks)

    def _analyse(self, chunks: list[Chunk], turn: Turn) -> None:
        analyst, past = self._analyst, self._past
        if self._placement.start != self.ledger.start:
            self._redate(turn, 0.0)
        elif past.withdrawn:
            analyst.dismiss()
        elif analyst.monitor or not self._can_revise(turn):
            analyst.feed(chunks, turn.refresh_factor)
            analyst.give_up(turn.give_up)
        past.withdrawn = False
        if past.changes != self._changes:
            self._changes, self._changed_at = past.changes, turn.now
            self._first_changed_at = min(self._first_changed_at, turn.now)
        is_urgent = turn.last or not analyst.monitor
        if self._can_revise(turn) and (is_urgent or turn.now >= self._revision_due()):
            self._revise(turn)
        if analyst.is_rerunning:
            if past.is_edited:
                self._save(turn)
            analyst.advance()

    def _can_revise(self, turn: Turn) -> bool:
        is_writable = not self.ledger.is_failing and turn.now >= self._retry_at
        has_changed = self._past.changed_t < math.inf and self._past.spool is not None
        return has_changed and is_writable and not self._analyst.is_rerunning

    def _revision_due(self) -> float:
        if self._past.changed_t == math.inf or not self._past.spool or self.ledger.is_failing:
            return math.inf
        rest_s = REST_FACTOR * self._analyst.cost_s
        quiet_s = UNEVEN_QUIET_S if self._awaits_more() else QUIET_S
        ended_at = self._changed_at + quiet_s
        return max(
            min(ended_at, self._first_changed_at + max(LONGEST_WAIT_S, rest_s)), self._retry_at
        )

    def _awaits_more(self) -> bool:
        """Whether any channel still has a long hole right where the past has changed."""
        t = max(self._past.changed_t, self._past.begin)
        holes = (hole for each in self._past.covered.values() for hole in each.holes(t, each.end))
        return any(end - begin > HOLE_S for begin, end in holes)

    def _revise(self, turn: Turn) -> None:
        past = self._past
        if past.begin <= -LEAST_MOVE_S:
            back_s = -past.begin
            self._placement.move_origin(back_s)
            self._redate(turn, back_s)
        elif self.t - past.changed_t > TELL_S and self._analyst.monitor:
            message = (
                f"the signal from {self.t - past.changed_t:.0f} s ago has changed, as by a backlog:"
                " the results since then are being made again, and any that differ go out as late"
            )
            self._news.append(Notice(self.t, "revising", message))
        self._first_changed_at = math.inf
        self.ledger.flush(self.t)
        self._analyst.revise()

    def _redate(self, turn: Turn, back_s: float) -> None:
        """Bring the store in line with a new origin, which the spool learns first."""
        self._analyst.dismiss()
        self._past.mark_changed(max(self._past.begin, 0.0))
        self._moved_s = back_s
        self._analyst.shift(back_s)
        self._unrecorded = [0.0, 0.0]
        self._save(turn)
        self._redate_store()

    def _redate_store(self) -> None:
        start, earlier = self._placement.start, self.ledger.start
        if start != earlier:
            self._moved = Moved(earlier, self._moved_s)
            self.ledger.redate(start, self._moved_s)

    def _forget_the_settled(self) -> None:
        """At a close, keep only the signal that going on, or filling a hole, would need."""
        past, analyst = self._past, self._analyst
        holes = (hole for each in past.covered.values() for hole in each.holes(past.begin, self.t))
        times = [begin for begin, end in holes if end - begin > HOLE_S]
        open_t = min(analyst.horizon.of[Rolling], analyst.unrevised_t, *times) - CLOSING_MARGIN_S
        if (oldest := open_t - context_s(self._settings)) > max(analyst.floor_t, 0.0):
            analyst.floor_t, self._placement.floor_t = oldest, open_t
            self._kept_s = min(self._kept_s, self.t - oldest)

    def _note_unrecorded(self, chunks: list[Chunk], now: float) -> None:
        if not self._period_at <= now < self._period_at + RECORDING_S:
            self._period_at, self._unrecorded = now, [math.inf, self._unrecorded[0]]
        self._unrecorded[0] = min([self._unrecorded[0], *(chunk.t for chunk in chunks)])

    def _save(self, turn: Turn, *, is_last: bool = False) -> None:
        past = self._past
        state = {
            "placement": self._placement.state(),
            "start": self._placement.start,
            "moved_s": self._moved_s,
            "floor_t": self._analyst.floor_t,
            "unrevised_t": self._analyst.unrevised_t,
            "unrecorded_t": min(self._unrecorded),
            "marked": self._marked,
            "finished": is_last,
        }
        try:
            past.save(state, self.t - self._kept_s)
            self._warned.discard("spool_failed")
        except OSError as error:
            self._retry_at = turn.now + SAVE_S
            self._tell_spool_failed(error, self.t)
            if past.unsaved_samples <= MAX_UNSAVED_SAMPLES:
                return
            past.abandon()
            self._analyst.floor_t = self.t  # the spool has a hole that the signal had not
        self._unsaved_at = math.inf

    def _tell_spool_failed(self, error: OSError, t: float) -> None:
        message = f"a backlog or a restart will leave a gap, but monitoring goes on: {error}"
        self._warn_once(Notice(t, "spool_failed", message, "error"))

    def _warn(self, code: str, message: str) -> None:
        self._warn_once(Notice(self.t, code, message, "warning"))

    def _warn_once(self, notice: Notice) -> None:
        if notice.code not in self._warned:
            self._warned.add(notice.code)
            self._news.append(notice)
