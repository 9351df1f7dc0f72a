"""The header of OpenSignals text files, from BITalino and PLUX devices.

Its second line is JSON with an entry for each device. Their columns stand side by side, each set
led by `nSeq`, a sample counter that wraps around and whose skips are lost samples. Files before
2016 name only the sensors, and the oldest have one device and other keys.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from stream_adapters.files.delimited.device import Device
from stream_adapters.files.reader import library_errors
from stream_engine.arrays import Floats

SMALLEST_COUNTER = 16  # BITalino's; those of PLUX are larger powers of two
HEADER_LINES = 8


def unwrapped(counters: Iterable[Floats]) -> Iterator[Floats]:
    """The counter as the number of each sample."""
    last, added, size = -np.inf, 0.0, float(SMALLEST_COUNTER)
    for block in counters:
        known = np.flatnonzero(~np.isnan(block))
        if len(known):
            size = max(size, 2 ** np.ceil(np.log2(np.abs(block[known]).max() + 1)))
            passed = added + size * np.cumsum(np.diff(block[known], prepend=last) <= 0)
            last, added = block[known[-1]], passed[-1]
            block[known] += passed
        yield block


def _labels(device: Any) -> list[str]:
    sensors = device["sensor"]
    columns = device.get("column") or device["label"]
    plain = len(columns) - len(sensors)
    named = zip(sensors, columns[plain:], strict=True)
    # The digital input DI must not pass for ECG lead I.
    return [name if name == "nSeq" else f"digital {name}" for name in columns[:plain]] + [
        name if sensor.startswith(("RAW", "CUSTOM")) else f"{sensor} {name}"
        for sensor, name in named
    ]


def _began(text: str) -> datetime | None:
    if len(parts := re.findall(r"[\d.]+", text)) != 6:
        return None
    year, month, day, hour, minute = map(int, parts[:5])
    return datetime(year, month, day, hour, minute) + timedelta(seconds=float(parts[5]))  # noqa: DTZ001


def read_opensignals(lines: Sequence[str]) -> Device | None:
    """The header, if the lines begin with one."""
    if not any(re.search("(OpenSignals|JSON) Text File", line) for line in lines[:3]):
        return None
    remarks = [i for i, line in enumerate(lines[:HEADER_LINES]) if line.startswith(("#", '"#'))]
    with library_errors("OpenSignals text"):
        text = next((line for line in lines[:HEADER_LINES] if "{" in line), "")
        text = text.replace('""', '"') if text.startswith('"') else text
        header = json.JSONDecoder().raw_decode(text[text.find("{") :])[0]
        if "ColumnLabels" in header:
            labels, fs = header["ColumnLabels"], header["SamplingFrequency"]
            began, is_whole = header.get("StartDateTime", ""), True
        else:
            first, *_ = devices = sorted(header.values(), key=lambda d: d.get("position", 0))
            labels, fs = [x for device in devices for x in _labels(device)], first["sampling rate"]
            began, is_whole = f"{first.get('date')} {first.get('time')}", "column" in first
            if not is_whole and len(devices) > 1:
                raise ValueError("its header does not say which columns are which device's")
        return Device(
            header_lines=max(remarks, default=-1) + 1,
            labels=labels,
            fs=float(fs),
            began=_began(began),
            has_counter=True,
            most_unnamed=0 if is_whole else 5,
        )
