"""Simulated subjects as a live source."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import chain, count, takewhile

from stream_adapters.simulator.scenario import Scenario
from stream_adapters.simulator.subject import cut_at
from stream_engine.ports import Inbox

FAST_SPEED = 600.0  # an hour in six seconds
FAST_PACKET_S = 30.0


@dataclass(frozen=True)
class SimulatorSource:
    """Plays each subject's scenario, stamped from its `start`. A busy service is waited for."""

    scenarios: Mapping[str, Scenario]
    speed: float = 1.0
    """Simulated seconds in each real one; infinity is as fast as the service can take them."""
    packet_s: float = 0.25
    """Simulated seconds in each packet."""
    fast_forward_s: float = 0.0
    """So much of the beginning is played at `FAST_SPEED` instead."""
    enough: Callable[[float], bool] | None = None
    """Asked with each packet's time whether to end that subject early."""

    async def run(self, inbox: Inbox) -> None:
        async with asyncio.TaskGroup() as players:
            for subject, scenario in self.scenarios.items():
                players.create_task(self._play(inbox, subject, scenario))

    async def _play(self, inbox: Inbox, subject: str, scenario: Scenario) -> None:
        clock, fast_s = asyncio.get_running_loop().time, self.fast_forward_s
        fast_ends = takewhile(lambda end: end <= fast_s, count(FAST_PACKET_S, FAST_PACKET_S))
        ends = chain(fast_ends, (fast_s + step * self.packet_s for step in count(1)))
        began = zero = clock()
        for chunk in cut_at(scenario, ends):
            if self.enough and self.enough(chunk.t):
                return
            if chunk.t_end <= fast_s:
                await asyncio.sleep(began + chunk.t_end / FAST_SPEED - clock())
                zero = clock() - fast_s / self.speed  # time lost here is not made up later
            else:
                await asyncio.sleep(zero + chunk.t_end / self.speed - clock())
            await inbox.put(subject, replace(chunk, t=scenario.start + chunk.t), wait=True)
