"""One subject's monitor: `feed(chunk) -> events`, the same live and offline.

Each channel's samples go through its signal stage into a shared `Series`. A stage says up to when
its findings are final, and an analysis runs only as far as every channel that it needs is final.
So results depend on the samples and their times alone: not on how they were cut into chunks, on
which channel came first, or on the wall clock. Only the order between kinds of event may vary.
"""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stream_engine.analyses import Analysis
from stream_engine.analyses.baroreflex import BaroreflexAnalysis
from stream_engine.analyses.epochs import EpochAnalysis
from stream_engine.analyses.flow import FlowAnalysis
from stream_engine.analyses.granger import GrangerAnalysis
from stream_engine.analyses.hourly import HourlyAnalysis
from stream_engine.analyses.later import Workers
from stream_engine.analyses.rolling import RollingAnalysis
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS, INPUTS, Beat, Breath, Channel, Chunk, Event, Mark, Notice
from stream_engine.findings import Findings
from stream_engine.marks import overlapping
from stream_engine.series import Series
from stream_engine.settings import Settings
from stream_engine.signals.derived import BeatAndBreathDetector
from stream_engine.signals.ecg import BeatDetector
from stream_engine.signals.pressure import SystolicDetector
from stream_engine.signals.resp import BreathDetector
from stream_engine.signals.stage import CHANNEL_NAMES, stands_for
from stream_engine.signals.train import TrainReader
from stream_engine.table import Result, spread
from stream_engine.track import Track

TIDY_EVERY_S = 30.0
ON_SAMPLE = 1e-3  # share of a sample within which a time counts as that sample's
GAP_EDGE_S = 1.0  # a stage dates a gap to within this of the first sample that it lacks


