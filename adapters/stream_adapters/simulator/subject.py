"""A scenario's samples, and the truth behind them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, takewhile

import numpy as np
from numpy.typing import NDArray

from stream_adapters.simulator.heart import (
    LONGEST_RR_S,
    VENTRICULAR,
    Heart,
    TrueBeat,
)
from stream_adapters.simulator.lungs import Lungs, breaths
from stream_adapters.simulator.scenario import Scenario
from stream_adapters.simulator.sensors import Sensor, systole_times
from stream_engine.arrays import Flags, Floats
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk
from stream_engine.signals.stage import APNOEA_S

BLOCK_S = 120.0
MARGIN_S = LONGEST_RR_S  # a beat's waves reach into the blocks on either side
LABEL_OF_ORIGIN = np.array(["normal", "ectopic", "ectopic", "irregular"])


def _blocks(scenario: Scenario) -> Iterator[tuple[float, Lungs, list[TrueBeat]]]:
    """Each block's start, with the breaths and beats in and around it."""
    lungs = Lungs(scenario)
    heart = Heart(scenario, lungs)
    beats: list[TrueBeat] = []
    for start in count(0.0, BLOCK_S):
        end = start + BLOCK_S + MARGIN_S
        lungs.cover(start, end + 2 * LONGEST_RR_S)
        beats = [beat for beat in beats if beat.t > start - MARGIN_S] + heart.beats_until(end)
        yield start, lungs, beats


def simulate(scenario: Scenario, chunk_s: float = 10.0) -> Iterator[Chunk]:
    """The recording, each channel in turn giving its next `chunk_s` seconds. `t` starts at 0."""
    if not chunk_s > 0:
        raise InputError(f"chunk_s must be above 0, not {chunk_s}")
    return cut_at(scenario, (step * chunk_s for step in count(1)))


def cut_at(scenario: Scenario, ends: Iterable[float]) -> Iterator[Chunk]:
    """The recording in chunks that end at these rising times."""
    rates, blocks = scenario.rates, _blocks(scenario)
    sensors = {channel: Sensor(scenario, channel) for channel in rates}
    held = {channel: np.empty(0) for channel in rates}
    sent = dict.fromkeys(rates, 0)
    made_until = 0.0
    for wanted in ends:
        end = min(wanted, scenario.duration_s)
        made = {channel: [samples] for channel, samples in held.items()}
        while made_until < end:
            start, lungs, beats = next(blocks)
            made_until = start + BLOCK_S
            for channel, sensor in sensors.items():
                made[channel].append(sensor.record(start, made_until, lungs, beats))
        for channel, fs in rates.items():
            ready = np.concatenate(made[channel]) if len(made[channel]) > 1 else held[channel]
            size = math.ceil(round(end * fs, 6)) - sent[channel]
            samples, held[channel] = ready[:size].copy(), ready[size:]
            if len(samples):
                yield Chunk(channel, sent[channel] / fs, fs, samples)
                sent[channel] += len(samples)
        if end >= scenario.duration_s:
            return


def signal(scenario: Scenario, channel: Channel) -> Floats:
    """One channel's whole recording as an array."""
    chunks = simulate(scenario, BLOCK_S)
    return np.concatenate([chunk.samples for chunk in chunks if chunk.channel == channel])


@dataclass(frozen=True, eq=False)
class Truth:
    """What really happened, dropouts or not. Beat arrays share one length, as do breath arrays."""

    beat_t: Floats
    beat_label: NDArray[np.str_]
    """'normal', 'ectopic' or 'irregular'."""
    beat_is_ventricular: Flags
    systole_t: Floats
    systole_mmhg: Floats
    t_ins: Floats
    """The first breath may begin before 0, and the last may end after the recording."""
    t_exp: Floats
    t_end: Floats
    """The next onset of inflow, or the end of outflow where an apnoea follows."""
    apnoeas: list[tuple[float, float]]

    def inspiring(self, t: Floats) -> Flags:
        """Whether each time lies in an inspiration."""
        breath = np.searchsorted(self.t_ins, t, side="right") - 1
        return t < self.t_exp[breath]


def truth(scenario: Scenario) -> Truth:
    """The beats and breaths of a scenario of finite length."""
    duration_s = scenario.duration_s
    blocks = takewhile(lambda block: block[0] <= duration_s, _blocks(scenario))
    parts = []
    for start, _, beats in blocks:
        table, end = np.array(beats), min(start + BLOCK_S, duration_s)
        parts.append(table[(start <= table[:, 0]) & (table[:, 0] < end)])
    beat_t, origin, rr_s, sap_mmhg = np.concatenate(parts).T.copy()
    begun = takewhile(lambda breath: breath.t_ins <= duration_s, breaths(scenario))
    t_ins, t_exp, t_pause, t_next, *_ = np.array([b for b in begun if b.t_next > 0]).T.copy()
    stops = t_next - t_pause >= APNOEA_S
    t_end: Floats = t_next.copy()
    t_end[stops] = t_pause[stops]
    return Truth(
        beat_t=beat_t,
        beat_label=LABEL_OF_ORIGIN[origin.astype(np.int64)],
        beat_is_ventricular=origin == VENTRICULAR,
        systole_t=systole_times(beat_t, rr_s),
        systole_mmhg=sap_mmhg,
        t_ins=t_ins,
        t_exp=t_exp,
        t_end=t_end,
        apnoeas=list(zip(t_pause[stops].tolist(), t_next[stops].tolist(), strict=True)),
    )
