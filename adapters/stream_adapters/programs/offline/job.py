"""One recording's way through the monitor into a store, its tables and its report.

A job may be run again at any time. Its store carries a fingerprint of the input and of the way it
was read, so finished work is recognised and kept, interrupted work is redone, and anything else
that lies in the folder is left alone unless the job says to overwrite it.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypeAlias

from stream_adapters.files import Recording, RecordingFiles, open_recording
from stream_adapters.files.channels import resp_kind_of
from stream_adapters.files.recording import blaming
from stream_adapters.host.compiling import compile_once
from stream_adapters.host.text import printable
from stream_adapters.results.store import Results, Store, has_store
from stream_adapters.results.store.folder import REPORT_FILE, SUMMARY_FILE
from stream_adapters.results.store.layout import flat_settings
from stream_adapters.results.summary import Summary
from stream_adapters.results.tables import LONG, LongTables, export_tables
from stream_adapters.views.report import write_report
from stream_engine.errors import InputError
from stream_engine.events import Event, Notice
from stream_engine.settings import RespKind, Settings

CHUNK_SAMPLES = 1e6  # of the fastest channel: each stage then runs long enough to stay in the cache
LONGEST_CHUNK_S = 3600.0
EVENTS_PER_COMMIT = 20_000

Progress: TypeAlias = Callable[[float], None] | None


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user said about the files."""

    ecg: str | None = None
    resp: str | None = None
    pressure: str | None = None
    rate: float | None = None
    resp_kind: RespKind | None = None
    """The kind of sensor, only if a flag stated it."""
    start: float | None = None


@dataclass(frozen=True)
class Job:
    files: RecordingFiles
    folder: Path
    subject: str
    settings: Settings
    reading: Reading = field(default_factory=Reading)
    overwrite: bool = False


@dataclass(frozen=True)
class Outcome:
    summary: Summary
    report: Path
    remarks: list[str]
    was_done: bool


def live_settings(files: RecordingFiles) -> Settings | None:
    """The settings of the run that recorded these files, if its store still lies beside them."""
    if files.form == "recorded":
        with suppress(InputError), Results(files.paths[0].parent) as results:
            return results.header.settings
    return None


def _fingerprint(job: Job) -> str:
    with blaming(job.files.path):
        checksum = job.files.checksum()
    given = {k: v for k, v in asdict(job.reading).items() if v is not None and k != "resp_kind"}
    return json.dumps({"content": checksum, **given})


def _earlier_work(job: Job, fingerprint: str) -> str:
    """'none', 'interrupted' or 'finished'. Results that this job must not replace are an error."""
    if job.overwrite or not has_store(job.folder):
        return "none"
    with Results(job.folder) as results:
        header = results.header
    then, now = flat_settings(header.settings), flat_settings(job.settings)
    if header.fingerprint is None:
        whose = "a live run"
    elif not header.finished:
        return "interrupted"
    elif header.fingerprint != fingerprint:
        whose = "another recording, or of this one read with other flags"
    elif changed := [key for key in now if then[key] != now[key]]:
        whose = "other settings (" + ", ".join(f"{key} was {then[key]}" for key in changed) + ")"
    else:
        return "finished"
    raise InputError(
        f"{job.folder} holds the results of {whose}: choose another --out, or give --overwrite"
    )


def _doubts(job: Job, recording: Recording) -> Iterator[Notice]:
    """Warnings about the file. They are stored, so that the report shows them too."""
    for index, warning in enumerate(recording.warnings):
        code = f"file_fault_{index + 1}" if index else "file_fault"
        yield Notice(0.0, code, printable(warning), "warning")
    resp, pressure = recording.channels.get("resp"), recording.channels.get("pressure")
    kind = resp_kind_of(resp.label) if resp else None
    if resp and kind and kind != job.settings.resp.kind == "belt" and not job.reading.resp_kind:
        text = (
            f"'{printable(resp.label, 60)}' is analysed as a belt, but is named like a {kind} "
            f"sensor. If it is one, the phases are wrong: give --resp-kind {kind}"
        )
        yield Notice(0.0, "resp_label", text, "warning", "resp")
    if pressure and pressure.unit and "mmhg" not in pressure.unit.lower().replace(" ", ""):
        text = f"pressure is in '{printable(pressure.unit, 20)}', but its gains assume mmHg"
        yield Notice(0.0, "pressure_unit", text, "warning", "pressure")


def _monitor(job: Job, recording: Recording, store: Store, advance: Progress) -> None:
    from stream_engine.monitor import Monitor

    compile_once()
    monitor = Monitor(job.settings, start=store.header.start, transient=False)
    with LongTables(job.folder, store.header) as tables:

        def keep(events: list[Event]) -> None:
            store.append(events)
            tables.append(events)

        events: list[Event] = []
        fastest = max(signal.fs for signal in recording.channels.values())
        for chunk in recording.chunks(min(LONGEST_CHUNK_S, CHUNK_SAMPLES / fastest)):
            events += monitor.feed(chunk)
            if len(events) >= EVENTS_PER_COMMIT:
                keep(events)
                events = []
            if advance:
                advance(monitor.t / recording.duration_s)
        keep([*events, *monitor.finish(), *_doubts(job, recording)])
    store.finish(monitor.t)


def _analyse(job: Job, fingerprint: str, overwrite: bool, advance: Progress) -> list[str]:
    reading, kind = job.reading, job.settings.resp.kind
    recording = open_recording(
        job.files,
        ecg=reading.ecg,
        resp=reading.resp,
        pressure=reading.pressure,
        rate=reading.rate,
        timezone=job.settings.timezone,
        resp_kind=reading.resp_kind or (None if kind == "belt" else kind),
    )
    with Store.create(
        job.folder,
        subject=job.subject,
        settings=job.settings,
        start=recording.start if reading.start is None else reading.start,
        source=job.files.path.name,
        channels={
            role: f"{signal.name}, {signal.fs:g} Hz" + (f", {signal.unit}" if signal.unit else "")
            for role, signal in recording.channels.items()
        },
        fingerprint=fingerprint,
        overwrite=overwrite,
    ) as store:
        _monitor(job, recording, store, advance)
    return recording.remarks


def run_job(job: Job, advance: Progress = None) -> Outcome:
    """Do whatever the job still needs. `advance` is told the share of the recording done."""
    fingerprint = _fingerprint(job)
    earlier = _earlier_work(job, fingerprint)
    remarks = []
    if earlier != "finished":
        remarks = _analyse(job, fingerprint, job.overwrite or earlier == "interrupted", advance)
    report, summary_file = job.folder / REPORT_FILE, job.folder / SUMMARY_FILE
    if report.exists() and summary_file.exists():  # the report is written last of all
        return Outcome(json.loads(summary_file.read_bytes()), report, remarks, was_done=True)
    summary = export_tables(job.folder, but=() if earlier == "finished" else LONG)
    return Outcome(summary, write_report(job.folder, summary), remarks, earlier == "finished")
