"""From a message on an input topic to the service, whatever carried it."""

from collections import defaultdict
from collections.abc import Callable

from stream_adapters.host.text import check_subject, printable
from stream_adapters.mqtt.inlog import Entry
from stream_adapters.mqtt.payloads import MalformedError, decode, decode_mark
from stream_adapters.mqtt.settings import MqttInput
from stream_adapters.mqtt.topics import MARK, NEW_PERSON, Route, Topics
from stream_engine.clock.timebase import BootClock
from stream_engine.errors import InputError
from stream_engine.events import INPUTS
from stream_engine.ports import Inbox
from stream_engine.service.relay import Relay

MESSAGES_PER_TURN = 100  # of the event loop, so that a backlog starves no other task
TIDY_S = 2.0


class Unpacker:
    """`accept` says whether a subject is ours. It is asked before decoding if a topic names one."""

    def __init__(
        self,
        inbox: Inbox,
        prefix: str,
        options: MqttInput,
        accept: Callable[[str], bool] | None = None,
    ) -> None:
        self.relay = Relay(inbox, options.clock)
        self._inbox, self._accept = inbox, accept
        self._named = frozenset(options.subjects)
        self._topics = Topics(prefix, options.payloads)
        self._boot_clocks: defaultdict[str, dict[str, BootClock]] = defaultdict(dict)

    def take(self, entry: Entry, arrival: float) -> bool:
        """Whether any of the message was of use."""
        is_used = False
        for route in self._topics.routes(entry.topic):
            if route.subject is None or self._is_ours(route.subject):
                try:
                    is_used |= self._route(route, entry, arrival)
                except (MalformedError, InputError) as error:
                    blamed = "" if isinstance(error, InputError) else route.subject or ""
                    topic = printable(entry.topic, 120)
                    self._inbox.reject(blamed, f"a packet on {topic} was skipped: {error}")
        return is_used

    def tidy(self) -> None:
        """Forget the clocks of subjects that have left."""
        self.relay.keep_only(self._inbox.__contains__)
        for subject in [name for name in self._boot_clocks if name not in self._inbox]:
            del self._boot_clocks[subject]

    def _route(self, route: Route, entry: Entry, arrival: float) -> bool:
        inbox, relay = self._inbox, self.relay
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
