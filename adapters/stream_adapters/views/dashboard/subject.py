"""What is known of one subject, and how much of it is still current.

A value is current only while its subject is heard from and while it keeps up with the signal's
own time. Panels get values through the properties here, which give None for anything older.
"""

import math
from collections import deque
from datetime import datetime
from statistics import fmean
from zoneinfo import ZoneInfo

from stream_adapters.views.dashboard import words
from stream_adapters.views.dashboard.history import Trace, Trend
from stream_engine.events import (
    Baroreflex,
    Beat,
    BeatMark,
    Breath,
    Channel,
    DayNight,
    Event,
    Granger,
    Hourly,
    Mark,
    Notice,
    PhaseMark,
    Rolling,
    Spectrum,
)
from stream_engine.marks import BAD, Timetable, overlapping
from stream_engine.ports import Batch, SubjectStatus
from stream_engine.settings import Settings

LATE_S = 15.0  # past its hop: more than the detectors' lag and a long packet together
RECENT_BEATS, RECENT_BEATS_S = 8, 12.0
RECENT_BREATHS, RECENT_BREATHS_S = 5, 60.0
LONGEST_BREATH_S = 20.0
TIMED_LABELS = ("normal", "ectopic", "irregular")  # real beats, whose intervals make up the rate
SPEED_OVER_S = 2.0
MARK_LEAD_S = 0.1  # so that a mark at the newest sample counts
KEPT_HOURS = 48
KEPT_NOTICES = 100


