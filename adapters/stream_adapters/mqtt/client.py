"""One connection to the broker: aiomqtt's client, with back-pressure and prompt failures.

aiomqtt acknowledges a message on arrival and then queues it without bound, or drops it. This
client acknowledges a message once it has been handled, and stops reading the socket while
`MAX_BACKLOG_BYTES` wait, so the broker keeps what the service has not yet taken.

aiomqtt and paho offer no hook for that, so this module alone relies on the insides of their 2.x.
"""

import asyncio
import logging
import socket
import ssl
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import aiomqtt
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

from stream_adapters.mqtt.broker import BrokerSettings

MAX_BACKLOG_BYTES = 64 * 2**20
MESSAGE_OVERHEAD_BYTES = 1024  # what a waiting message costs beside its payload
# Mosquitto drops what is more than 1000 messages behind those in flight, 20 unless asked for more.
RECEIVE_MAXIMUM = 60_000
SESSION_EXPIRY_S = 86_400
READS_PER_WAKE = 200  # keeps up with a burst even if the event loop comes round slowly
GATHER_S = 0.01  # between reads of a steady trickle: waking for each message doubles its cost
GOODBYE_S = 2.0  # a frozen broker must not hold up a stop

T = TypeVar("T")
_SILENT = logging.Logger("mqtt", logging.CRITICAL)  # failures are raised, not logged as well


@dataclass(slots=True)
class Message:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    dup: bool
    mid: int
    timestamp: float
    """When it was read, on the monotonic clock."""


def parse_publish(command: int, packet: bytes, mqtt5: bool) -> Message:
    """A PUBLISH packet without its properties, which cost paho more than all else together."""
    qos, end = command >> 1 & 3, 2 + int.from_bytes(packet[:2])
    topic, mid = packet[2:end].decode(errors="replace"), 0
    if qos:
        mid, end = int.from_bytes(packet[end : end + 2]), end + 2
    if mqtt5:
        length, size = VariableByteIntegers.decode(packet[end : end + 4])  # type: ignore[no-untyped-call]
        end += size + length
    return Message(
        topic, packet[end:], qos, bool(command & 1), bool(command & 8), mid, time.monotonic()
    )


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
        self._client._handle_publish = self._take_publish  # type: ignore[method-assign]
        self._mqtt5 = mqtt5
        self._backlog: deque[Message] = deque()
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

    async def inbound(self) -> AsyncIterator[Message]:
        """The messages in order. Each is acknowledged when the next is asked for."""
        while True:
            for message in self.backlog():
                yield message
            self._arrived.clear()
            await self._arrived.wait()

    def backlog(self) -> Iterator[Message]:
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
        before = len(self._backlog)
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
        elif self._mqtt5 and 0 < len(self._backlog) - before < READS_PER_WAKE:
            self._loop.remove_reader(link.fileno())
            self._loop.call_later(GATHER_S, self._read)
        elif self._mqtt5:
            self._resume()

    def _take_publish(self) -> MQTTErrorCode:
        raw = self._client._in_packet
        message = parse_publish(raw["command"], bytes(raw["packet"]), self._mqtt5)
        self._backlog.append(message)
        self._backlog_bytes += len(message.payload) + MESSAGE_OVERHEAD_BYTES
        self._arrived.set()
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _on_disconnect(self, *details: Any, **named: Any) -> None:
        if not self._connected.done():
            self._connected.set_exception(HungUpError())
        elif not self._connected.cancelled():
            super()._on_disconnect(*details, **named)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        # Until the broker has answered, this may be called from the thread that connects.
        soon = self._loop.call_soon if self._connected.done() else self._loop.call_soon_threadsafe
        soon(self._write)

    def _write(self) -> None:
        """Write at once, and ask the selector only if the socket would not take it all."""
        self._client.loop_write()
        if (link := self._client.socket()) is not None and self._client.want_write():
            self._loop.add_writer(link.fileno(), self._client.loop_write)

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        # Python 3.11's `wait_for` swallows a cancellation that coincides with the answer.
        try:
            async with asyncio.timeout(self.timeout if timeout is None else timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("no answer in time") from None
