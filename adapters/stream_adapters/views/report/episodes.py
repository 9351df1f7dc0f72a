"""Stored notices as episodes: each `..._start` joined to its `..._end`."""

from collections.abc import Iterator
from dataclasses import dataclass

from stream_adapters.results.store import Results
from stream_engine.events import Notice

# If the service was killed inside an episode, no notice ends it. The next beat or breath does.
_ENDED_BY = {("gap", "ecg"): "beats", ("gap", "resp"): "breaths", ("apnoea", "resp"): "breaths"}


@dataclass(frozen=True, slots=True)
class Episode:
    name: str
    notice: Notice
    duration_s: float | None
    """None for something that happens in a moment."""


def episodes(results: Results) -> Iterator[Episode]:
    """Every notice but the ends, in the order in which they finish."""
    running: dict[tuple[str, str | None, str | None], Notice] = {}
    for notice in results.events(Notice):
        name, _, edge = notice.code.rpartition("_")
        if edge not in ("start", "end"):
            yield Episode(notice.code, notice, None)
            continue
        key = name, notice.channel, notice.reason if name == "rule" else None
        if began := running.pop(key, None):
            end = notice.t if edge == "end" else _likely_end(results, name, began, notice.t)
            yield Episode(name, began, end - began.t)
        if edge == "start":
            running[key] = notice
    for (name, _, _), began in running.items():
        yield Episode(name, began, _likely_end(results, name, began, results.duration_s) - began.t)


def _likely_end(results: Results, name: str, began: Notice, latest: float) -> float:
    if table := _ENDED_BY.get((name, str(began.channel))):
        sql = f"SELECT min(t) FROM {table} WHERE t > ?"
        latest = min(latest, results.query(sql, began.t + 1).fetchone()[0] or latest)
    return max(latest, began.t)
