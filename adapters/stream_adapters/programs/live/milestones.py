"""How far along its input a service would outlive a kill.

What has been read may be held by the relay, and after that waits for the service to secure it. So
a place is safe once the relay holds nothing from before it was reached, and the service has secured
all that it had been given by then.
"""

import time
from collections import deque
from typing import Generic, TypeVar

from stream_engine.ports import Inbox
from stream_engine.service.relay import Relay

Place = TypeVar("Place")


class Milestones(Generic[Place]):
    def __init__(self, relay: Relay, inbox: Inbox) -> None:
        self._relay, self._inbox = relay, inbox
        self._held: deque[tuple[float, Place]] = deque()
        """Each with when it was reached."""
        self._passed: deque[tuple[float, Place]] = deque()
        """Each with when it was seen to have passed the relay."""

    def reach(self, place: Place) -> list[Place]:
        """Note how far reading has got. Gives the earlier places that have become safe."""
        now, held, passed, safe = time.monotonic(), self._held, self._passed, []
        held.append((now, place))
        held_since, secured = self._relay.held_since, self._inbox.secured()
        while held and held[0][0] < held_since:
            passed.append((now, held.popleft()[1]))
        while passed and passed[0][0] < secured:
            safe.append(passed.popleft()[1])
        return safe
