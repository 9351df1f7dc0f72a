"""One recording's way through the monitor into a store, its tables and its report.

A job may be run again at any time. Its store carries a fingerprint of the input and of the way it
was read, so finished work is recognised and kept, interrupted work is redone, and anything else
that lies in the folder is left alone unless the job says to overwrite it.
"""

import json
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

from stream_adapters.files import Reading, Recording, RecordingFiles, open_recording
from stream_adapters.files.channels import kind_of
from stream_adapters.files.labels import is_mmhg
from stream_adapters.files.likeness import Likeness
from stream_adapters.files.moments import zone_at_offset
from stream_adapters.files.reader import blaming
from stream_adapters.host.compiling import compile_once
from stream_adapters.host.text import printable
from stream_adapters.programs.offline.keeper import Keeper
from stream_adapters.programs.offline.marking import checked_marks
from stream_adapters.programs.report import reader_of
from stream_adapters.results.store import Header, Results, Store, has_store
from stream_adapters.results.store.folder import REPORT_FILE, SUMMARY_FILE
from stream_adapters.results.store.layout import changed_settings
from stream_adapters.results.summary import Summary
from stream_adapters.results.tables import LONG, LongTables, export_tables
from stream_adapters.views.report import write_report
from stream_engine import __version__
from stream_engine.errors import InputError
from stream_engine.events import Mark, Notice
from stream_engine.settings import Settings

CHUNK_SAMPLES = 1e6  # of the fastest channel: each stage then runs long enough to stay in the cache
LONGEST_CHUNK_S = 3600.0
TEST_THREADS = min(os.cpu_count() or 1, 3)  # more would only wait for the one that feeds them

Progress: TypeAlias = Callable[[float], None] | None


@dataclass(frozen=True)
class Job:
    files: RecordingFiles
    folder: Path
    subject: str
    settings: Settings
    reading: Reading = field(default_factory=Reading)
    overwrite: bool = False
    zone_is_stated: bool = True
    """If not, a zone that the file states replaces that of the settings."""
    marks: Path | None = None
    """A file whose marks replace the recording's own."""
    needs_conditions: bool = False
    """Whether a condition of the settings that no mark has is an error."""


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


def _checksum(files: RecordingFiles) -> str:
    with blaming(files.path):
        return files.checksum()


def _fingerprint(job: Job) -> str:
    """The content and the flags of reading, but for those that are also settings."""
    content = _checksum(job.files)
    flags = asdict(job.reading) | {
        "others": [_checksum(files) for files in job.reading.others] or None,
        "marks": job.marks and _checksum(RecordingFiles("text", (job.marks,))),
        "resp_kind": None,
        "timezone": None,
    }
    return json.dumps({"content": content, **{k: v for k, v in flags.items() if v is not None}})


def _refusal(job: Job, whose: str) -> InputError:
    return InputError(
        f"{job.folder} holds the results of {whose}: choose another --out, or give --overwrite"
    )


def _finished_earlier(job: Job, fingerprint: str) -> Header | None:
    """The header of finished results of this very input. Those of anything else are an error."""
    if job.overwrite or not has_store(job.folder):
        return None
    with Results(job.folder) as results:
        header = results.header
    if header.fingerprint is None:
        raise _refusal(job, "a live run")
    if header.finished and header.fingerprint != fingerprint:
        raise _refusal(job, "another recording, or of this one read with other flags or marks")
    return header if header.finished else None


def _check_settings(job: Job, header: Header, settings: Settings) -> None:
    changed = changed_settings(header, settings)
    if header.version != __version__:  # a default that has changed since is not the user's doing
        by_default = changed_settings(header, Settings())
        changed = [change for change in changed if change not in by_default]
    if changed:
        raise _refusal(job, f"other settings ({', '.join(changed)})")


def _open(job: Job) -> tuple[Recording, Settings]:
    """The recording, and the job's settings with what the recording tells and the user did not."""
    settings = job.settings
    stated = job.reading.resp_kind or (None if settings.resp.kind == "belt" else settings.resp.kind)
    recording = open_recording(job.files, job.reading, timezone=settings.timezone, resp_kind=stated)
    resp = recording.channels.get("resp")
    if resp and not stated and (kind := kind_of(resp)) and kind != settings.resp.kind:
        settings = replace(settings, resp=replace(settings.resp, kind=kind))
        recording.notes.append(
            f"'{printable(resp.label, 60)}' is described as a {kind} sensor, so it is analysed as "
            f"with --resp-kind {kind}"
        )
    start, offset_s = recording.start, recording.utc_offset_s
    if not job.zone_is_stated and job.reading.start is None and start and offset_s is not None:
        settings = replace(settings, timezone=zone_at_offset(offset_s, start, settings.timezone))
    if settings.timezone != job.settings.timezone:
        recording.notes.append("clock times are in the zone that the file states")
        if job.reading.since or job.reading.until:
            return _open(replace(job, settings=settings, zone_is_stated=True))
    if job.reading.since or job.reading.until:
        recording.notes.append(
            "only the part from {:g} s to {:g} s is analysed, and times still count from the "
            "recording's start".format(*recording.part)
        )
    return recording, settings


