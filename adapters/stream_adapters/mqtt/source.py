"""Signals from an MQTT broker, for any number of subjects over one connection.

A message is acknowledged only after it has been logged, where there is an output folder, and its
samples handed on, which waits for room. So a slow service leaves the backlog with the broker, and
a restarted one reads its log and is then sent, by its kept session, what it missed.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from stream_adapters.host.tasks import first_of
from stream_adapters.host.text import check_subject, printable
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.client import Client, Message, MqttError
from stream_adapters.mqtt.connection import stay_connected
from stream_adapters.mqtt.inlog import Entry, Inlog
from stream_adapters.mqtt.payloads import MalformedError, decode, decode_mark
from stream_adapters.mqtt.settings import MqttInput
from stream_adapters.mqtt.topics import MARK, NEW_PERSON, Route, Topics
from stream_engine.clock.timebase import BootClock
from stream_engine.errors import InputError
from stream_engine.events import INPUTS
from stream_engine.ports import Inbox
from stream_engine.service.relay import TICK_S, Relay

MESSAGES_PER_TURN = 25  # of the event loop, so that a backlog starves no other task
LAST_DRAIN_S = 5.0  # what is left after this stays unacknowledged with the broker
TIDY_S = 2.0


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
        inlog: Inlog | None = None,
    ) -> None:
        self._broker, self._options = broker, options or MqttInput()
        self._identifier, self._accept, self._inlog = identifier, accept, inlog
        self._named = frozenset(self._options.subjects)
        self._topics = Topics(broker.prefix, self._options.payloads)
        self._boot_clocks: defaultdict[str, dict[str, BootClock]] = defaultdict(dict)
        self._client: Client | None = None
        self._ever_subscribed = self._log_fails = False
        self.subscribed = asyncio.Event()

    async def run(self, inbox: Inbox) -> None:
        relay = Relay(inbox, self._options.clock)
        try:
            for count, entry in enumerate(self._inlog.left_over() if self._inlog else ()):
                self._take(inbox, relay, entry, time.monotonic())
                await relay.deliver()
                if count % MESSAGES_PER_TURN == 0:
                    await asyncio.sleep(0)
            await first_of(
                stay_connected(
                    self._broker,
                    partial(self._listen, inbox, relay),
                    partial(inbox.notify, ""),
                    identifier=self._identifier,
                    persistent=self._identifier is not None,
                    mqtt5=True,
                    expected=self._topics.filters(self._options.subjects),
                ),
                self._keep_ticking(inbox, relay),
            )
        finally:
            await relay.finish()

    async def _keep_ticking(self, inbox: Inbox, relay: Relay) -> None:
        tidied_at = time.monotonic()
        while True:
            await asyncio.sleep(TICK_S)
            if self._client is None or not self._client.waiting:
                relay.tick(time.monotonic())
            await relay.deliver()
            if (now := time.monotonic()) - tidied_at >= TIDY_S:
                tidied_at = now
                relay.keep_only(inbox.__contains__)
                for subject in [name for name in self._boot_clocks if name not in inbox]:
                    del self._boot_clocks[subject]
                if self._inlog:
                    self._inlog.trim(now, relay.held_since, inbox.secured())

    async def _listen(self, inbox: Inbox, relay: Relay, client: Client) -> None:
        self._client, handled = client, 0
        try:
            await self._subscribe(inbox, client)
            async for message in client.inbound(by_hand=True):
                self._receive(inbox, relay, message)
                handled = message.number
                await relay.deliver()
                ends_turn = handled % MESSAGES_PER_TURN == 0
                if client.waiting <= 1 or ends_turn:
                    self._acknowledge(inbox, client, handled)
                if ends_turn:
                    await asyncio.sleep(0)
        finally:
            self.subscribed.clear()
            # If the broker died, what has reached us may be the only copy.
            deadline = time.monotonic() + LAST_DRAIN_S
            for message in client.backlog(by_hand=True):
                if client.connected and time.monotonic() > deadline:
                    break
                if message.number > handled:
                    self._receive(inbox, relay, message)
                    handled = message.number
                await relay.deliver()
                self._acknowledge(inbox, client, handled)
            self._client = None

    def _acknowledge(self, inbox: Inbox, client: Client, number: int) -> None:
        was_failing = self._log_fails
        try:
            if self._inlog:
                self._inlog.write(time.monotonic())
            self._log_fails = False
        except OSError as error:
            self._log_fails = True
            if not was_failing:
                cause = error.strerror or error
                message = f"a kill would now lose signals, but monitoring goes on: {cause}"
                inbox.notify("", "spool_failed", message, "error")
        client.acknowledge(number)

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

    def _receive(self, inbox: Inbox, relay: Relay, message: Message) -> None:
        if message.retain:
            return  # the broker's copy of some old packet, not the stream
        entry = Entry(message.topic, message.payload, relay.unix_time(message.timestamp))
        if self._take(inbox, relay, entry, message.timestamp) and self._inlog:
            self._inlog.add(entry)

    def _take(self, inbox: Inbox, relay: Relay, entry: Entry, arrival: float) -> bool:
        """Whether any of the message was of use."""
        is_used = False
        for route in self._topics.routes(entry.topic):
            if route.subject is None or self._is_ours(route.subject):
                try:
                    is_used |= self._route(inbox, relay, route, entry, arrival)
                except (MalformedError, InputError) as error:
                    blamed = "" if isinstance(error, InputError) else route.subject or ""
                    topic = printable(entry.topic, 120)
                    inbox.reject(blamed, f"a packet on {topic} was skipped: {error}")
        return is_used

    def _route(
        self, inbox: Inbox, relay: Relay, route: Route, entry: Entry, arrival: float
    ) -> bool:
        if (subject := route.subject) is not None and subject not in inbox:
            check_subject(subject)
        if route.channel is None:
            if subject and entry.topic.endswith(f"/{MARK}"):
                inbox.mark(subject, *decode_mark(entry.payload), entry.arrived)
                return True
            if subject is None or not entry.topic.endswith(f"/{NEW_PERSON}"):
                ends = ", ".join((*INPUTS, MARK))
                raise MalformedError(f"its topic must end in {ends} or {NEW_PERSON}")
            relay.new_person(subject, entry.arrived)
            self._boot_clocks.pop(subject, None)
            return True
        packet, named = decode(entry.payload, route.layout, entry.arrived)
        if subject is None:
            if named is None:
                raise MalformedError("a binary payload needs its subject in the topic")
            if not self._is_ours(named):
                return False
            check_subject(subject := named)
        if not inbox.admits(subject):
            return False
        if route.layout.epoch == "boot":
            clock = self._boot_clocks[subject].setdefault(route.channel, BootClock())
            packet.t = clock.to_unix(packet.t, entry.arrived)
        if route.channel == "rr":
            error_s = route.layout.stamp_error_s
            relay.push_intervals(subject, packet.t, packet.samples, arrival, error_s, entry.arrived)
        else:
            packet.arrival, packet.arrived = arrival, entry.arrived
            relay.push(subject, route.channel, packet)
        return True

    def _is_ours(self, subject: str) -> bool:
        if self._named and subject not in self._named:
            return False
        return self._accept is None or self._accept(subject)
