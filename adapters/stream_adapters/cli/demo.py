"""`cardioresp demo`: the whole path, from a simulated subject to the dashboard and a broker."""

import math
from pathlib import Path
from typing import Annotated

import typer

from stream_engine.errors import InputError

MAX_SUBJECTS = 500
SLOWEST_SPEED = 0.1


def demo(
    mqtt: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Publish to this broker instead of an embedded one."),
    ] = None,
    headless: Annotated[bool, typer.Option("--headless", help="Log; show no dashboard.")] = False,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            help="Simulated seconds in each real one.",
            show_default="600; on the dashboard, 1 after five hours",
        ),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Simulated time to stop at; 'inf' for never.",
            show_default="until q; without the dashboard, about 10 real seconds",
        ),
    ] = None,
    subjects: Annotated[int, typer.Option(metavar="N", help="Several make a ward.")] = 1,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Store results in DIR/SUBJECT.")
    ] = None,
) -> None:
    """Show a simulated night, with no device."""
    if speed is not None and not speed >= SLOWEST_SPEED:
        raise InputError(f"--speed must be {SLOWEST_SPEED} or more, not {speed:g}")
    if duration is not None and not 0 < duration <= math.inf:
        raise InputError(f"--duration must be a number of seconds above 0, not {duration:g}")
    if not 1 <= subjects <= MAX_SUBJECTS:
        raise InputError(f"--subjects must be from 1 to {MAX_SUBJECTS}, not {subjects}")
    from stream_adapters.programs.demo import run_demo

    run_demo(
        mqtt=mqtt, headless=headless, speed=speed, duration_s=duration, subjects=subjects, out=out
    )
