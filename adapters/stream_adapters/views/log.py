"""The headless display: plain lines on standard error, few enough for a person to read."""

import asyncio
import math
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from datetime import datetime
from typing import TextIO
from zoneinfo import ZoneInfo

from stream_adapters.host.pipe import write_in_background
from stream_adapters.host.text import printable
from stream_adapters.results.reflex import reflex_sentence
from stream_engine.events import REASONS, Hourly, Notice, PhaseResult, Rolling
from stream_engine.ports import Batch

ROLLING_EVERY_S = 30.0  # of signal; successive windows overlap too much to be news
REPLAY_EVERY_S = 0.5  # of wall time, when the signal comes faster than that
GATHER_S = 0.05  # between writes: each needs a thread, and a ward has many lines at once
BLOCKED_S = 2.0  # a reader that takes longer over a write has stopped reading


class LogSink:
    """Logs every notice and hourly row, and each subject's rolling values now and then."""

    def __init__(self, timezone: str, stream: TextIO | None = None) -> None:
        self._zone = ZoneInfo(timezone)
        self._stream = stream or sys.stderr
        self._shown: dict[str, tuple[float, float]] = {}
        self._unshown: dict[str, Rolling] = {}
        self._writing: asyncio.Future[None] | None = None
        self._missed = 0
        self._turn = asyncio.Lock()

    async def run(self, batches: AsyncIterator[Batch]) -> None:
        gathered: list[str] = []
        async with asyncio.TaskGroup() as tasks:
            writer = None
            async for batch in batches:
                gathered += self._late_lines(batch) if batch.late else self._lines(batch)
                if gathered and (writer is None or writer.done()):
                    writer = tasks.create_task(self._say_gathered(gathered))

    async def say(self, *lines: str) -> None:
        """Write lines, each after the time of day. While nobody reads, they are only counted."""
        async with self._turn:
            await self._write(lines)

    async def _say_gathered(self, gathered: list[str]) -> None:
        while lines := tuple(gathered):
            gathered.clear()
            await self.say(*lines)
            await asyncio.sleep(GATHER_S)

    async def _write(self, lines: tuple[str, ...]) -> None:
        if self._writing and not self._writing.done():
            self._missed += len(lines)
            return
        if self._missed:
            lines = (f"warning: {self._missed} lines were dropped: the log was not read", *lines)
        now = f"{datetime.now(self._zone):%Y-%m-%d %H:%M:%S}"
        text = "".join(f"{now} {printable(line)}\n" for line in lines)
        self._writing, self._missed = write_in_background(self._stream, text), 0
        with suppress(OSError):  # a timeout, or a reader that has gone: monitoring goes on
            async with asyncio.timeout(BLOCKED_S):
                await asyncio.shield(self._writing)

    def _late_lines(self, batch: Batch) -> Iterator[str]:
        hours = (event for event in batch.events if isinstance(event, Hourly))
        return (f"{batch.subject} late {self._hour(hour, batch.start)}" for hour in hours)

    def _lines(self, batch: Batch) -> Iterator[str]:
        subject = batch.subject
        for event in batch.events:
            if isinstance(event, Rolling):
                self._unshown[subject] = event
            elif isinstance(event, Hourly):
                yield f"{subject} {self._hour(event, batch.start)}"
            elif isinstance(event, Notice):
                when = "" if batch.start is None else f" t={event.t:.0f}s"
                level = "" if event.level == "info" else f"{event.level}: "
                yield level + (f"{subject}{when}: " if subject else "") + event.message
        if row := self._unshown.get(subject):
            last_t, last_at = self._shown.get(subject, (-math.inf, -math.inf))
            now = time.monotonic()
            due = row.t - last_t >= ROLLING_EVERY_S and now - last_at >= REPLAY_EVERY_S
            if due or (batch.status and batch.status.state in ("offline", "stalled")):
                self._shown[subject] = row.t, now
                yield f"{subject} {_rolling(self._unshown.pop(subject))}"
        if batch.status and batch.status.state == "offline":
            self._shown.pop(subject, None)

    def _hour(self, hour: Hourly, start: float | None) -> str:
        began = datetime.fromtimestamp(round((start or 0.0) + hour.t), self._zone)
        head = f"hour from {began:%H:%M}{' (partial)' if hour.partial else ''}"
        if hour.status == "withheld":
            return f"{head}: coherence withheld ({_why(hour.reasons)})"
        peaks = "/".join(_shown(peak) for peak in (hour.vlf_peak, hour.lf_peak, hour.hf_peak))
        return (
            f"{head}: peak coherence VLF/LF/HF {peaks}, {hour.coverage:.0%} covered{_reflex(hour)}"
        )


def _rolling(row: Rolling) -> str:
    head = f"t={row.t:.0f}s: heart {_shown(row.heart_rate, 0)}/min"
    head += f", breath {_shown(row.breath_rate, 0)}/min, coherence"
    if row.all.status == "withheld":
        return f"{head} withheld ({_why(row.all.reasons)})"
    phases = {"ALL": row.all, "INS": row.ins, "EXP": row.exp}
    values = "  ".join(f"{name} {_phase(result)}" for name, result in phases.items())
    reasons = ";".join(result.reasons for result in phases.values())
    line = f"{head} LF/HF {values}" + (f" ({why})" if (why := _why(reasons)) else "")
    return line + _reflex(row)


def _reflex(row: Rolling | Hourly) -> str:
    if row.asymmetry is None or row.asymmetry_se is None:
        return ""
    return f". {reflex_sentence(row.asymmetry, row.asymmetry_se)}"


def _phase(result: PhaseResult) -> str:
    if result.status == "withheld":
        return "withheld"
    return "/".join(
        _shown(value) + ("*" if significant else "")
        for value, significant in (
            (result.coherence_lf, result.coherence_lf_significant),
            (result.coherence_hf, result.coherence_hf_significant),
        )
    )


def _shown(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def _why(reasons: str) -> str:
    return "; ".join(REASONS.get(code, code) for code in dict.fromkeys(reasons.split(";")) if code)
