"""Reads ISHNE Holter files (Badilini, "The ISHNE Holter standard output file format").

A fixed header of 522 bytes and a block of free text come before 16-bit frames of every lead.
"""

import struct
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_adapters.files.arrays import ArrayReader, Frames, Stretch
from stream_adapters.files.reader import WHOLE_SECOND_S, Signal, unix_time
from stream_engine.errors import InputError

ISHNE_MAGIC = b"ISHNE1.0"
HEADER_BYTES = 522
MAX_LEADS = 12
LEAD_FAULT = -32768
_LEAD_NAMES = "X Y Z I II III aVR aVL aVF V1 V2 V3 V4 V5 V6 ES AS AI"
LEADS = dict(enumerate(_LEAD_NAMES.split(), 2))  # the codes below 2 name no lead


class IshneReader(ArrayReader):
    def __init__(self, path: Path, timezone: str) -> None:
        with path.open("rb") as file:
            header = file.read(HEADER_BYTES)
        if len(header) < HEADER_BYTES:
            raise InputError("it ends inside its ISHNE header: copy or export the file again")
        _, declared, _, offset = struct.unpack_from("<4i", header, 10)
        day, month, year, _, _, _, hour, minute, second, count = struct.unpack_from(
            "<10h", header, 138
        )
        codes, _, steps_nv = (
            np.frombuffer(header, "<i2", 3 * MAX_LEADS, 158).reshape(3, -1).tolist()
        )
        (fs,) = struct.unpack_from("<h", header, 272)
        if not (0 < count <= MAX_LEADS and fs > 0 and offset >= HEADER_BYTES):
            raise InputError(
                f"its ISHNE header is damaged ({count} leads at {fs} Hz): export the file again"
            )
        frames = Frames(path, offset, np.dtype("<i2"), count)

        def lead(index: int) -> tuple[Signal, list[Stretch]]:
            def load(part: slice) -> NDArray[Any]:
                stored = frames.column(index)(part)
                return np.where(stored == LEAD_FAULT, np.nan, stored)

            name = LEADS.get(codes[index], "")
            signal = Signal(f"ECG {name or index + 1}", fs, "mV", alias=name)
            return signal, [Stretch(0.0, fs, frames.count, load, max(steps_nv[index], 1) / 1e6)]

        super().__init__([lead(index) for index in range(count)])
        # Writers declare either the samples of one lead or those of all.
        if frames.count < declared and declared != frames.count * count:
            self.warnings.append(
                f"the file is truncated: it holds {self.duration_s:g} s, which is less than its "
                "header declares"
            )
        with suppress(ValueError):
            began = datetime(year, month, day, hour, minute, second)  # noqa: DTZ001
            self.start, self.start_doubt_s = unix_time(began, timezone), WHOLE_SECOND_S
