"""`cardioresp init`: a commented configuration, filled in from the sensors in reach."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_adapters.cli.broker_flags import CaFileFlag, CertFileFlag, KeyFileFlag
from stream_adapters.cli.run import DEFAULT_CONFIG
from stream_adapters.host.text import printable
from stream_engine.errors import InputError

if TYPE_CHECKING:
    from stream_adapters.config import Config

LISTEN_S = 2.0


def init(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = DEFAULT_CONFIG,
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="Take subjects from this broker too.")
    ] = None,
    subject: Annotated[str, typer.Option(metavar="NAME", help="Names the LSL subject.")] = "p01",
    ca_file: CaFileFlag = None,
    cert_file: CertFileFlag = None,
    key_file: KeyFileFlag = None,
) -> None:
    """Write a commented configuration for the sensors in reach."""
    from stream_adapters.config import Config
    from stream_adapters.config.template import render
    from stream_adapters.host.text import check_subject
    from stream_adapters.mqtt.broker import BrokerSettings
    from stream_adapters.mqtt.settings import MqttInput

    path = file / DEFAULT_CONFIG if file.is_dir() else file
    if path.exists():
        raise InputError(f"{path} exists and is left as it is: name another file")
    config = Config(out="results")
    if mqtt is not None:
        broker = BrokerSettings(url=mqtt, ca_file=ca_file, cert_file=cert_file, key_file=key_file)
        config = replace(config, broker=broker, mqtt_in=MqttInput())
    config, lines = _with_lsl(config, check_subject(subject))
    if not (config.lsl_in or config.broker):
        config = replace(config, broker=BrokerSettings(), mqtt_in=MqttInput())
    if config.broker:
        lines.append(f"Subjects are taken from {config.broker.address}, and results go there.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as stream:
            stream.write(render(config))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Name another file") from None
    lines += [
        f'Respiration is taken as "{config.analysis.resp.kind}": see kind in [analysis.resp].',
        f"Wrote {path}. Next: cardioresp run {shlex.quote(str(path))}",
    ]
    print("\n".join(map(printable, lines)))


def _with_lsl(config: "Config", subject: str) -> "tuple[Config, list[str]]":
    """The configuration with the LSL streams that are evident, and what to say about them."""
    from stream_adapters.lsl.settings import LslInput
    from stream_adapters.programs.discovery import guess, lsl_streams, marker_stream, resp_kind
    from stream_engine.signals.stage import CHANNEL_NAMES, stands_for

    try:
        streams = lsl_streams(LISTEN_S)
    except InputError as error:
        return config, [f"LSL was not searched: {error}"]
    if not streams:
        return config, ["No LSL streams are in reach."]
    chosen = guess(streams)
    lines = [f"{CHANNEL_NAMES[role]}: LSL stream {name}" for role, name in chosen.items()]
    if unknown := [role for role in ("ecg", "resp") if role not in map(stands_for, chosen)]:
        lines.append(
            f"No one LSL stream is plainly the {' or '.join(unknown)}: pick from "
            "'cardioresp streams', and name it under [[lsl_in]]."
        )
    if unknown == ["resp"] and "ecg" in chosen:
        lines.append('With no such sensor, kind = "ecg" derives breathing from the ECG.')
    if chosen:
        selectors: dict[str, Any] = {str(role): name for role, name in chosen.items()}
        entry = LslInput(subject=subject, markers=marker_stream(streams), **selectors)
        lines += [f"Marks: LSL stream {entry.markers}"] if entry.markers else []
        kind = resp_kind(streams, chosen.get("resp", "")) or config.analysis.resp.kind
        sensor = replace(config.analysis.resp, kind=kind)
        config = replace(config, lsl_in=(entry,), analysis=replace(config.analysis, resp=sensor))
    return config, lines
