"""Simulated subjects as a live source."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, replace

from stream_adapters.sources.simulator.scenario import Scenario
from stream_adapters.sources.simulator.subject import simulate
from stream_engine.ports import Inbox


@dataclass(frozen=True)
class SimulatorSource:
    """Plays each subject's scenario, stamped from its `start`. A busy service is waited for."""

    scenarios: Mapping[str, Scenario]
    speed: float = 1.0
    """Simulated seconds in each real one; infinity is as fast as the service can take them."""
    packet_s: float = 0.25
    """Simulated seconds in each packet."""

    async def run(self, inbox: Inbox) -> None:
        async with asyncio.TaskGroup() as players:
            for subject, scenario in self.scenarios.items():
                players.create_task(self._play(inbox, subject, scenario))

    async def _play(self, inbox: Inbox, subject: str, scenario: Scenario) -> None:
        clock = asyncio.get_running_loop().time
        began = clock()
        for chunk in simulate(scenario, self.packet_s):
            await asyncio.sleep(began + chunk.t_end / self.speed - clock())
            await inbox.put(subject, replace(chunk, t=scenario.start + chunk.t), wait=True)
