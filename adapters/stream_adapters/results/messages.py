"""What the transports share: the text of messages and marks, and facts about straps."""

import json
import time
from datetime import tzinfo

from pydantic_core import to_json

from stream_adapters.results.records import SCHEMA_VERSION, iso_time, message
from stream_engine.events import Event, Mark, Notice
from stream_engine.ports import Batch, SubjectStatus

STATUS_EVERY_S = 10.0
MAX_LABEL_LENGTH = 100
ARRIVAL_ERROR_S = 1.0  # a strap reports its beats once a second
SECONDS_BELOW = 10.0  # no heart beats this many milliseconds apart
LATE = "late"  # the topic level, and the kind of line, of results that are out of time order

_dumps = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def encode(
    subject: str, event: Event | SubjectStatus, start: float | None, zone: tzinfo, **extra: str
) -> str:
    """One line of JSON. A notice that no signal dates gets the time of day."""
    record = message(subject, event, start, zone)
    if start is None and isinstance(event, Notice):
        record["time"] = iso_time(0.0, time.time(), zone)
    record.update(extra)
    # Python's own writer is ten times slower, but spells out anything that free text may hold.
    if isinstance(event, Notice | Mark):
        return _dumps(record)
    line = to_json(record).decode()
    return line if line.isascii() else _dumps(record)


def mark_label(text: str) -> str:
    """A sender's text as a mark's label: one line, cut to its limit."""
    kept = text.strip()[:MAX_LABEL_LENGTH]
    return "".join(c if c.isprintable() else " " for c in kept).strip()


def wrap_late(subject: str, line: str) -> str:
    """A late message for a stream without topics, where its own `schema` promises time order."""
    head = _dumps({"schema": f"cardioresp/{LATE}/{SCHEMA_VERSION}", "subject": subject})
    return f'{head[:-1]},"message":{line}}}'


class StatusFilter:
    """Passes a subject's status when it changes, and every `STATUS_EVERY_S` besides."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[tuple[object, ...], float]] = {}

    def passes(self, batch: Batch) -> bool:
        if (status := batch.status) is None:
            return False
        if status.state == "offline":
            self._last.pop(batch.subject, None)
            return True
        gist = (
            status.state,
            status.ecg,
            status.resp,
            status.pressure,
            status.dropped,
            status.malformed,
        )
        now = time.monotonic()
        last_gist, last_at = self._last.get(batch.subject, ((), now))
        if gist == last_gist and now - last_at < STATUS_EVERY_S:
            return False
        self._last[batch.subject] = gist, now
        return True
