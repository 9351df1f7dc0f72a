"""`cardioresp analyze`: the engine over recordings, at full speed."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from stream_adapters.cli import options
from stream_adapters.host.zones import local_zone
from stream_engine.errors import InputError
from stream_engine.settings import Settings

_CHANNEL = "label, index from 0, or 'none'. Found by its name when left out."


def _configured(config: Path) -> Settings:
    from stream_adapters.config.loading import load_settings

    return load_settings(config)


def _start(text: str, timezone: str) -> float:
    from stream_adapters.files.reader import unix_time

    try:
        return unix_time(datetime.fromisoformat(text), timezone)
    except (ValueError, OverflowError):
        raise InputError(
            f"--start {text!r} is not a date and time: write it like 2026-03-14T22:30:00"
        ) from None


def analyze(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...",
            help="EDF, BDF, WFDB, BIOPAC, XDF, OpenSignals or text files, or folders of them.",
            readable=False,
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where results go: a folder each if several.")
    ],
    ecg: Annotated[str | None, typer.Option(metavar="CHANNEL", help=f"ECG: {_CHANNEL}")] = None,
    resp: Annotated[
        str | None, typer.Option(metavar="CHANNEL", help=f"Respiration: {_CHANNEL}")
    ] = None,
    pressure: Annotated[
        str | None, typer.Option(metavar="CHANNEL", help=f"Arterial pressure: {_CHANNEL}")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Sampling rate of text with no time column.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When it began, such as 2026-03-14T22:30:00."),
    ] = None,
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
) -> None:
    """Analyse recordings: tables, a summary and a report for each."""
    from stream_adapters.files import find_recordings
    from stream_adapters.programs.offline.batch import subject_names
    from stream_adapters.programs.offline.job import Job, Reading, live_settings
    from stream_adapters.programs.offline.terminal import run_and_show

    configured = _configured(config) if config else None
    recordings = find_recordings(files)
    if start is not None and len(recordings) > 1:
        raise InputError("--start fits one recording only: analyse these one at a time")
    work = []
    for found, name in zip(recordings, subject_names(recordings), strict=True):
        settings = options.with_flags(
            configured or live_settings(found) or Settings(timezone=local_zone()),
            resp_kind=resp_kind,
            invert_resp=invert_resp,
            surrogates=surrogates,
            timezone=timezone,
            estimator=estimator,
            order=order,
        )
        began = None if start is None else _start(start, settings.timezone)
        reading = Reading(
            ecg=ecg, resp=resp, pressure=pressure, rate=rate, resp_kind=resp_kind, start=began
        )
        folder = out / name if len(recordings) > 1 else out
        work.append(Job(found, folder, name, settings, reading, overwrite))
    run_and_show(work, jobs, scheduler)
