"""`cardioresp analyze`: the engine over recordings, at full speed."""

from dataclasses import replace
from datetime import datetime
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_adapters.cli import options
from stream_adapters.cli.part_flags import FromFlag, UntilFlag
from stream_adapters.host.memory import batch_memory
from stream_adapters.host.zones import local_zone
from stream_engine.errors import InputError
from stream_engine.settings import Settings

_CHANNEL = "label, index from 0, or 'none'. Found by its name when left out."


def _configured(config: Path) -> tuple[Settings, bool, bool]:
    """The settings, and whether the file itself states the kind of sensor and the zone."""
    from stream_adapters.config.loading import load_settings, states

    settings = load_settings(config)
    return (
        settings,
        states(config, "analysis", "resp", "kind"),
        states(config, "analysis", "timezone"),
    )


def _start(text: str, timezone: str) -> float:
    from stream_adapters.files.reader import unix_time

    try:
        return unix_time(datetime.fromisoformat(text), timezone)
    except (ValueError, OverflowError):
        raise InputError(
            f"--start {text!r} is not a date and time: write it like 2026-03-14T22:30:00"
        ) from None


def plan(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="Recordings, such as EDF, WFDB, XDF or text files, or folders of them.",
            readable=False,
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where results go: a folder each if several.")
    ],
    others: Annotated[
        list[Path] | None,
        typer.Option(
            "--with",
            metavar="FILE",
            help="More channels of the same recording. May be repeated.",
            readable=False,
        ),
    ] = None,
    ecg: Annotated[
        str | None,
        typer.Option(metavar="CHANNEL", help=f"ECG: {_CHANNEL} A-B is the difference of two."),
    ] = None,
    resp: Annotated[
        str | None, typer.Option(metavar="CHANNEL", help=f"Respiration: {_CHANNEL}")
    ] = None,
    pressure: Annotated[
        str | None, typer.Option(metavar="CHANNEL", help=f"Arterial pressure: {_CHANNEL}")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Sampling rate of a file that states none.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When it began, such as 2026-03-14T22:30:00."),
    ] = None,
    since: FromFlag = None,
    until: UntilFlag = None,
    marks: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Conditions: a table of onsets and labels, EDF+ annotations, or one stage a line.",
            readable=False,
            show_default="the recording's own",
        ),
    ] = None,
    conditions: options.ConditionsFlag = None,
    ignore_marks: options.IgnoreMarksFlag = None,
    ecg_delay: options.EcgDelayFlag = None,
    resp_delay: options.RespDelayFlag = None,
    pressure_delay: options.PressureDelayFlag = None,
    resp_kind: options.RespKindFlag = None,
    invert_resp: options.InvertRespFlag = False,
    surrogates: options.SurrogatesFlag = None,
    timezone: options.TimezoneFlag = None,
    estimator: options.EstimatorFlag = None,
    order: options.OrderFlag = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take the analysis settings of this configuration."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace results that are already there.")
    ] = False,
    jobs: Annotated[
        int, typer.Option(metavar="N", min=1, help="Recordings to analyse at once.")
    ] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
) -> tuple[list[Any], int, str | None]:
    """Analyse recordings: tables, a summary and a report for each."""
    from stream_adapters.files import Reading, find_recordings
    from stream_adapters.files.recording import one_recording
    from stream_adapters.programs.offline.batch import subject_names
    from stream_adapters.programs.offline.job import Job, live_settings

    configured, has_kind, has_zone = _configured(config) if config else (None, False, False)
    recordings = find_recordings(files)
    for flag, value in (("--start", start), ("--with", others), ("--marks", marks)):
        if value and len(recordings) > 1:
            raise InputError(f"{flag} fits one recording only: analyse these one at a time")
    reading = Reading(
        ecg=ecg,
        resp=resp,
        pressure=pressure,
        rate=rate,
        others=tuple(one_recording(path.absolute()) for path in others or ()),
        ecg_delay=ecg_delay,
        resp_delay=resp_delay,
        pressure_delay=pressure_delay,
        since=since,
        until=until,
    )
    work = []
    for found, name in zip(recordings, subject_names(recordings), strict=True):
        live = None if configured else live_settings(found)
        settings = options.with_flags(
            configured or live or Settings(timezone=local_zone()),
            resp_kind=resp_kind,
            invert_resp=invert_resp,
            surrogates=surrogates,
            timezone=timezone,
            estimator=estimator,
            order=order,
            conditions=conditions,
            ignore_marks=ignore_marks,
        )
        own = replace(
            reading,
            resp_kind=settings.resp.kind if resp_kind or has_kind or live else None,
            start=None if start is None else _start(start, settings.timezone),
        )
        folder = out / name if len(recordings) > 1 else out
        work.append(
            Job(
                found,
                folder,
                name,
                settings,
                own,
                overwrite,
                zone_is_stated=bool(timezone or has_zone),
                marks=marks and marks.absolute(),
                needs_conditions=conditions is not None,
            )
        )
    return work, jobs, scheduler


@wraps(plan)
def analyze(**flags: Any) -> None:
    with batch_memory():
        from stream_adapters.programs.offline.terminal import run_and_show

        run_and_show(*plan(**flags))
