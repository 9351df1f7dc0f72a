"""One connection to the broker: aiomqtt's client, with back-pressure and prompt failures.

aiomqtt acknowledges a message on arrival and then queues it without bound, or drops it. This
client acknowledges a message once it has been handled, and stops reading the socket while
`MAX_BACKLOG_BYTES` wait, so the broker keeps what the service has not yet taken.

aiomqtt offers no hook for that, so this module, and no other, relies on the insides of its 2.x.
"""

import asyncio
import logging
import socket
import ssl
import sys
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Iterator
from contextlib import suppress
from typing import Any, Self, TypeVar

import aiomqtt
from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from stream_adapters.broker import BrokerSettings

MAX_BACKLOG_BYTES = 64 * 2**20
MESSAGE_OVERHEAD_BYTES = 1024  # what a waiting message costs beside its payload
# Mosquitto drops what is more than 1000 messages behind those in flight, 20 unless asked for more.
RECEIVE_MAXIMUM = 60_000
SESSION_EXPIRY_S = 86_400
READS_PER_WAKE = 200  # keeps up with a burst even if the event loop comes round slowly
GOODBYE_S = 2.0  # a frozen broker must not hold up a stop

T = TypeVar("T")
_SILENT = logging.Logger("mqtt", logging.CRITICAL)  # failures are raised, not logged as well


class HungUpError(aiomqtt.MqttError):
    """The other side accepted the connection and closed it without an MQTT answer."""


class _TlsSocket(ssl.SSLSocket):
    """paho leaves the socket of a failed handshake open."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


class Client(aiomqtt.Client):
    """Enter it once. Read messages with `inbound`."""

    def __init__(
        self,
        broker: BrokerSettings,
        *,
        identifier: str | None = None,
        will: aiomqtt.Will | None = None,
        persistent: bool = False,
        mqtt5: bool = False,
    ) -> None:
        session: dict[str, Any] = {"clean_session": not persistent}
        if mqtt5:
            wishes = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            wishes.ReceiveMaximum = RECEIVE_MAXIMUM
            wishes.SessionExpiryInterval = SESSION_EXPIRY_S if persistent else 0
            protocol = aiomqtt.ProtocolVersion.V5
            session = {"protocol": protocol, "clean_start": not persistent, "properties": wishes}
        if tls := broker.tls_context():
            tls.sslsocket_class = _TlsSocket
        super().__init__(
            broker.host,
            broker.port,
            username=broker.login,
            password=broker.read_password(),
            tls_context=tls,
            keepalive=broker.keepalive_s,
            identifier=identifier,
            will=will,
            logger=_SILENT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **session,
        )
        self.pending_calls_threshold = sys.maxsize
        self._client.disable_logger()
        self._client.manual_ack_set(True)
        self._backlog: deque[MQTTMessage] = deque()
        self._backlog_bytes = 0
        self._arrived = asyncio.Event()
        self._paused = False

    async def __aenter__(self) -> Self:
        try:
            await super().__aenter__()
        except BaseException:
            self._client._sock_close()
            raise
        self._resume()
        return self

    async def __aexit__(self, *details: Any) -> None:
        self.timeout = GOODBYE_S
        try:
            with suppress(aiomqtt.MqttError):
                await super().__aexit__(*details)
        finally:
            self._client._sock_close()
            if self._disconnected.done() and not self._disconnected.cancelled():
                self._disconnected.exception()

    @property
    def connected(self) -> bool:
        return not self._disconnected.done()

    @property
    def waiting(self) -> int:
        """Messages that have arrived and are not yet handled."""
        return len(self._backlog)

    async def lost(self) -> None:
        """Return when the connection has ended."""
        await asyncio.wait([self._disconnected])

    async def inbound(self) -> AsyncIterator[MQTTMessage]:
        """The messages in order. Each is acknowledged when the next is asked for."""
        while True:
            for message in self.backlog():
                yield message
            self._arrived.clear()
            await self._arrived.wait()

    def backlog(self) -> Iterator[MQTTMessage]:
        """The same for the messages that have already arrived."""
        while self._backlog:
            message = self._backlog[0]
            yield message
            self._backlog.popleft()
            self._backlog_bytes -= len(message.payload) + MESSAGE_OVERHEAD_BYTES
            if self._client.socket() is not None:
                self._client.ack(message.mid, message.qos)
            if self._paused and self._backlog_bytes < MAX_BACKLOG_BYTES:
                self._resume()

    def _resume(self) -> None:
        self._paused = False
        if (link := self._client.socket()) is not None:
            self._loop.add_reader(link.fileno(), self._read)

    def _read(self) -> None:
        try:
            for _ in range(READS_PER_WAKE):
                waiting = len(self._backlog)
                self._client.loop_read()
                if len(self._backlog) == waiting or self._backlog_bytes >= MAX_BACKLOG_BYTES:
                    break
        except Exception as error:  # paho raises whatever a garbled packet makes it raise
            if not self._disconnected.done():
                self._disconnected.set_exception(error)
        if (link := self._client.socket()) is None:
            return
        if hasattr(link, "pending") and link.pending():  # decrypted bytes wake no selector
            self._loop.call_soon(self._read)
        elif self._backlog_bytes >= MAX_BACKLOG_BYTES:
            self._paused = True
            self._loop.remove_reader(link.fileno())

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self._backlog.append(message)
        self._backlog_bytes += len(message.payload) + MESSAGE_OVERHEAD_BYTES
        self._arrived.set()

    def _on_disconnect(self, *details: Any, **named: Any) -> None:
        if not self._connected.done():
            self._connected.set_exception(HungUpError())
        elif not self._connected.cancelled():
            super()._on_disconnect(*details, **named)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            if sock.fileno() >= 0:  # it may have been closed since this call was queued
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        # Python 3.11's `wait_for` swallows a cancellation that coincides with the answer.
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("no answer in time") from None
