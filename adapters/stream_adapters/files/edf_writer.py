"""Writes chunks as a plain EDF file, a second at a time, however long the recording is."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stream_adapters.files.edf_header import EdfHeader, EdfSignal, header_number
from stream_engine.events import Channel, Chunk


class Track(NamedTuple):
    """How one channel is stored. Samples beyond `low` and `high` are clipped."""

    label: str
    fs: int
    low: float
    high: float


def write_edf(
    path: Path,
    chunks: Iterable[Chunk],
    tracks: Mapping[Channel, Track],
    began: datetime | None = None,
) -> None:
    """Write each channel's consecutive chunks, up to the last second that all channels fill.

    Plain EDF has no missing value, so NaN is stored as the middle of the range.
    """
    signals = {
        channel: EdfSignal(label, fs, (header_number(low, up=False), header_number(high, up=True)))
        for channel, (label, fs, low, high) in tracks.items()
    }
    header = EdfHeader(tuple(signals.values()), 1.0, began, recording="")
    waiting = {channel: np.empty(0, "<i2") for channel in signals}
    written = 0
    with path.open("wb") as file:
        file.seek(header.size)
        for chunk in (chunk for chunk in chunks if chunk.channel in signals):
            signal = signals[chunk.channel]
            digital = np.nan_to_num(np.rint((chunk.samples - signal.zero) / signal.step))
            stored = digital.clip(*signal.digital).astype("<i2")
            waiting[chunk.channel] = np.concatenate([waiting[chunk.channel], stored])
            count = min(len(waiting[channel]) // s.per_record for channel, s in signals.items())
            columns = []
            for channel, signal in signals.items():
                ready, waiting[channel] = np.split(waiting[channel], [count * signal.per_record])
                columns.append(ready.reshape(count, signal.per_record))
            file.write(np.hstack(columns).tobytes())
            written += count
        file.seek(0)
        file.write(replace(header, records=written).encode())
