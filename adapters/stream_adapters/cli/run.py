"""`cardioresp run`: the service. Flags override the configuration file."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_adapters.cli import options
from stream_adapters.cli.broker_flags import CaFileFlag, CertFileFlag, KeyFileFlag
from stream_engine.errors import InputError

if TYPE_CHECKING:
    from stream_adapters.lsl.settings import LslInput

DEFAULT_CONFIG = Path("cardioresp.toml")


def _stream(signal: str) -> Any:
    return typer.Option(metavar="NAME[:CHANNEL]", help=f"The LSL stream with the {signal}.")


def run(
    config_file: Annotated[
        Path | None,
        typer.Argument(metavar="[CONFIG.toml]", help=f"With no other input, {DEFAULT_CONFIG}."),
    ] = None,
    mqtt: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Take every subject from this broker, and publish there."),
    ] = None,
    lsl_ecg: Annotated[str | None, _stream("ECG")] = None,
    lsl_resp: Annotated[str | None, _stream("respiration")] = None,
    lsl_pressure: Annotated[str | None, _stream("arterial pressure")] = None,
    subject: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Name the LSL subject, or take only this MQTT one."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Store results in DIR/SUBJECT.")
    ] = None,
    record: Annotated[bool, typer.Option("--record", help="Keep the raw signals too.")] = False,
    headless: Annotated[bool, typer.Option("--headless", help="Log; show no dashboard.")] = False,
    jsonl: Annotated[
        bool, typer.Option("--jsonl", help="Write results to standard output as JSON Lines.")
    ] = False,
    shard: Annotated[
        str | None, typer.Option(metavar="K/N", help="Take the Kth of N shares of the subjects.")
    ] = None,
    resp_kind: options.RespKindFlag = None,
    invert_resp: options.InvertRespFlag = False,
    surrogates: options.SurrogatesFlag = None,
    timezone: options.TimezoneFlag = None,
    estimator: options.EstimatorFlag = None,
    order: options.OrderFlag = None,
    ca_file: CaFileFlag = None,
    cert_file: CertFileFlag = None,
    key_file: KeyFileFlag = None,
) -> None:
    """Monitor live signals from LSL or MQTT, until Ctrl-C."""
    from stream_adapters.config import Config
    from stream_adapters.mqtt.broker import BrokerSettings
    from stream_adapters.mqtt.settings import MqttInput
    from stream_adapters.programs.live import serve

    streams = _given({"ecg": lsl_ecg, "resp": lsl_resp, "pressure": lsl_pressure})
    if not (config_file or mqtt or streams) and DEFAULT_CONFIG.exists():
        config_file = DEFAULT_CONFIG
    if config_file:
        from stream_adapters.config.loading import load_config

        config = load_config(config_file)
    else:
        config = Config(mqtt_in=MqttInput() if mqtt else None)
    link = {"url": mqtt, "ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
    if given := _given(link):
        config = replace(config, broker=replace(config.broker or BrokerSettings(), **given))

    if streams or (subject is not None and config.lsl_in):
        config = replace(config, lsl_in=(_lsl_input(config.lsl_in, subject, streams),))
    elif subject is not None and config.broker:
        only = replace(config.mqtt_in or MqttInput(), subjects=(subject,))
        config = replace(config, mqtt_in=only)

    analysis = options.with_flags(
        config.analysis,
        resp_kind=resp_kind,
        invert_resp=invert_resp,
        surrogates=surrogates,
        timezone=timezone,
        estimator=estimator,
        order=order,
    )
    serve(
        replace(
            config,
            out=config.out if out is None else str(out),
            record=record or config.record,
            headless=headless or config.headless,
            jsonl=jsonl or config.jsonl,
            shard=config.shard if shard is None else shard,
            analysis=analysis,
        )
    )


def _given(flags: dict[str, str | None]) -> dict[str, Any]:
    return {key: value for key, value in flags.items() if value is not None}


def _lsl_input(
    configured: "tuple[LslInput, ...]", subject: str | None, given: dict[str, Any]
) -> "LslInput":
    """The one LSL subject that the flags speak of, with whatever else the file says about it."""
    from stream_adapters.host.text import subject_from
    from stream_adapters.lsl.settings import LslInput

    if len(configured) > 1:
        configured = tuple(entry for entry in configured if entry.subject == subject)
        if not configured and not given:
            raise InputError(f"no lsl_in of the configuration has the subject {subject!r}")
    if configured:
        return replace(configured[0], subject=subject or configured[0].subject, **given)
    stream = next(iter(given.values())).rsplit(":", 1)[0]
    stem = re.sub(r"[ _.-]+(ecg|resp|pressure)$", "", stream, flags=re.IGNORECASE)
    return LslInput(subject=subject_from(stem) if subject is None else subject, **given)
