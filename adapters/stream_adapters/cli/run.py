"""`cardioresp run`: the service. Flags override the configuration file."""

import re
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_adapters.cli import options
from stream_adapters.cli.broker_flags import CaFileFlag, CertFileFlag, KeyFileFlag
from stream_engine.errors import InputError
from stream_engine.settings import RespKind, RespSettings

if TYPE_CHECKING:
    from stream_adapters.config import Config
    from stream_adapters.lsl.settings import LslInput

DEFAULT_CONFIG = Path("cardioresp.toml")
LABEL_WAIT_S = 1.0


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
    cluster: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Take a shard on this NATS cluster, or stand by for it."),
    ] = None,
    lsl_ecg: Annotated[str | None, _stream("ECG")] = None,
    lsl_resp: Annotated[str | None, _stream("respiration")] = None,
    lsl_pressure: Annotated[str | None, _stream("arterial pressure")] = None,
    lsl_rr: Annotated[str | None, _stream("beat-to-beat intervals, in place of an ECG")] = None,
    lsl_markers: Annotated[str | None, _stream("marks of conditions, or 'none'")] = None,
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
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Share the subjects among N processes.")
    ] = None,
    resp_kind: options.RespKindFlag = None,
    invert_resp: options.InvertRespFlag = False,
    ecg_delay: options.EcgDelayFlag = None,
    resp_delay: options.RespDelayFlag = None,
    pressure_delay: options.PressureDelayFlag = None,
    surrogates: options.SurrogatesFlag = None,
    timezone: options.TimezoneFlag = None,
    estimator: options.EstimatorFlag = None,
    order: options.OrderFlag = None,
    conditions: options.ConditionsFlag = None,
    ignore_marks: options.IgnoreMarksFlag = None,
    ca_file: CaFileFlag = None,
    cert_file: CertFileFlag = None,
    key_file: KeyFileFlag = None,
) -> None:
    """Monitor live signals from LSL or MQTT, until Ctrl-C."""
    from stream_adapters.config import Config
    from stream_adapters.mqtt.settings import MqttInput
    from stream_adapters.programs.live import serve

    streams = _given({"ecg": lsl_ecg, "rr": lsl_rr, "resp": lsl_resp, "pressure": lsl_pressure})
    if not (config_file or mqtt or cluster is not None or streams) and DEFAULT_CONFIG.exists():
        config_file = DEFAULT_CONFIG
    if config_file:
        from stream_adapters.config.loading import load_config

        config = load_config(config_file)
    else:
        config = Config(mqtt_in=MqttInput() if mqtt else None)
    tls = _given({"ca_file": ca_file, "cert_file": cert_file, "key_file": key_file})
    config = _linked(config, mqtt, cluster, tls)

    if streams or (subject is not None and config.lsl_in):
        config = replace(config, lsl_in=(_lsl_input(config.lsl_in, subject, streams),))
    elif subject is not None and (config.broker or config.cluster):
        only = replace(config.mqtt_in or MqttInput(), subjects=(subject,))
        config = replace(config, mqtt_in=only)

    config = _with_markers(config, lsl_markers)
    delays = {"ecg": ecg_delay, "resp": resp_delay, "pressure": pressure_delay}
    config = _delayed(config, _given({f"{name}_delay_s": s for name, s in delays.items()}))
    if lsl_resp and not (resp_kind or config_file):
        resp_kind = _labelled_kind(lsl_resp)
    analysis = options.with_flags(
        config.analysis,
        resp_kind=resp_kind,
        invert_resp=invert_resp,
        surrogates=surrogates,
        timezone=timezone,
        estimator=estimator,
        order=order,
        conditions=conditions,
        ignore_marks=ignore_marks,
    )
    serve(
        replace(
            config,
            out=config.out if out is None else str(out),
            record=record or config.record,
            headless=headless or config.headless,
            jsonl=jsonl or config.jsonl,
            shard=config.shard if shard is None else shard,
            workers=config.workers if workers is None else workers,
            analysis=analysis,
        )
    )


def _linked(
    config: "Config", mqtt: str | None, cluster: str | None, tls: dict[str, Any]
) -> "Config":
    """The certificates are for the cluster if there is one, and else for the broker."""
    from stream_adapters.mqtt.broker import BrokerSettings
    from stream_adapters.nats.settings import ClusterSettings

    if cluster is not None or config.cluster:
        given, tls = _given({"url": cluster}) | tls, {}
        config = replace(config, cluster=replace(config.cluster or ClusterSettings(), **given))
    if given := _given({"url": mqtt}) | tls:
        config = replace(config, broker=replace(config.broker or BrokerSettings(), **given))
    return config


def _with_markers(config: "Config", selector: str | None) -> "Config":
    """A named stream marks every LSL subject. Only a lone subject takes one that nobody named."""
    from stream_adapters.lsl.settings import ANY_MARKERS

    if selector and not config.lsl_in:
        raise InputError(
            "--lsl-markers needs a subject whose signals come by LSL: add --lsl-ecg NAME, or "
            "send marks to the MQTT topic cardioresp/SUBJECT/in/mark"
        )
    usual = ANY_MARKERS if len(config.lsl_in) == 1 else None
    marked = (replace(x, markers=selector or x.markers or usual) for x in config.lsl_in)
    return replace(config, lsl_in=tuple(marked))


def _delayed(config: "Config", delays_s: dict[str, float]) -> "Config":
    """The configuration with these delays on the clock of every input."""
    from stream_adapters.mqtt.settings import MqttInput

    if not delays_s:
        return config
    lsl_in = tuple(replace(x, clock=replace(x.clock, **delays_s)) for x in config.lsl_in)
    is_linked = config.broker or config.cluster
    mqtt_in = config.mqtt_in or (MqttInput() if is_linked and not lsl_in else None)
    if mqtt_in:
        mqtt_in = replace(mqtt_in, clock=replace(mqtt_in.clock, **delays_s))
    return replace(config, lsl_in=lsl_in, mqtt_in=mqtt_in)


def _labelled_kind(selector: str) -> RespKind | None:
    """The kind of sensor that an LSL channel's label tells, which is then said."""
    from stream_adapters.programs.discovery import lsl_streams, resp_kind

    kind = resp_kind(lsl_streams(LABEL_WAIT_S, selector), selector)
    if kind not in (None, RespSettings.kind):
        remark = f"Respiration is taken as {kind}, from its label; --resp-kind names another."
        print(remark, file=sys.stderr)
    return kind


def _given(flags: Mapping[str, object]) -> dict[str, Any]:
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
        if given.keys() & {"ecg", "rr"}:  # either takes the other's place
            given = {"ecg": None, "rr": None} | given
        return replace(configured[0], subject=subject or configured[0].subject, **given)
    stream = next(iter(given.values())).rsplit(":", 1)[0]
    stem = re.sub(r"[ _.-]+(ecg|resp|pressure|rr)$", "", stream, flags=re.IGNORECASE)
    return LslInput(subject=subject_from(stem) if subject is None else subject, **given)
