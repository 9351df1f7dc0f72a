"""Signals that were handed over as arrays, in a file, so that they are analysed as any file is.

The file is one line of JSON that describes the signals and the marks, and then each signal's
samples in turn, as little-endian doubles. Nothing is rounded, and NaN stays a missing sample.
"""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stream_adapters.files.arrays import ArrayReader, Frames, Stretch
from stream_adapters.files.reader import Mark, Signal, library_errors
from stream_engine.arrays import Floats

BUNDLE_SUFFIX = ".bundle"
_SAMPLE = np.dtype("<f8")
_LONGEST_LINE = 1 << 26


def write_bundle(
    path: Path,
    tracks: Sequence[tuple[Signal, Floats]],
    start: float | None = None,
    marks: Sequence[Mark] = (),
) -> Path:
    signals = [
        {"label": s.label, "fs": s.fs, "unit": s.unit, "count": len(samples)}
        for s, samples in tracks
    ]
    described = json.dumps({"signals": signals, "start": start, "marks": marks})
    with path.open("wb") as file:
        file.write(f"{described}\n".encode())
        for _, samples in tracks:
            file.write(np.ascontiguousarray(samples, _SAMPLE).data)
    return path


class BundleReader(ArrayReader):
    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            line = file.readline(_LONGEST_LINE)
        offset, tracks = len(line), []
        with library_errors("a bundle of arrays"):
            described = json.loads(line)
            for entry in described["signals"]:
                fs, count = float(entry["fs"]), int(entry["count"])
                frames = Frames(path, offset, _SAMPLE, 1)
                if not (fs > 0 and 0 <= count <= frames.count):
                    raise ValueError("it does not hold the samples that it describes")
                signal = Signal(str(entry["label"]), fs, str(entry["unit"]))
                tracks.append((signal, [Stretch(0.0, fs, count, frames.column(0))]))
                offset += count * _SAMPLE.itemsize
            self.start = None if described["start"] is None else float(described["start"])
            self._marks = [Mark(float(t), float(s), str(x)) for t, s, x in described["marks"]]
        super().__init__(tracks)

    def marks(self) -> list[Mark]:
        return self._marks