class TableMonitor:
    """The whole of a `Monitor`, but for giving the many beats, breaths and windows in tables."""

    def __init__(
        self,
        settings: Settings | None = None,
        *,
        start: float | None = None,
        transient: bool = True,
        executor: Executor | None = None,
    ) -> None:
        settings = settings or Settings()
        self._max_lead_s = settings.max_lead_s
        self._series = Series()
        self._findings = Findings(self._series, marks=transient)
        self._derives = settings.resp.kind == "ecg"
        ecg_stage = BeatAndBreathDetector if self._derives else BeatDetector
        self._tracks: dict[Channel, Track[Any]] = {
            "ecg": Track({"ecg": ecg_stage, "rr": TrainReader}),
            "resp": Track({"resp": partial(BreathDetector, settings=settings.resp)}),
            "pressure": Track({"pressure": SystolicDetector}),
        }
        workers = Workers.of(executor, settings)
        self._rolling = RollingAnalysis(self._series, settings, workers, spectra=transient)
        self._analyses: list[Analysis] = [
            self._rolling,
            EpochAnalysis(self._series, settings, workers),
            GrangerAnalysis(self._series, settings, workers),
            BaroreflexAnalysis(self._series, settings, workers),
            HourlyAnalysis(
                self._series, settings, None if start is None else float(start), workers
            ),
            FlowAnalysis(self._series),
        ]
        self._given_up = dict.fromkeys(CHANNELS, -math.inf)
        self._late: set[Channel] = set()
        self._tidied = -math.inf
        self._finished = False

    def feed(self, chunk: Chunk) -> Sequence[Result]:
        """Take a channel's next samples, and return what they complete.

        A chunk that starts later than the last one ended leaves a gap; samples that repeat an
        earlier time are dropped.
        """
        if self._finished:
            raise InputError("this monitor has finished: make a new one for further samples")
        if chunk.channel not in INPUTS:
            raise InputError(f"channel must be one of {', '.join(INPUTS)}: {chunk.channel!r}")
        channel = stands_for(chunk.channel)
        track = self._tracks[channel]
        samples = np.require(chunk.samples, np.float64, ("C", "W"))
        chunk = Chunk(chunk.channel, float(chunk.t), float(chunk.fs), samples, chunk.uncertainty_s)
        if (chunk.channel == "resp" and self._derives) or not track.wants(chunk):
            return []
        events = self._findings.report(channel, track.push(self._without_bad(chunk)))
        if self._rolling.timetable.bad:
            events = list(map(self._explained, events))
        if len(chunk.samples):
            events += self._notice_lateness(channel, chunk)
            self._series.add_span(channel, chunk.t, track.t_end)
            if chunk.uncertainty_s:
                self._series.add_guess(chunk.t, track.t_end, chunk.uncertainty_s)
        return events + self._analyse()

    def mark(self, marks: Iterable[Mark]) -> None:
        """Learn where conditions and bad stretches lie, before the samples there are fed."""
        rolling = self._rolling
        rolling.timetable = rolling.timetable.with_marks(marks, since=rolling.keep_from)

    def finish(self) -> Sequence[Result]:
        """End the recording, and return the last results and the partial hour."""
        events: list[Result] = []
        for channel, track in self._tracks.items():
            events += self._findings.report(channel, track.finish())
            self._given_up[channel] = math.inf
        self._finished = True
        return events + self._analyse()

    def give_up(self, channel: Channel, until_t: float) -> Sequence[Result]:
        """Stop waiting for a stalled channel up to a time, so that the other's results go on."""
        channel = stands_for(channel)
        self._given_up[channel] = max(self._given_up[channel], min(float(until_t), self.t))
        return self._analyse()

    def restore(self, events: Iterable[Event]) -> None:
        """Before the first chunk: go on from an earlier monitor's results, repeating none."""
        earlier = sorted(events, key=lambda event: event.t)
        for analysis in self._analyses:
            analysis.restore(earlier)
        for event in earlier:
            if isinstance(event, Beat):
                self._tracks["ecg"].resume(event.t)
            elif isinstance(event, Breath):
                self._tracks["resp"].resume(event.t_end)

    def work_ahead(self) -> bool:
        """Do one piece of surrogate work that a later `feed` would have to; False if none waits."""
        return any(analysis.work_ahead() for analysis in self._analyses)

    @property
    def refresh_factor(self) -> int:
        """Set above 1 to shed load: rolling thresholds refresh that many times less often."""
        return self._rolling.chance.refresh_factor

    @refresh_factor.setter
    def refresh_factor(self, factor: int) -> None:
        self._rolling.chance.refresh_factor = factor

    @property
    def t(self) -> float:
        """The end of the newest chunk."""
        return max(self._series.newest, 0.0)

    @property
    def warmup_left_s(self) -> float:
        """Seconds of signal still needed before the first rolling value."""
        return max(0.0, self._rolling.ready_at - self.t)

    def gap_reason(self, channel: Channel) -> str | None:
        """Why the channel is unusable at present, if it is."""
        return self._findings.open_gaps.get(stands_for(channel))

    def _without_bad(self, chunk: Chunk) -> Chunk:
        if not (bad := overlapping(self._rolling.timetable.bad, chunk.t, chunk.t_end)):
            return chunk
        samples = chunk.samples.copy()
        edges = np.ceil(((np.array(bad) - chunk.t) * chunk.fs).clip(0, len(samples)) - ON_SAMPLE)
        for first, stop in edges.astype(int):
            samples[first:stop] = np.nan
        return replace(chunk, samples=samples)

    def _explained(self, event: Result) -> Result:
        """A gap that was asked for is no fault of the signal."""
        if isinstance(event, Notice) and event.code == "gap_start" and event.channel:
            near = event.t - GAP_EDGE_S, event.t + GAP_EDGE_S
            if overlapping(self._rolling.timetable.bad, *near):
                text = f"{CHANNEL_NAMES[event.channel]}: marked as bad"
                return replace(event, message=text, level="info", reason="marked_bad")
        return event

    def _abandoned(self, channel: Channel) -> float:
        return max(self._given_up[channel], self._series.newest - self._max_lead_s)

    def _notice_lateness(self, channel: Channel, chunk: Chunk) -> list[Result]:
        """Say once that samples came after the analyses had stopped waiting for them."""
        if self._tracks[channel].t_end >= chunk.t >= self._abandoned(channel):
            self._late.discard(channel)
        elif chunk.t < self._abandoned(channel) and channel not in self._late:
            self._late.add(channel)
            text = f"{CHANNEL_NAMES[chunk.channel]} came too late for results already made"
            return [Notice(chunk.t, "late_samples", text, "warning", channel)]
        return []

    def _analyse(self) -> list[Result]:
        final = {
            channel: max(track.settled, self._abandoned(channel))
            for channel, track in self._tracks.items()
        }
        if self._derives:
            final["resp"] = final["ecg"]
        results: list[Result] = []
        for analysis in self._analyses:
            until = min(map(final.__getitem__, analysis.needs))
            if until >= analysis.due:
                results += analysis.advance(until, results)
        if self.t > self._tidied + TIDY_EVERY_S:
            self._tidied = self.t
            for channel in CHANNELS:
                readers = (a for a in self._analyses if channel in a.needs)
                self._series.forget(channel, min(reader.keep_from for reader in readers))
        return results


class Monitor(TableMonitor):
    """Turns one subject's samples into events. Not thread-safe.

    `start` is the Unix time that `t = 0` stands for; without it, hours count from there and have
    no night or day. `transient=False` leaves out the events that only a live display needs: beat
    and phase marks, and the spectra of rolling windows. With an `executor` of threads, the
    surrogate tests run there, and the same results come out up to an hour of signal later.
    """

    def feed(self, chunk: Chunk) -> list[Event]:
        return spread(super().feed(chunk))

    def finish(self) -> list[Event]:
        return spread(super().finish())

    def give_up(self, channel: Channel, until_t: float) -> list[Event]:
        return spread(super().give_up(channel, until_t))
