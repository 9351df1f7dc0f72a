"""Every subject, and the state of the service that watches them."""

import re
import time
from collections import deque
from dataclasses import replace
from zoneinfo import ZoneInfo

from stream_adapters.views.dashboard.subject import KEPT_NOTICES, Subject
from stream_engine.events import Notice
from stream_engine.ports import Batch
from stream_engine.settings import Settings

LOCAL_PATIENCE_S = 6.0  # just after the service calls a subject stalled, in case it is itself stuck
REMOTE_PATIENCE_S = 22.0  # two of a service's status messages
SAME_START_S = 1.0
LINKS = {
    "broker_connected": "broker connected",
    "broker_unreachable": "broker unreachable",
    "broker_lost": "broker lost",
    "service_online": "service online",
    "service_offline": "service offline",
}
GOOD_LINKS = ("broker_connected", "service_online")


class Ward:
    def __init__(self, settings: Settings, *, remote: bool = False) -> None:
        self.settings = settings
        self.remote = remote
        self.zone = ZoneInfo(settings.timezone)
        self.subjects: dict[str, Subject] = {}
        """In natural order, so that bed2 comes before bed10."""
        self.notices: deque[tuple[float, Notice]] = deque(maxlen=KEPT_NOTICES)
        """News of the service itself, as in a subject, but with a Unix time as `t`."""
        self.link: str | None = None
        """The last key of `LINKS` that was reported."""

    def take(self, batch: Batch, now: float) -> None:
        if batch.late:
            if known := self.subjects.get(batch.subject):
                known.take(batch, now)
            return
        if batch.subject:
            self._subject_of(batch).take(batch, now)
            return
        for event in batch.events:
            if isinstance(event, Notice):
                self.notices.append((now, replace(event, t=time.time())))
                self.link = event.code if event.code in LINKS else self.link

    def _subject_of(self, batch: Batch) -> Subject:
        known = self.subjects.get(batch.subject)
        if known is not None and not _begins_anew(known, batch):
            known.start = batch.start if known.start is None else known.start
            return known
        subject = Subject(batch.subject, batch.start, self.settings)
        self.subjects[batch.subject] = subject
        if known is None:
            self.subjects = {name: self.subjects[name] for name in sorted(self.subjects, key=_key)}
        return subject

    def review(self, now: float) -> None:
        """Decide which subjects are still live. Call it before drawing."""
        cut_off = self.remote and self.link in ("broker_lost", "broker_unreachable")
        for subject in self.subjects.values():
            subject.review(now, REMOTE_PATIENCE_S if self.remote else LOCAL_PATIENCE_S)
            if cut_off:  # and once the link is back, only news makes the subject live again
                subject.lapse, subject.heard_at = "no connection", None


def _begins_anew(subject: Subject, batch: Batch) -> bool:
    """Whether the batch belongs to another recording under the same name."""
    if subject.start is None or batch.start is None:
        return False
    last, new = subject.status, batch.status
    restarted = last is not None and new is not None and new.t < last.t - SAME_START_S
    return restarted or abs(batch.start - subject.start) > SAME_START_S


def _key(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name.casefold())
