"""Reads WAV files through SciPy. They name no channel, so the file's name is the label."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_adapters.files.arrays import ArrayReader, Frames, Stretch
from stream_adapters.files.reader import Signal, library_errors
from stream_engine.errors import InputError
from stream_engine.signals.stage import RATE_LIMITS_HZ

SOUND_TO_HZ = 2000  # a sound card's rate is averaged down to about this


def _averaged(stretch: Stretch, factor: int) -> Stretch:
    def load(part: slice) -> NDArray[Any]:
        samples = stretch.load(slice(part.start * factor, part.stop * factor))
        return np.asarray(samples.reshape(-1, factor).mean(axis=1))

    t = (factor - 1) / 2 / stretch.fs
    return replace(stretch, t=t, fs=stretch.fs / factor, count=stretch.count // factor, load=load)


class WavReader(ArrayReader):
    def __init__(self, path: Path) -> None:
        from scipy.io import wavfile

        with library_errors("WAV"), warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                fs, data = wavfile.read(path, mmap=True)
            except ValueError:  # 24-bit samples and a truncated file cannot be mapped
                fs, data = wavfile.read(path)
        if fs <= 0 or not data.size:
            raise InputError("it holds no samples: check that the export finished")
        columns = data.reshape(len(data), -1).T
        stretches = [Stretch.of(column, fs) for column in columns]
        if isinstance(data, np.memmap):  # a mapping would keep every page that was read
            frames = Frames(path, data.offset, data.dtype, len(columns))
            stretches = [replace(s, load=frames.column(i)) for i, s in enumerate(stretches)]
        if fs > RATE_LIMITS_HZ["ecg"][1]:
            stretches = [_averaged(s, math.floor(fs / SOUND_TO_HZ)) for s in stretches]
        # One name for several channels cannot say which of them it means.
        labels = [path.stem] if len(columns) == 1 else [f"column {i}" for i in range(len(columns))]
        super().__init__(
            [(Signal(label, s.fs), [s]) for label, s in zip(labels, stretches, strict=True)]
        )
        if any("EOF" in str(warning.message) for warning in said):
            self.warnings.append(f"the file is truncated: it holds {self.duration_s:g} s")
