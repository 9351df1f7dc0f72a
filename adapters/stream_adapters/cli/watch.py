"""`cardioresp watch`: the dashboard of a service that runs elsewhere."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_adapters.cli.broker_flags import CaFileFlag, CertFileFlag, KeyFileFlag


def watch(
    url: Annotated[str, typer.Argument(metavar="mqtt://HOST:PORT", help="The service's broker.")],
    subject: Annotated[str | None, typer.Option(metavar="NAME", help="Show only this one.")] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="CONFIG.toml", help="Take login, TLS, prefix and time zone from it."),
    ] = None,
    headless: Annotated[bool, typer.Option("--headless", help="Log; show no dashboard.")] = False,
    ca_file: CaFileFlag = None,
    cert_file: CertFileFlag = None,
    key_file: KeyFileFlag = None,
) -> None:
    """Show a service that runs elsewhere, from its topics."""
    import asyncio

    from stream_adapters.config import Config
    from stream_adapters.host.text import check_subject
    from stream_adapters.mqtt.broker import BrokerSettings
    from stream_adapters.programs.watch import watch_service
    from stream_adapters.views.dashboard import Dashboard, has_terminal
    from stream_adapters.views.dashboard.prompt import Operator
    from stream_adapters.views.log import LogSink
    from stream_engine.ports import Sink

    chosen = Config()
    if config:
        from stream_adapters.config.loading import load_config

        chosen = load_config(config)
    files = {"ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
    given: dict[str, Any] = {key: path for key, path in files.items() if path is not None}
    broker = replace(chosen.broker or BrokerSettings(), url=url, **given)
    only = None if subject is None else check_subject(subject)

    def display(operator: Operator) -> Sink:
        if headless or not has_terminal():
            return LogSink(chosen.analysis.timezone)
        return Dashboard(chosen.analysis, caption=broker.address, remote=True, operator=operator)

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(watch_service(broker, display, only))
