"""Signals from an MQTT broker, for any number of subjects over one connection.

A message is acknowledged only after its samples have been handed on, and handing on waits for room.
So a slow service leaves the backlog with the broker, and with a persistent session a restarted one
is sent what it missed.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from stream_adapters.host.text import check_subject, printable
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.client import Client, Message, MqttError
from stream_adapters.mqtt.connection import stay_connected
from stream_adapters.mqtt.payloads import MalformedError, decode
from stream_adapters.mqtt.settings import MqttInput
from stream_adapters.mqtt.topics import Route, Topics
from stream_engine.clock.timebase import BootClock
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS
from stream_engine.ports import Inbox
from stream_engine.service.relay import TICK_S, Relay

MESSAGES_PER_TURN = 25  # of the event loop, so that a backlog starves no other task
LAST_DRAIN_S = 5.0  # what is left after this stays unacknowledged with the broker
FORGET_S = 600.0  # at the limit of subjects, one silent for this long gives up its place


class MqttSource:
    """With an `identifier`, the broker keeps the session and its messages while we are away.

    `accept` says whether a subject is ours. It is asked before decoding if the topic names one.
    """

    def __init__(
        self,
        broker: BrokerSettings,
        options: MqttInput | None = None,
        *,
        identifier: str | None = None,
        accept: Callable[[str], bool] | None = None,
        max_subjects: int = 1000,
    ) -> None:
        self._broker, self._options = broker, options or MqttInput()
        self._identifier, self._accept, self._max_subjects = identifier, accept, max_subjects
        self._named = frozenset(self._options.subjects)
        self._topics = Topics(broker.prefix, self._options.payloads)
        self._boot_clocks: defaultdict[str, dict[str, BootClock]] = defaultdict(dict)
        self._client: Client | None = None
        self._ever_subscribed = False
        self.subscribed = asyncio.Event()

    async def run(self, inbox: Inbox) -> None:
        relay = Relay(inbox, self._options.clock)
        ticker = asyncio.create_task(self._keep_ticking(relay))
        try:
            await stay_connected(
                self._broker,
                partial(self._listen, inbox, relay),
                partial(inbox.notify, ""),
                identifier=self._identifier,
                persistent=self._identifier is not None,
                mqtt5=True,
            )
        finally:
            ticker.cancel()
            await relay.finish()

    async def _keep_ticking(self, relay: Relay) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            if self._client is None or not self._client.waiting:
                relay.tick(time.monotonic())
            if len(relay) >= self._max_subjects:
                relay.forget_silent(time.monotonic() - FORGET_S)
                for subject in [name for name in self._boot_clocks if name not in relay]:
                    del self._boot_clocks[subject]
            await relay.deliver()

    async def _listen(self, inbox: Inbox, relay: Relay, client: Client) -> None:
        self._client = client
        try:
            await self._subscribe(inbox, client)
            count = 0
            async for message in client.inbound():
                self._take(inbox, relay, message)
                await relay.deliver()
                if (count := count + 1) % MESSAGES_PER_TURN == 0:
                    await asyncio.sleep(0)
        finally:
            self.subscribed.clear()
            # If the broker died, what has reached us may be the only copy.
            deadline = time.monotonic() + LAST_DRAIN_S
            for message in client.backlog():
                if client.connected and time.monotonic() > deadline:
                    break
                self._take(inbox, relay, message)
                await relay.deliver()
            self._client = None

    async def _subscribe(self, inbox: Inbox, client: Client) -> None:
        try:
            await client.subscribe(self._topics.filters(self._options.subjects))
        except InputError as error:
            if not self._ever_subscribed:
                raise
            inbox.notify("", "subscription_refused", str(error), "error")
            raise MqttError(str(error)) from None
        self._ever_subscribed = True
        self.subscribed.set()

    def _take(self, inbox: Inbox, relay: Relay, message: Message) -> None:
        if message.retain:
            return  # the broker's copy of some old packet, not the stream
        for route in self._topics.routes(message.topic):
            if route.subject is None or self._is_ours(route.subject):
                try:
                    self._route(relay, route, message)
                except (MalformedError, InputError) as error:
                    blamed = "" if isinstance(error, InputError) else route.subject or ""
                    topic = printable(message.topic, 120)
                    inbox.reject(blamed, f"a packet on {topic} was skipped: {error}")

    def _route(self, relay: Relay, route: Route, message: Message) -> None:
        if route.subject is not None:
            self._check_room(relay, route.subject)
        if route.channel is None:
            raise MalformedError(f"its topic must end in one of {', '.join(CHANNELS)}")
        arrived = time.time() - (time.monotonic() - message.timestamp)
        packet, subject = decode(message.payload, route.layout, arrived)
        if route.subject is not None:
            subject = route.subject
        elif subject is None:
            raise MalformedError("a binary payload needs its subject in the topic")
        elif self._is_ours(subject):
            self._check_room(relay, subject)
        else:
            return
        if route.layout.epoch == "boot":
            clock = self._boot_clocks[subject].setdefault(route.channel, BootClock())
            packet.t = clock.to_unix(packet.t, arrived)
        packet.arrival, packet.resent = message.timestamp, message.dup
        relay.push(subject, route.channel, packet)

    def _is_ours(self, subject: str) -> bool:
        if self._named and subject not in self._named:
            return False
        return self._accept is None or self._accept(subject)

    def _check_room(self, relay: Relay, subject: str) -> None:
        if subject not in relay:
            check_subject(subject)
            if len(relay) >= self._max_subjects:
                raise InputError(f"{self._max_subjects} subjects is the limit, max_subjects")
