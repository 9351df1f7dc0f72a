"""Dividing subjects among processes, so that each has exactly one owner.

A subject's owner follows from its name alone, the same on every host and in every release. That
is only sound while all processes agree on the number of shares and no two take the same one, so
each publishes a `Claim`, and of two that clash the newcomer stops.
"""

import hashlib
import json
import os
import re
import time
from dataclasses import dataclass, field
from typing import Self

from stream_engine.errors import InputError

MAX_SHARDS = 1000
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
