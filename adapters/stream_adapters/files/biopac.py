"""Reads BIOPAC AcqKnowledge files through `bioread`, which holds the chosen channels in memory."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from stream_adapters.files.reader import (
    WHOLE,
    Reader,
    Signal,
    Span,
    import_extra,
    interleave,
    library_errors,
    logged_warnings,
)
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk


class BiopacReader(Reader):
    def __init__(self, path: Path) -> None:
        self._bioread = import_extra("bioread", "biopac", "reading BIOPAC")
        self._path = path
        self.warnings = []
        with library_errors("BIOPAC"), logged_warnings("bioread", self.warnings):
            header = self._bioread.read_headers(str(path))
        if header is None or header.event_markers is None:
            raise InputError("it is not a whole AcqKnowledge file: copy or save it again")
        self.signals = [
            Signal(channel.name, channel.samples_per_second, channel.units)
            for channel in header.channels
        ]
        self.duration_s = max(c.point_count / c.samples_per_second for c in header.channels)
        # Each acquisition opens with an 'append' marker. Other markers may be added days later.
        appends = [marker for marker in header.event_markers if marker.type_code == "apnd"]
        began = appends[0].date_created_utc if appends else None
        self.start = began.timestamp() if began else None
        if len(appends) > 1:
            self.warnings.append(f"its {len(appends)} appended segments are joined without gaps")

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        with library_errors("BIOPAC"), logged_warnings("bioread", self.warnings):
            channels = self._bioread.read(str(self._path), list(chosen.values())).channels

        def chunks(role: Channel, index: int) -> Iterator[Chunk]:
            channel, fs = channels[index], self.signals[index].fs
            size = max(1, round(seconds * fs))
            for first in span.indices(0.0, fs, channel.point_count)[::size]:
                samples = channel.raw_data[first : first + size].astype(np.float64)
                if channel.raw_data.dtype.kind == "i":
                    samples = samples * channel.raw_scale_factor + channel.raw_offset
                yield Chunk(role, first / fs, fs, samples)

        return interleave(chunks(role, index) for role, index in chosen.items())
