"""Dividing subjects among processes, so that each has exactly one owner.

A subject's owner follows from its name alone, the same on every host and in every release. That
is only sound while all processes agree on the number of shares and no two take the same one, so
each publishes a `Claim`, and of two that clash the newcomer stops. Processes without a shard
may be meant to stand in for each other, so they publish a `Roster`, and a clash is only a warning.
"""

import hashlib
import json
import os
import re
import time
from dataclasses import asdict, dataclass, field
from typing import Self

from stream_adapters.host.text import printable
from stream_engine.errors import InputError

MAX_SHARDS = 1000
EVERYONE = "+"
ESTABLISHED_S = 10.0  # a process this old outranks a new one, whatever their hosts' clocks say


@dataclass(frozen=True)
class Shard:
    """Share `index` of `count`, counted from 1."""

    index: int = 1
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"\s*([0-9]{1,4})\s*/\s*([0-9]{1,4})\s*", text)
        if not match or not 1 <= int(match[1]) <= int(match[2]) <= MAX_SHARDS:
            raise InputError(
                f"shard must be K/N with K from 1 to N and N up to {MAX_SHARDS}, such as 1/2, "
                f"not {text!r}"
            )
        return cls(int(match[1]), int(match[2]))

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    def owns(self, subject: str) -> bool:
        digest = hashlib.sha256(subject.encode(errors="replace")).digest()
        return int.from_bytes(digest[:8]) % self.count == self.index - 1

    def overlaps(self, other: "Shard") -> bool:
        return self.count != other.count or self.index == other.index


@dataclass(frozen=True)
class Claim:
    """This process's claim to its shard."""

    service: str
    shard: Shard
    since: float = field(default_factory=time.time)
    process: str = field(default_factory=lambda: os.urandom(6).hex())

    def payload(self) -> str:
        return json.dumps({"service": self.service, "shard": str(self.shard), "rank": self._rank()})

    def must_answer(self, payload: bytes | bytearray) -> bool:
        """Whether another claim clashes and ranks lower. One that ranks higher is an error."""
        try:
            other = json.loads(payload)
            shard, rank = Shard.parse(other["shard"]), tuple(other["rank"])
            if rank[-1] == self.process or not shard.overlaps(self.shard):
                return False
            if self._rank() < rank:
                return True
            name = str(other["service"])[:80]
        except (ValueError, LookupError, TypeError, RecursionError):
            return False
        raise InputError(
            f"service {name} already runs as shard {shard} on this broker, so with shard "
            f"{self.shard} some subjects would have two owners: give every process the same N "
            "and its own K in --shard K/N"
        )

    def _rank(self) -> tuple[bool, float, str]:
        return time.time() - self.since < ESTABLISHED_S, self.since, self.process


@dataclass(frozen=True)
class Roster:
    """The subjects that a process without a shard takes from the broker, and from elsewhere."""

    service: str
    from_broker: tuple[str, ...] = ()
    """`EVERYONE` stands for all."""
    others: tuple[str, ...] = ()
    process: str = field(default_factory=lambda: os.urandom(6).hex())

    def payload(self) -> str:
        return json.dumps(asdict(self))

    def clash(self, payload: bytes) -> str | None:
        """The warning that is due if this is the roster of another process with our subjects."""
        try:
            other = Roster(**{k: v for k, v in json.loads(payload).items() if k in asdict(self)})
            shared = {*self.from_broker, *self.others} & {*other.from_broker, *other.others}
            for one, two in ((self, other), (other, self)):
                shared.update(two.from_broker if EVERYONE in one.from_broker else ())
            names = "every subject" if EVERYONE in shared else ", ".join(sorted(shared))
        except (ValueError, TypeError, AttributeError, RecursionError):
            return None
        if other.process == self.process or not shared:
            return None
        return (
            f"another service, {printable(str(other.service), 80)}, also takes "
            f"{printable(names, 120)}, so results are published twice: stop one, or divide the "
            "subjects with --shard K/N"
        )
