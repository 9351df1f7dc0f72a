"""Simulated subjects through the real service, with no device and no broker to set up.

Someone who watches gets the first hours of a night fast, so that every panel fills, and then real
time, in which the waveforms can be followed. With nobody watching, the demo ends by itself.
"""

import asyncio
import math
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from stream_adapters.config import Config
from stream_adapters.host.compiling import compile_once
from stream_adapters.host.zones import local_zone
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.connection import Client, stay_connected
from stream_adapters.mqtt.settings import MqttOutput
from stream_adapters.programs.demo.broker import embedded_broker, has_embedded_broker
from stream_adapters.programs.demo.cast import cast
from stream_adapters.programs.live import serve
from stream_adapters.results.store import has_store
from stream_adapters.simulator import Scenario, SimulatorSource
from stream_adapters.simulator.source import FAST_PACKET_S, FAST_SPEED
from stream_adapters.views.dashboard import Dashboard, has_terminal
from stream_engine.errors import InputError
from stream_engine.service import Limits
from stream_engine.settings import Settings
from stream_engine.warmup import warm_up

# The first two are shared among the subjects, so that a ward takes no longer than one bed.
WATCHED_FAST_S = 5 * 3600.0
UNWATCHED_S = 1.5 * 3600.0
LEAST_S = 330.0  # one full window for each subject
UNWATCHED_WALL_S = 12.0  # a slow machine gets less of the night, not a longer wait
FIRST_RESULT_S = 150.0
PACKET_WALL_S = 0.25
QUEUED_SAMPLES = 10_000  # each: over one fast packet, and little to work off after a quit
PUBLISHING_OFF = "publishing is off: pip install 'cardioresp[demo]'"


def run_demo(
    *,
    mqtt: str | None,
    headless: bool,
    speed: float | None,
    duration_s: float | None,
    subjects: int,
    out: Path | None,
) -> None:
    watched = has_terminal() and not headless
    settings = Settings(timezone=local_zone())
    unbounded = math.inf if watched or speed else max(LEAST_S, UNWATCHED_S / subjects)
    scenarios = cast(subjects, duration_s or unbounded, settings.timezone)
    if out and any(has_store(out.expanduser() / name) for name in scenarios):
        raise InputError(f"{out} holds the results of an earlier demo: give --out a new folder")
    broker = None if mqtt is None else _reachable(BrokerSettings(url=mqtt))

    compile_once()
    warm_up()
    source = _paced(scenarios, speed, watched=watched, open_ended=duration_s is None)
    with ExitStack() as stack:
        if broker is None and has_embedded_broker():
            broker = BrokerSettings(url=stack.enter_context(embedded_broker()), mqtt5=False)
        outlet = f"publishing to {broker.address}" if broker else PUBLISHING_OFF
        if not watched:
            print(f"Simulated signals; {outlet}", file=sys.stderr)
        config = Config(
            out=str(out) if out else None,
            headless=not watched,
            service_id="demo",
            broker=broker,
            mqtt_out=MqttOutput(spectra=True),
            analysis=settings,
            limits=Limits(queue_samples=QUEUED_SAMPLES * subjects),
        )
        caption = f"simulated, {broker.address if broker else PUBLISHING_OFF}"
        serve(
            config,
            sources=[source],
            display=Dashboard(settings, caption=caption) if watched else None,
        )


def _paced(
    scenarios: Mapping[str, Scenario], speed: float | None, *, watched: bool, open_ended: bool
) -> SimulatorSource:
    if watched and open_ended and speed is None:
        fast_s = max(LEAST_S, WATCHED_FAST_S / len(scenarios))
        return SimulatorSource(scenarios, fast_forward_s=fast_s - fast_s % FAST_PACKET_S)
    pace = speed or FAST_SPEED
    source = SimulatorSource(scenarios, pace, min(FAST_PACKET_S, PACKET_WALL_S * pace))
    if watched or not open_ended:
        return source
    deadline = time.monotonic() + UNWATCHED_WALL_S
    owed_s = min(FIRST_RESULT_S, UNWATCHED_WALL_S * pace)  # however slow the machine is
    return replace(source, enough=lambda t: t >= owed_s and time.monotonic() > deadline)


def _reachable(broker: BrokerSettings) -> BrokerSettings:
    """A service waits for a broker that starts late. A demo would be over before it came."""

    async def leave(_: Client) -> None:
        return

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(stay_connected(broker, leave, patient=False))
    return broker
