"""Whether a channel's samples look like what it was taken for.

Only plain cases count. A few windows are spread over the recording, and most of them must agree,
so that a loose sensor at the start or a bout of movement says nothing.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from stream_adapters.files.reader import Signal
from stream_adapters.host.text import printable
from stream_engine.arrays import Floats
from stream_engine.events import Channel, Chunk

WINDOW_S = 20.0
WINDOWS = 12
PULSE_HZ = 0.75  # 45 a minute: above an adult's breathing and below nearly every pulse
PULSE_SHARE = 0.5  # of a channel's power; a breath with the heart's ripple on it has far less
FASTEST_PULSE_HZ = 3.0
SLOWEST_HZ, HUM_HZ = 0.1, 40.0  # drift and mains hum tell nothing
QRS_HZ = 8.0
QRS_SHARE = 0.02  # of the power from a pulse's rate up; even a paced QRS gives more
ECG_SHARE = 0.1  # of all the power; a loose belt's clicks come and go, and lose the vote
ARTERIAL_MMHG = (25.0, 250.0)
SPIKY = 6.0  # the kurtosis of an ECG's steps is above this, and that of noise is 3

_COMPLAINTS: dict[Channel, str] = {
    "resp": "was taken for the respiration, but it repeats as fast as a pulse or an ECG",
    "ecg": "was taken for the ECG, but it has no sharp QRS. If it is a pulse or a breath, the "
    "beats are not timed as R waves are",
    "pressure": "was taken for arterial pressure, but its values are not those of one in mmHg",
}


def _spectrum(samples: Floats, fs: float) -> tuple[Floats, Floats]:
    power = np.abs(np.fft.rfft((samples - samples.mean()) * np.hanning(len(samples)))) ** 2
    return np.arange(len(power), dtype=np.float64) * (fs / len(samples)), power


def is_arterial(samples: Floats) -> bool:
    return bool(ARTERIAL_MMHG[0] < np.median(samples) < ARTERIAL_MMHG[1])


def _is_cardiac(samples: Floats, hz: Floats, power: Floats, fs: float) -> bool:
    """Whether a signal is mostly fast, and is either spiky or repeats as a pulse does.

    A quick, pointed breath has fast harmonics too, but repeats much better at its own period.
    """
    power = np.where((hz > SLOWEST_HZ) & (hz < HUM_HZ), power, 0)
    if power[hz >= PULSE_HZ].sum() <= PULSE_SHARE * power.sum():
        return False
    if power[hz >= QRS_HZ].sum() > ECG_SHARE * power.sum() and _spikiness(samples) > SPIKY:
        return True
    alike = np.fft.irfft(power)
    short, long = round(fs / FASTEST_PULSE_HZ), round(fs / PULSE_HZ)
    as_pulse, as_breath = alike[short : long + 1].max(), alike[long : len(alike) // 2].max()
    return bool(as_pulse > max(0.3 * alike[0], 0.8 * as_breath))


def _is_unlike(role: Channel, samples: Floats, fs: float) -> bool:
    if role == "pressure":
        return not is_arterial(samples)
    hz, power = _spectrum(samples, fs)
    if role == "resp":
        return _is_cardiac(samples, hz, power, fs)
    sharp, fast = (power[(hz >= low) & (hz < HUM_HZ)].sum() for low in (QRS_HZ, PULSE_HZ))
    is_slow = fast < QRS_SHARE * power.sum() and _spikiness(samples) < SPIKY
    return bool(is_slow or sharp < QRS_SHARE * fast)


def _spikiness(samples: Floats) -> float:
    steps = np.diff(samples)
    power = float(np.mean(steps**2))
    return float(np.mean(steps**4)) / power**2 if power else 0.0


def hides_a_lead(electrode: Floats, other: Floats) -> bool:
    """Whether the beats stand out only in the difference, as with a shared distant reference."""
    alone = _spikiness(electrode)
    return 0 < alone < SPIKY and _spikiness(electrode - other) > 2 * SPIKY


class Likeness:
    """Watches the chunks go by."""

    def __init__(self, channels: Mapping[Channel, Signal], duration_s: float) -> None:
        self._channels = {role: s for role, s in channels.items() if role in _COMPLAINTS}
        self._every_s = max(WINDOW_S, duration_s / WINDOWS)
        self._due = dict.fromkeys(self._channels, -math.inf)
        self._held = {role: np.empty(0) for role in self._channels}
        self._votes: dict[Channel, list[bool]] = {role: [] for role in self._channels}

    def watch(self, chunk: Chunk) -> None:
        role, size = chunk.channel, round(WINDOW_S * chunk.fs)
        first = 0
        while role in self._channels and self._due[role] < chunk.t_end:
            first = max(first, math.ceil(max(self._due[role] - chunk.t, 0) * chunk.fs))
            taken = chunk.samples[first : first + max(size - len(self._held[role]), 0)]
            window = self._held[role] = np.concatenate([self._held[role], taken])
            if len(window) < size:
                return
            first += len(taken)
            self._held[role] = np.empty(0)
            self._due[role] = chunk.t + first / chunk.fs + self._every_s - WINDOW_S
            known = window[np.abs(window) < 1e30]
            if len(known) > 0.9 * size and np.ptp(known):
                self._votes[role].append(_is_unlike(role, known, chunk.fs))

    def complaints(self) -> Iterator[tuple[Channel, str]]:
        for role, votes in self._votes.items():
            if 3 * sum(votes) > 2 * len(votes):
                name = printable(self._channels[role].name, 60)
                yield role, f"'{name}' {_COMPLAINTS[role]}: check the channel, or give --{role}"
