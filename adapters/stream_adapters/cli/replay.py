"""`cardioresp replay`: a recording in place of a device."""

from pathlib import Path
from typing import Annotated

import typer

from stream_adapters.cli.broker_flags import CaFileFlag, CertFileFlag, KeyFileFlag
from stream_adapters.cli.part_flags import FromFlag, UntilFlag
from stream_adapters.host.text import check_subject, printable, subject_from
from stream_engine.errors import InputError

Label = Annotated[str | None, typer.Option(help="This channel's label or index, or 'none'.")]


def replay(
    file: Annotated[Path, typer.Argument(help="A recording in any format that analyze reads.")],
    to: Annotated[str, typer.Option(metavar="lsl|mqtt://HOST:PORT", help="Where to send it.")],
    speed: Annotated[float, typer.Option(help="Times real time; 'inf' for full speed.")] = 1.0,
    subject: Annotated[
        str | None, typer.Option(help="Names topics and streams.", show_default="the file's name")
    ] = None,
    ecg: Label = None,
    resp: Label = None,
    pressure: Label = None,
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="For a file that gives no rate.")
    ] = None,
    since: FromFlag = None,
    until: UntilFlag = None,
    binary: Annotated[bool, typer.Option("--binary", help="MQTT: the compact payload.")] = False,
    keep_time: Annotated[
        bool,
        typer.Option("--keep-time", help="MQTT: stamp with the recording's date, not today's."),
    ] = False,
    ca_file: CaFileFlag = None,
    cert_file: CertFileFlag = None,
    key_file: KeyFileFlag = None,
) -> None:
    """Play a recording as a device would."""
    import asyncio

    from stream_adapters.files import open_recording
    from stream_adapters.host.zones import local_zone
    from stream_adapters.mqtt.broker import BrokerSettings
    from stream_adapters.programs.replay import play_to_lsl, play_to_mqtt

    if not speed > 0:
        raise InputError(f"--speed must be above 0, not {speed:g}: 1 is real time")
    broker = None
    if "://" in to:
        broker = BrokerSettings(url=to, ca_file=ca_file, cert_file=cert_file, key_file=key_file)
    elif to.lower() != "lsl":
        raise InputError(f"--to must be lsl or mqtt://HOST:PORT, not '{to.rpartition('@')[2]}'")
    elif binary or keep_time:
        raise InputError("--binary and --keep-time are for MQTT: leave them out with --to lsl")
    name = subject_from(file.stem) if subject is None else check_subject(subject)
    recording = open_recording(
        file,
        ecg=ecg,
        resp=resp,
        pressure=pressure,
        rate=rate,
        since=since,
        until=until,
        timezone=local_zone(),
    )
    if keep_time and recording.start is None:
        raise InputError(f"{file} does not say when it was recorded: leave out --keep-time")

    def say(text: str) -> None:
        print(printable(text), flush=True)

    for note in recording.notes:
        say(f"Note: {note}")
    if broker is None:
        play_to_lsl(recording, name, speed=speed, say=say)
    else:
        start = recording.start if keep_time else None
        play = play_to_mqtt(
            recording, broker, name, speed=speed, start=start, binary=binary, say=say
        )
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(play)
    for warning in recording.warnings:
        say(f"warning: {warning}")
    say(f"Sent {recording.part.end - recording.part.begin:.0f} s as subject {name}")
