"""What every signal stage promises.

A stage is made for one rate `fs` and one first-sample time `t0`, and is then pushed consecutive
samples, NaN where missing. Its outputs, joined, are the same to the last bit however the samples
were cut, and its state is bounded. All filter delays are taken out of the times that it reports.

`settled` is its promise to the analyses: everything up to that time has been reported and will
not be revised. It never goes back, and trails the newest sample by `MAX_LAG_S` at most.

An unusable stretch opens with a 'gap_start' notice and closes with a 'gap_end' one.
"""

from dataclasses import dataclass
from typing import Protocol, TypeVar

from stream_engine.arrays import Codes, Floats
from stream_engine.events import BEAT_LABELS, PHASES, Channel, Notice

MAX_LAG_S = 6.0
GRID_HZ = 4.0  # the rate of the evenly sampled series, whose sample k stands at k / GRID_HZ
APNOEA_S = 10.0

TRAIN_HZ = 8.0  # the rate of the "rr" channel: no heart beats twice in one period
TICKS_A_PERIOD = 25_000  # 5 microseconds each, which fits half the range of 16 bits
LONGEST_INTERVAL_S = 4.0  # a longer one is a gap, as it is in an ECG

RATE_LIMITS_HZ: dict[Channel, tuple[float, float]] = {
    "ecg": (90.0, 10_000.0),  # below this, beat times are coarser than a patient's RSA
    "resp": (3.5, 10_000.0),
    "pressure": (40.0, 10_000.0),
    "rr": (TRAIN_HZ, TRAIN_HZ),
}

NORMAL, ECTOPIC, MISSED, EXTRA, IRREGULAR, NOISY = range(len(BEAT_LABELS))
INS, EXP, APNOEA, UNKNOWN = range(len(PHASES))

GAP_REASONS = {
    "missing": "samples are missing",
    "flat": "the signal is flat",
    "clipped": "the signal is clipped",
    "lead_off": "the sensor seems detached",
    "motion": "movement or noise hides the signal",
}
CHANNEL_NAMES: dict[Channel, str] = {
    "ecg": "ECG",
    "resp": "Respiration",
    "pressure": "Pressure",
    "rr": "RR series",
}


def stands_for(channel: Channel) -> Channel:
    """The one of the three `CHANNELS` under which an input's state and notices go."""
    return "ecg" if channel == "rr" else channel


def gap_notice(channel: Channel, t: float, reason: str, *, starts: bool) -> Notice:
    """The notice for one edge of a gap; `reason` is a key of `GAP_REASONS`."""
    name, channel = CHANNEL_NAMES[channel], stands_for(channel)
    if starts:
        return Notice(t, "gap_start", f"{name}: {GAP_REASONS[reason]}", "warning", channel, reason)
    return Notice(t, "gap_end", f"{name} is usable again", "info", channel, reason)


@dataclass(frozen=True, slots=True)
class Beats:
    """What an ECG stage found in one push."""

    marks: Floats
    """Times of beats just seen. The same times come in `t` once they are labelled."""
    t: Floats
    rr_ms: Floats
    """The interval since the beat before; NaN for the first beat and across a gap."""
    label: Codes
    notices: list[Notice]


@dataclass(frozen=True, slots=True)
class Breathing:
    """What a respiration stage found in one push.

    Phase changes come in time order. `settled` covers them, except that an APNOEA change is dated
    to the start of the pause, and so is due only once `settled` is `APNOEA_S` past it. A second
    EXP change closes the last breath of a recording.
    """

    first: int
    """Grid index of `flow[0]`. Successive pushes continue one another."""
    flow: Floats
    """Anti-aliased flow on the grid, inspiration positive, NaN in gaps."""
    change_t: Floats
    change_phase: Codes
    notices: list[Notice]


@dataclass(frozen=True, slots=True)
class Derived:
    """What an ECG stage that also derives the breathing found in one push."""

    beats: Beats
    first: int
    flow: Floats
    """As in `Breathing`, but of unknown sign."""
    rate_t: Floats
    rate: Floats
    """Breaths a minute over the beats before each time; NaN if their shapes showed no breathing."""

    @property
    def notices(self) -> list[Notice]:
        return self.beats.notices


@dataclass(frozen=True, slots=True)
class Systoles:
    """What a pressure stage found in one push."""

    t: Floats
    mmhg: Floats
    notices: list[Notice]


Found_co = TypeVar("Found_co", covariant=True)


class Stage(Protocol[Found_co]):
    @property
    def settled(self) -> float: ...

    def push(self, samples: Floats) -> Found_co:
        """Take the next samples: a contiguous float64 array, perhaps empty, left unchanged."""

    def finish(self) -> Found_co:
        """Report what was held back, because no more samples will come."""
