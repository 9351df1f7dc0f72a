"""Reads WFDB records through the `wfdb` package, segment by segment and in pieces.

A multi-segment record is a list of ordinary records. Any of them may lack a signal or be a null
segment ('~'), which makes a gap. Each signal keeps its own rate: frames are never averaged.
A header that the library would refuse or misread is given to it as a mended copy.
"""

import re
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from stream_adapters.files.packing import scratch_folder
from stream_adapters.files.reader import (
    WHOLE,
    WHOLE_SECOND_S,
    Reader,
    Signal,
    Span,
    cut,
    import_extra,
    interleave,
    library_errors,
    unix_time,
)
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk

READ_S = 600.0  # each call of the library parses the header anew, so read much at once
SAMPLE_BYTES = {"8": 1, "80": 1, "16": 2, "61": 2, "160": 2, "24": 3, "32": 4, "212": 1.5}


def _mended_line(words: list[str]) -> list[str]:
    """A header's first line without a start that lacks its day, as an anonymised one does."""
    if len(words) > 5 and not re.fullmatch(r"0?[1-9]\d?/0?[1-9]\d?/\d{4}", words[5]):
        return words[:4]
    return words[:4] if len(words) > 4 and re.fullmatch(r"\d{4}", words[4]) else words


class WfdbReader(Reader):
    def __init__(self, path: Path, timezone: str) -> None:
        self._wfdb = import_extra("wfdb", "wfdb", "reading WFDB")
        self._folder = path.absolute().parent
        self._places: dict[str, str] = {}
        self.warnings = []
        record = self._header(path.stem)
        self._frame_hz = float(record.fs)
        self._is_segmented = hasattr(record, "seg_name")
        if self._is_segmented:
            self._segments = list(zip(record.seg_name, map(int, record.seg_len), strict=True))
            layout = self._header(next(name for name, _ in self._segments if name != "~"))
        else:
            layout = record
        if not layout.n_sig or not layout.sig_name or self._frame_hz <= 0:
            raise InputError("its WFDB header lists no signals: give a waveform record")
        if not self._is_segmented:
            self._segments = [(path.stem, self._frames(path.stem, record))]
        self._names = layout.sig_name
        self.signals = [
            Signal((name or "").strip(" ,"), self._frame_hz * (per_frame or 1), unit or "")
            for name, per_frame, unit in zip(
                layout.sig_name, layout.samps_per_frame, layout.units, strict=True
            )
        ]
        self.duration_s = sum(frames for _, frames in self._segments) / self._frame_hz
        if record.base_date and record.base_time is not None:
            self.start = unix_time(datetime.combine(record.base_date, record.base_time), timezone)
            self.start_doubt_s = 0.0 if record.base_time.microsecond else WHOLE_SECOND_S
        elif record.base_time:
            self.warnings.append(f"it began at {record.base_time} on no stated date: give --start")

    def _header(self, name: str) -> Any:
        with library_errors("WFDB"):
            return self._wfdb.rdheader(self._place(name))

    def _place(self, name: str) -> str:
        """Where the library is to find a record: in its folder, unless its header needs mending."""
        if name not in self._places:
            text = (self._folder / f"{name}.hea").read_text(encoding="latin-1")
            first, *rest = [line for line in text.splitlines() if line.strip()[:1] not in "#"]
            words = _mended_line(first.split())
            files = {line.split()[0] for line in rest} - {"~"}
            is_open_ended = bool(files) and "/" not in words[0] and words[3:4] in ([], ["0"])
            self._places[name] = str(self._folder / name)
            if is_open_ended or words != first.split():
                self._places[name] = self._copy(name, words, rest, files, is_open_ended)
        return self._places[name]

    def _copy(
        self, name: str, words: list[str], rest: list[str], files: set[str], is_open_ended: bool
    ) -> str:
        folder = scratch_folder(self)
        for file in files & {path.name for path in self._folder.iterdir()}:
            try:
                (folder / file).symlink_to(self._folder / file)
            except OSError:  # as on Windows, without the right to make links
                shutil.copy(self._folder / file, folder)

        def write(first: list[str]) -> str:
            (folder / f"{name}.hea").write_text("\n".join([" ".join(first), *rest]), "latin-1")
            return str(folder / name)

        if not is_open_ended:
            return write(words)
        header = self._wfdb.rdheader(write(words[:3]))
        if (frames := self._frames_held(header)) is not None:
            frames -= max(skew or 0 for skew in header.skew)
            write([*words[:2], *(words[2:3] or [f"{header.fs}"]), str(frames), *words[4:]])
        return str(folder / name)

    def _frames_held(self, header: Any) -> int | None:
        """The frames that a segment's files have room for, where their formats tell."""
        frame_bytes: dict[str, float] = defaultdict(float)
        for file, form, count in zip(
            header.file_name, header.fmt, header.samps_per_frame, strict=True
        ):
            frame_bytes[file] += SAMPLE_BYTES.get(form, 0) * (count or 1)
        return min(
            (
                int(((self._folder / file).stat().st_size - (offset or 0)) // frame_bytes[file])
                for file, offset in zip(header.file_name, header.byte_offset, strict=True)
                if frame_bytes[file] and (self._folder / file).exists()
            ),
            default=None,
        )

    def _frames(self, name: str, header: Any) -> int:
        """The frames of one segment that its signal files really hold."""
        if header.sig_len is None:
            return int(self._load(name, channels=[0]).sig_len)
        held = self._frames_held(header)
        frames = int(header.sig_len if held is None else min(held, header.sig_len))
        if frames < header.sig_len:
            # A skewed signal is read from later frames than the others.
            frames = max(0, frames - max(skew or 0 for skew in header.skew))
            self.warnings.append(
                f"{name} is truncated: it holds {frames / self._frame_hz:g} s of the "
                f"{header.sig_len / self._frame_hz:g} s that its header declares"
            )
        return frames

    def _load(self, name: str, **part: Any) -> Any:
        with library_errors("WFDB"):
            return self._wfdb.rdrecord(self._place(name), smooth_frames=False, **part)

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        done = 0
        for name, frames in self._segments:
            wide = Span(span.begin - 1 / self._frame_hz, span.end)
            if name != "~" and (
                part := wide.indices(done / self._frame_hz, self._frame_hz, frames)
            ):
                yield from self._read_segment(name, done, part, chosen, seconds)
            done += frames

    def _read_segment(
        self, name: str, offset: int, part: range, chosen: Mapping[Channel, int], seconds: float
    ) -> Iterator[Chunk]:
        header, frames = self._header(name), part.stop
        if self._is_segmented:
            frames = min(frames, self._frames(name, header))
        if header.sig_name != self._names:
            names = {role: self._names[index] for role, index in chosen.items()}
            chosen = {r: header.sig_name.index(n) for r, n in names.items() if n in header.sig_name}
        # The library cannot start midway in differences (format 8), or without a stated length.
        whole = header.sig_len is None or "8" in header.fmt
        step = max(1, frames if whole else round(READ_S * self._frame_hz))
        for first in range(0 if whole else part.start, frames if chosen else 0, step):
            last = None if header.sig_len is None else min(first + step, frames)
            piece = self._load(name, sampfrom=first, sampto=last, channels=list(chosen.values()))
            t = (offset + first) / self._frame_hz
            yield from interleave(
                cut(Chunk(role, t, self._frame_hz * (per_frame or 1), samples), seconds)
                for role, per_frame, samples in zip(
                    chosen, piece.samps_per_frame, piece.e_p_signal, strict=True
                )
            )