class Subject:
    def __init__(self, name: str, start: float | None, settings: Settings) -> None:
        self.name = name
        self.start = start
        self.settings = settings
        self.zone = ZoneInfo(settings.timezone)
        self.t = 0.0
        self.hop_s = settings.rolling.hop_s
        self.heard_at: float | None = None
        self.lapse: str | None = "no data yet"
        """Why nothing is current, or None while it is."""
        self.speed = 1.0
        """Seconds of signal in each real one, lately."""
        self.status: SubjectStatus | None = None
        self.traces: dict[Channel, Trace] = {"ecg": Trace(12.0), "resp": Trace(62.0)}
        self.has_intervals = False
        """Whether beats come as intervals, with no ECG to draw."""
        self.beat_marks: deque[float] = deque(maxlen=64)
        self.beats: deque[Beat] = deque(maxlen=64)
        self.phases: deque[PhaseMark] = deque(maxlen=128)
        self.trend = Trend()
        self.hours: dict[int, Hourly] = {}
        self.day_night: DayNight | None = None
        self.notices: deque[tuple[float, Notice]] = deque(maxlen=KEPT_NOTICES)
        """Each with the time of its arrival."""
        self._breaths: deque[Breath] = deque(maxlen=RECENT_BREATHS)
        self._rolling: Rolling | None = None
        self._rolling_seen = 0
        self._timetable = Timetable(settings.conditions)
        self._timed_from: tuple[float, float] | None = None
        self._spectra: dict[str, Spectrum] = {}
        self._granger: Granger | None = None
        self._baroreflex: Baroreflex | None = None

    def take(self, batch: Batch, now: float) -> None:
        if batch.late:  # of a backlog, only the hours are still on the screen
            for event in batch.events:
                if isinstance(event, Hourly | DayNight):
                    self._take_event(event, now)
            return
        before = self.t
        for chunk in batch.chunks:
            self.has_intervals |= chunk.channel == "rr"
            if chunk.channel in self.traces and len(chunk.samples):
                self.traces[chunk.channel].add(chunk)
        for event in batch.events:
            self._take_event(event, now)
        if batch.status is not None:
            self.status, self.t = batch.status, max(self.t, batch.status.t)
        if self.t > before:
            self.heard_at = now
            self._time(now)

    def _time(self, now: float) -> None:
        since, t = self._timed_from = self._timed_from or (now, self.t)
        if now - since >= SPEED_OVER_S:
            self.speed, self._timed_from = (self.t - t) / (now - since), (now, self.t)

    def _take_event(self, event: Event, now: float) -> None:
        match event:
            case BeatMark():
                self.beat_marks.append(event.t)
            case Beat():
                self.beats.append(event)
            case PhaseMark():
                self.phases.append(event)
            case Breath():
                self._breaths.append(event)
            case Rolling():
                self._take_rolling(event)
            case Spectrum():
                self._spectra[event.source] = event
            case Hourly():
                self.hours[round(event.t)] = event
                if len(self.hours) > KEPT_HOURS:
                    del self.hours[min(self.hours)]
            case DayNight():
                if self.day_night is None or event.t >= self.day_night.t:
                    self.day_night = event
            case Granger():
                self._granger = event
            case Baroreflex():
                self._baroreflex = event
            case Mark():
                self._timetable = self._timetable.with_marks([event], since=self.t)
            case Notice():
                self.notices.append((now, event))

    def _take_rolling(self, rolling: Rolling) -> None:
        """A remote service's hop is not known: it is learnt as the shortest step seen."""
        if self._rolling is not None:
            step_s = rolling.t - self._rolling.t
            if step_s <= 0:
                return
            self.hop_s = step_s if self._rolling_seen == 1 else min(self.hop_s, step_s)
        self._rolling, self.t = rolling, max(self.t, rolling.t)
        self._rolling_seen += 1
        self.trend.add(rolling)

    def review(self, now: float, patience_s: float) -> None:
        """Decide whether the subject is still live."""
        state = self.status and self.status.state
        if state == "offline":
            self.lapse = "offline"
        elif self.heard_at is None:
            self.lapse = "no data yet"
        elif state == "stalled" or now - self.heard_at > patience_s:
            self.lapse = f"no data for {words.duration(now - self.heard_at)}"
        else:
            self.lapse = None

    def clock(self, t: float, pattern: str = "%H:%M:%S") -> str:
        """The time of day at `t`; where the start is unknown, the time since it."""
        if self.start is None:
            return f"+{max(0, t) // 3600:.0f}:{max(0, t) % 3600 // 60:02.0f}"
        return datetime.fromtimestamp(round(self.start + t, 1), self.zone).strftime(pattern)

    def channel_state(self, channel: Channel) -> str:
        return "ok" if self.status is None else str(getattr(self.status, channel))

    @property
    def is_blank(self) -> bool:
        """Whether there is nothing to show but notices."""
        return self.t == 0 and not self.hours

    @property
    def has_signals(self) -> bool:
        return self.has_intervals or any(trace.t_end > -math.inf for trace in self.traces.values())

    @property
    def warmup_s(self) -> float:
        return self.status.warmup_s if self.status and self.rolling is None else 0.0

    def _is_current(self, t: float, lifetime_s: float) -> bool:
        return self.lapse is None and self.t - t <= lifetime_s + LATE_S

    @property
    def rolling(self) -> Rolling | None:
        last = self._rolling
        return last if last and self._is_current(last.t, self.hop_s) else None

    @property
    def condition(self) -> str | None:
        """By the marks that have been seen, or else by the last window, which knows older ones."""
        if not self._timetable.marks:
            return self.rolling.condition if self.rolling else None
        t = self.t + MARK_LEAD_S
        return BAD if overlapping(self._timetable.bad, t, t) else self._timetable.condition_of(t, t)

    @property
    def why_no_result(self) -> str:
        """Why `rolling` is None."""
        if self.lapse:
            return self.lapse
        if self.warmup_s > 0:
            return f"warming up: first result in {math.ceil(self.warmup_s)} s"
        if self._rolling is None:
            return "waiting for the first result"
        return f"the last result is {words.duration(self.t - self._rolling.t)} old"

    def spectrum(self, fit: str) -> Spectrum | None:
        """The spectrum of the current window, unless that fit is withheld."""
        rolling, last = self.rolling, self._spectra.get(fit)
        if rolling is None or getattr(rolling, fit).status == "withheld":
            return None
        return last if last and self._is_current(last.t, self.hop_s) else None

    def _is_latest_block(self, block: Granger | Baroreflex) -> bool:
        """A block stands until the next is well overdue."""
        return self._is_current(block.t, 1.5 * (block.t - block.t_start))

    @property
    def granger(self) -> Granger | None:
        return self._granger if self._granger and self._is_latest_block(self._granger) else None

    @property
    def baroreflex(self) -> Baroreflex | None:
        last = self._baroreflex
        return last if last and self._is_latest_block(last) else None

    @property
    def in_apnoea(self) -> bool:
        return self.lapse is None and bool(self.phases) and self.phases[-1].phase == "apnoea"

    @property
    def heart_rate(self) -> float | None:
        """Over the last few beats; where beats are not sent, over the rolling window."""
        if self.lapse or self.channel_state("ecg") != "ok":
            return None
        if not self.has_signals:
            return self.rolling.heart_rate if self.rolling else None
        intervals = [
            beat.rr_ms
            for beat in list(self.beats)[-RECENT_BEATS:]
            if beat.rr_ms and beat.label in TIMED_LABELS and self.t - beat.t < RECENT_BEATS_S
        ]
        return 60_000 / fmean(intervals) if len(intervals) > 1 else None

    @property
    def breath_rate(self) -> float | None:
        """Over the last few breaths; where breaths are not sent, over the rolling window."""
        if self.lapse or self.channel_state("resp") != "ok" or self.in_apnoea:
            return None
        if not self.has_signals or self.settings.resp.kind == "ecg":
            return self.rolling.breath_rate if self.rolling else None
        recent = [breath for breath in self._breaths if self.t - breath.t < RECENT_BREATHS_S]
        if not recent or self.t - recent[-1].t_end > LONGEST_BREATH_S:
            return None
        return 60 / fmean(breath.t_end - breath.t_ins for breath in recent)
