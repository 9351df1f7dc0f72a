"""`cardioresp streams`: what could be monitored from here."""

import shlex
from typing import TYPE_CHECKING, Annotated

import typer

from stream_adapters.cli.broker_flags import CaFileFlag, CertFileFlag, KeyFileFlag
from stream_adapters.host.text import printable
from stream_engine.errors import InputError

if TYPE_CHECKING:
    from stream_adapters.mqtt.broker import BrokerSettings

LONGEST_WAIT_S = 600


def streams(
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="Also list the subjects on this broker.")
    ] = None,
    wait: Annotated[float, typer.Option(metavar="SECONDS", help="How long to listen.")] = 2.0,
    ca_file: CaFileFlag = None,
    cert_file: CertFileFlag = None,
    key_file: KeyFileFlag = None,
) -> None:
    """List the LSL streams and MQTT subjects in reach."""
    from stream_adapters.mqtt.broker import BrokerSettings

    if not 0 < wait <= LONGEST_WAIT_S:
        raise InputError(f"--wait must be above 0 and at most {LONGEST_WAIT_S} s, not {wait:g}")
    if mqtt is None:
        _show(_lsl_lines(wait))
        return
    broker = BrokerSettings(url=mqtt, ca_file=ca_file, cert_file=cert_file, key_file=key_file)
    _show([*_mqtt_lines(broker, wait), ""])
    try:
        _show(_lsl_lines(wait))
    except InputError as error:
        _show([f"LSL was not searched: {error}"])


def _show(lines: list[str]) -> None:
    print("\n".join(map(printable, lines)), flush=True)


def _lsl_lines(wait_s: float) -> list[str]:
    from stream_adapters.programs.discovery import guess, lsl_streams, marker_stream, resp_kind

    found = lsl_streams(wait_s)
    if not found:
        return ["No LSL streams. Start the sensor's bridge, and let it through any firewall."]
    lines = ["LSL streams"]
    for stream in found:
        rate = f"{stream.fs:g} Hz" if stream.fs else "no declared rate"
        facts = [stream.type, rate, "" if stream.numeric else "text", f"on {stream.host}"]
        if sum(other.name == stream.name for other in found) > 1:
            facts.append(f"source id '{stream.source_id}'")
        lines.append(f"  {stream.name}  ({', '.join(filter(None, facts))})")
        lines.append(f"    channels: {stream.listing()}")
    chosen = guess(found)
    chosen.pop("pressure", None)
    flags = [word for role, name in chosen.items() for word in (f"--lsl-{role}", name)]
    if markers := marker_stream(found):
        flags += ["--lsl-markers", markers]
    if "resp" in chosen and len(chosen) > 1:
        kind = resp_kind(found, chosen["resp"])
        flags += ["--resp-kind", kind] if kind else []
        return [*lines, "", f"To monitor them: cardioresp run {shlex.join(flags)}"]
    if "ecg" in chosen:
        command = shlex.join([*flags, "--resp-kind", "ecg"])
        lines += ["", f"To derive breathing from the ECG alone: cardioresp run {command}"]
    elif "rr" in chosen:
        lines += ["", f"For heart rate variability alone: cardioresp run {shlex.join(flags)}"]
    usage = "cardioresp run --lsl-ecg NAME[:CHANNEL] --lsl-resp NAME[:CHANNEL]"
    return [*lines, "", f"To monitor two of them: {usage}"]


def _mqtt_lines(broker: "BrokerSettings", wait_s: float) -> list[str]:
    import asyncio

    from stream_adapters.programs.discovery import mqtt_streams

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        found = runner.run(mqtt_streams(broker, wait_s))
    if not found:
        topics = f"{broker.prefix}/SUBJECT/in/ecg, .../in/resp or .../in/rr"
        return [f"No MQTT subjects: nothing came on {topics} in {wait_s:g} s."]
    width = max(len(stream.subject) for stream in found)
    rows = [f"  {s.subject:{width}}  {s.channel:8}  {s.problem or s.form}" for s in found]
    command = f"cardioresp run --mqtt {broker.address}"
    lines = [f"MQTT subjects on {broker.address}", *rows, "", f"To monitor them: {command}"]
    if {stream.channel for stream in found} == {"ecg"}:
        lines.append("None sends respiration. To derive it from the ECG, add --resp-kind ecg")
    return lines