def _advice(job: Job, recording: Recording, settings: Settings) -> Iterator[str]:
    """How to get breathing into the analysis, where none was found."""
    if "resp" in recording.channels or settings.resp.kind == "ecg" or job.reading.resp:
        return
    derive = ", or derive it from the ECG with --resp-kind ecg" * ("ecg" in recording.channels)
    yield f"no respiration was found: add its file with --with FILE{derive}"


def _doubts(recording: Recording, likeness: Likeness) -> Iterator[Notice]:
    """Notes and warnings about the file. They are stored, so that the report shows them too."""
    for note in recording.notes:
        yield Notice(0.0, "file_note", printable(note), "info")
    for index, warning in enumerate(recording.warnings):
        code = f"file_fault_{index + 1}" if index else "file_fault"
        yield Notice(0.0, code, printable(warning), "warning")
    for role, text in likeness.complaints():
        yield Notice(0.0, f"unlike_{role}", text, "warning", role)
    pressure = recording.channels.get("pressure")
    if pressure and pressure.unit and not is_mmhg(pressure.unit):
        text = f"pressure is in '{printable(pressure.unit, 20)}', but its gains assume mmHg"
        yield Notice(0.0, "pressure_unit", text, "warning", "pressure")


def _monitor(recording: Recording, marks: list[Mark], store: Store, advance: Progress) -> None:
    from stream_engine.analyses.conditions import conclude
    from stream_engine.monitor import TableMonitor

    compile_once()
    settings, start = store.header.settings, store.header.start
    begin, end = recording.part
    likeness = Likeness(recording.channels, end - begin)
    with LongTables(store.folder, store.header) as tables, ThreadPoolExecutor(TEST_THREADS) as pool:
        monitor = TableMonitor(settings, start=start, transient=False, executor=pool)
        monitor.mark(marks)
        keeper = Keeper(store, tables)
        keeper.take(marks)
        fastest = max(signal.fs for signal in recording.channels.values())
        for chunk in recording.chunks(min(LONGEST_CHUNK_S, CHUNK_SAMPLES / fastest)):
            likeness.watch(chunk)
            keeper.take(monitor.feed(chunk))
            if advance:
                advance((monitor.t - begin) / (end - begin))
        keeper.take([*monitor.finish(), *_doubts(recording, likeness)])
        keeper.flush()
    with Results(store.folder) as results:
        concluded = list(conclude(results.events, marks, monitor.t, store.header.settings))
    store.conclude(concluded)  # before it is marked as finished, so that no interruption loses them
    store.finish(monitor.t)


def _create_store(job: Job, recording: Recording, settings: Settings, fingerprint: str) -> Store:
    return Store.create(
        job.folder,
        subject=job.subject,
        settings=settings,
        start=recording.start,
        source=job.files.path.name,
        channels={
            role: ", ".join(filter(None, (s.name, f"{s.fs:g} Hz" * (role != "rr"), s.unit)))
            for role, s in recording.channels.items()
        },
        fingerprint=fingerprint,
        recording=recording.recipe,
        overwrite=job.overwrite or has_store(job.folder),  # which is then an interrupted one
    )


def run_job(job: Job, advance: Progress = None) -> Outcome:
    """Do whatever the job still needs. `advance` is told the share of the recording done."""
    fingerprint = _fingerprint(job)
    earlier = _finished_earlier(job, fingerprint)
    read = None
    if earlier and earlier.version != __version__:
        _check_settings(job, earlier, job.settings)
        remarks = [
            f"these results are from release {earlier.version}, and {__version__} may give others: "
            "give --overwrite to analyse it again"
        ]
    else:
        recording, settings = _open(job)
        read = reader_of(recording)
        remarks = [*recording.notes, *recording.remarks, *_advice(job, recording, settings)]
        if earlier:
            _check_settings(job, earlier, settings)
        else:
            marks = checked_marks(recording, job.marks, settings, insist=job.needs_conditions)
            with _create_store(job, recording, settings, fingerprint) as store:
                _monitor(recording, marks, store, advance)
    report, summary_file = job.folder / REPORT_FILE, job.folder / SUMMARY_FILE
    if report.exists() and summary_file.exists():  # the report is written last of all
        return Outcome(json.loads(summary_file.read_bytes()), report, remarks, was_done=True)
    summary = export_tables(job.folder, but=() if earlier else LONG)
    return Outcome(summary, write_report(job.folder, summary, read), remarks, earlier is not None)
