"""Staying connected to the broker, for every part that talks to it.

Until a first connection succeeds, a failure that waiting cannot cure (a refused certificate or
login) is the user's mistake, while a closed port or an unknown host name may be a broker or a
network that starts late. After that, every failure is retried, so that a passing fault cannot end
a night's recording.
"""

import asyncio
import random
import socket
import ssl
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import Any, TypeAlias

from stream_adapters.host.tasks import first_of
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.client import (
    Client,
    HungUpError,
    MqttError,
    NoAnswerError,
    RefusedError,
    Will,
)
from stream_engine.errors import InputError
from stream_engine.events import Level

__all__ = ["Client", "Report", "stay_connected"]

FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 4.0
STEADY_S = 10.0  # a connection that lasted this long starts the back-off afresh
BRIEF_CONNECTIONS = 3  # this many in a row suggest two clients throwing each other off
SILENT_S = 60.0
REFUSED_LOGIN = (134, 135)  # MQTT's reason codes for a bad password and for no authorisation
NO_RETAIN, NO_QOS = 154, 155  # and for a will that asks for more than the broker offers

Session: TypeAlias = Callable[[Client], Coroutine[Any, Any, None]]
Report: TypeAlias = Callable[[str, str, Level], None]


async def stay_connected(
    broker: BrokerSettings,
    session: Session,
    report: Report = lambda code, message, level: None,
    *,
    identifier: str | None = None,
    will: Will | None = None,
    persistent: bool = False,
    patient: bool = True,
    mqtt5: bool = False,
    expected: Sequence[str] = (),
) -> None:
    """Run `session` on each new connection until it returns, and report each change once.

    Unless `patient`, any failure of the first connection is an error. With `mqtt5`, version 5 of
    the protocol is tried first, in which the broker can send far ahead of the acknowledgements,
    and says what it refuses. If messages are `expected` on some topics, their absence is reported.
    """
    make = partial(Client, broker, identifier=identifier, persistent=persistent)
    ever_connected, said, delay_s, brief = False, "", FIRST_RETRY_S, 0
    spoke_5 = False
    while True:
        async with AsyncExitStack() as stack:
            try:
                client = await _connect(stack, make, will, mqtt5 and broker.mqtt5, spoke_5)
            except (MqttError, InputError) as error:
                cause, curable = _diagnose(broker, error)
                message = f"cannot connect to the broker at {broker.address}: {cause}"
                if not ever_connected and not (curable and patient):
                    raise InputError(message) from None
                if said != message and not (said == "lost" and curable):
                    report("broker_unreachable", f"{message}. Still trying", "warning")
                    said = message
            else:
                ever_connected, spoke_5, since = True, client.mqtt5, time.monotonic()
                report("broker_connected", f"connected to the broker at {broker.address}", "info")
                if expected:
                    loop = asyncio.get_running_loop()
                    timer = loop.call_later(SILENT_S, _report_silence, client, expected, report)
                    stack.callback(timer.cancel)
                if await _completes(session, client):
                    return
                brief += 1
                if time.monotonic() - since > STEADY_S:
                    delay_s, brief = FIRST_RETRY_S, 0
                message = f"lost the broker at {broker.address}; reconnecting"
                if identifier and brief >= BRIEF_CONNECTIONS:
                    message += f". Does another client also call itself '{identifier}'?"
                report("broker_lost", message, "warning")
                said = "lost"
        await asyncio.sleep(delay_s * random.uniform(0.75, 1.0))
        delay_s = min(2 * delay_s, LONGEST_RETRY_S)


async def _connect(
    stack: AsyncExitStack,
    make: Callable[..., Client],
    will: Will | None,
    mqtt5: bool,
    spoke_5: bool,
) -> Client:
    """Ask for less each time that the broker turns the request down."""
    while True:
        try:
            return await stack.enter_async_context(make(will=will, mqtt5=mqtt5))
        except (HungUpError, NoAnswerError, RefusedError) as error:
            code = error.code if isinstance(error, RefusedError) else None
            # 3.1.1 has no code for it, and the broker hangs up.
            no_retain = code == NO_RETAIN or (isinstance(error, HungUpError) and not mqtt5)
            if will and will.retain and no_retain:
                will = will._replace(retain=False)
            elif will and will.qos and code == NO_QOS:
                will = will._replace(qos=0)
            elif mqtt5 and (code or not spoke_5):  # else the same broker is only in trouble
                mqtt5 = False
            else:
                raise


async def _completes(session: Session, client: Client) -> bool:
    """Whether the session came to its own end. If the connection ends first, it is cancelled."""

    async def work() -> bool:
        await session(client)
        return True

    try:
        return bool(await first_of(work(), client.lost()))
    except MqttError:
        return False


def _report_silence(client: Client, expected: Sequence[str], report: Report) -> None:
    if not client.received:
        message = (
            f"nothing has come on {', '.join(expected[:5])} in {SILENT_S:g} s: check that a "
            "device sends there, and that the broker's access rules let it write and this login "
            "read, since a broker may drop the rest without a word"
        )
        report("nothing_heard", message, "warning")


def _diagnose(broker: BrokerSettings, error: Exception) -> tuple[str, bool]:
    """The cause with its cure, and whether waiting may cure it."""
    cause = error.__cause__
    if isinstance(error, InputError):
        return str(error), False
    if isinstance(error, RefusedError):
        if error.code in REFUSED_LOGIN:
            cure = f"check the username, and the password in {broker.password_place}"
            return f"it refused the login; {cure}", False
        return f"it answered '{error}'", True
    if isinstance(cause, socket.gaierror):
        return f"the host name '{broker.host}' is unknown; check its spelling and DNS", True
    if isinstance(cause, ssl.SSLCertVerificationError):
        cure = "use the host name in it, and set ca_file to the authority that signed it"
        return f"its certificate cannot be trusted ({cause.verify_message}); {cure}", False
    # TLS 1.3 refuses a client's certificate only after the handshake has seemed to succeed.
    if broker.tls and (isinstance(error, HungUpError) or "alert" in str(error).lower()):
        return "it refused the TLS session; set cert_file to a certificate that it trusts", False
    if isinstance(error, HungUpError) or isinstance(cause, ssl.SSLError | ConnectionResetError):
        wanted = "a client certificate, or plain mqtt://" if broker.tls else "mqtts://"
        return f"it hung up without answering; check the port, and whether it needs {wanted}", True
    if isinstance(cause, ConnectionRefusedError):
        return "connection refused; check the address and that the broker is running", True
    return f"{getattr(cause, 'strerror', None) or error}; check the address and the network", True
