"""The header of OpenSignals text files, from BITalino and PLUX devices.

Its second line is JSON with an entry for each device. Their columns stand side by side, each set
led by `nSeq`, a sample counter that wraps around and whose skips are lost samples.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from stream_adapters.files.delimited.layout import Layout
from stream_adapters.files.reader import library_errors
from stream_engine.arrays import Floats

BITALINO_COUNTER = 16
PLUX_COUNTER = 65_536


@dataclass(frozen=True)
class OpenSignals:
    labels: Sequence[str]
    fs: float
    began: datetime | None
    counter_size: int

    def apply(self, layout: Layout) -> Layout:
        labels = [*self.labels, *layout.labels[len(self.labels) :]][: len(layout.labels)]
        return replace(layout, labels=labels, stated_hz=self.fs)

    def unwrapped(self, counters: Iterable[Floats]) -> Iterator[Floats]:
        """The counter as the number of each sample."""
        last = -np.inf
        wraps = 0
        for block in counters:
            known = np.flatnonzero(~np.isnan(block))
            if len(known):
                passed = wraps + np.cumsum(np.diff(block[known], prepend=last) <= 0)
                last, wraps = block[known[-1]], passed[-1]
                block[known] += passed * self.counter_size
            yield block


def read_opensignals(lines: Sequence[str]) -> OpenSignals | None:
    """The header, if the lines begin with one."""
    if not any("OpenSignals Text File" in line for line in lines[:3]):
        return None
    with library_errors("OpenSignals text"):
        text = next((line for line in lines[:6] if "{" in line), "")
        header = json.JSONDecoder().raw_decode(text[text.find("{") :])[0]
        devices = sorted(header.values(), key=lambda device: device.get("position", 0))
        labels = []
        for device in devices:
            columns, sensors = device["column"], device["sensor"]
            plain = len(columns) - len(sensors)
            named = zip(sensors, columns[plain:], strict=True)
            # The digital input DI must not pass for ECG lead I.
            labels += [name if name == "nSeq" else f"digital {name}" for name in columns[:plain]]
            labels += [name if sensor == "RAW" else f"{sensor} {name}" for sensor, name in named]
        first = devices[0]
        began = None
        if first.get("date") and first.get("time"):
            year, month, day, hour, minute, second = re.split(
                "[-:]", f"{first['date']}-{first['time']}"
            )
            began = datetime.strptime(  # noqa: DTZ007
                f"{year} {month} {day} {hour} {minute} {float(second):.3f}", "%Y %m %d %H %M %S.%f"
            )
        size = BITALINO_COUNTER if "bitalino" in first.get("device", "") else PLUX_COUNTER
        return OpenSignals(labels, float(first["sampling rate"]), began, size)
