"""Sorts the paths that a user gives into recordings, and tells the format of each.

One recording may be many files: a WFDB header with its signal files and segments, or the rotated
files of `run --record`. Nothing here fails on a bad file; it is refused when it is opened, so
that it does not stop a batch.
"""

import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from stream_adapters.files.edf_header import BDF_MAGIC, EDF_MAGIC, read_header
from stream_adapters.files.recorded import subject_start
from stream_adapters.results.store import has_store
from stream_engine.errors import InputError

Form: TypeAlias = Literal["edf", "recorded", "wfdb", "biopac", "xdf", "text"]

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_FORMS: dict[str, Form] = {
    ".edf": "edf",
    ".bdf": "edf",
    ".hea": "wfdb",
    ".acq": "biopac",
    ".xdf": "xdf",
    ".xdfz": "xdf",
}
_READ_BYTES = 1 << 20


@dataclass(frozen=True)
class RecordingFiles:
    form: Form
    paths: tuple[Path, ...]
    """Every file that holds a part of it, the one to open first."""

    @property
    def path(self) -> Path:
        """What a person would call the recording."""
        is_series = self.form == "recorded" and len(self.paths) > 1
        return self.paths[0].absolute().parent if is_series else self.paths[0]

    def checksum(self) -> str:
        """Identifies the content, wherever it is kept."""
        size = crc = 0
        for path in self.paths:
            with path.open("rb") as file:
                while block := file.read(_READ_BYTES):
                    size, crc = size + len(block), zlib.crc32(block, crc)
        return f"{size}-{crc:08x}"


def _wfdb_parts(header: Path, *, is_segment: bool = False) -> Iterator[Path]:
    """The files that a header names, each on a line after the first."""
    with suppress(OSError), header.open(encoding="latin-1") as file:
        lines = [line.split() for line in file.readlines(_READ_BYTES)]
        for name in [words[0] for words in lines if words and not words[0].startswith("#")][1:]:
            if (segment := header.parent / f"{name}.hea").is_file() and not is_segment:
                yield segment
                yield from _wfdb_parts(segment, is_segment=True)
            elif (header.parent / name).is_file():
                yield header.parent / name


def _wfdb_header(path: Path) -> Path | None:
    """The header of the record that a bare name, a signal file or an annotation file belongs to."""
    suffix = path.suffix.lower()
    if suffix == ".hea":
        return path
    if suffix in (*_FORMS, *TEXT_SUFFIXES) or not path.name:
        return None
    for header in (path.with_name(f"{path.name}.hea"), path.with_suffix(".hea")):
        if header.is_file():
            return header
    headers = sorted(path.parent.glob("*.hea")) if suffix == ".dat" else []
    return next((header for header in headers if path in _wfdb_parts(header)), None)


def _form(path: Path) -> Form:
    if known := _FORMS.get(path.suffix.lower()):
        return known
    with suppress(OSError), path.open("rb") as file:
        head = file.read(256)
        if head.startswith((EDF_MAGIC, BDF_MAGIC)) and b"\n" not in head:
            return "edf"
    return "text"


def _series(path: Path) -> tuple[object, ...] | None:
    """What the files of one `run --record` have in common; None for any other file."""
    with suppress(InputError, OSError):
        header = read_header(path)
        if (start := subject_start(header)) is not None:
            return path.resolve().parent, header.patient, start
    return None


def _within(folder: Path) -> list[Path]:
    """A folder's recordings, with those that `run --record` put one level down."""
    suffixes = tuple(_FORMS) if has_store(folder) else (*_FORMS, *TEXT_SUFFIXES)
    found = [path for path in folder.glob("[!.]*") if path.suffix.lower() in suffixes]
    found += [path for path in folder.glob("*/*.edf") if _series(path)]
    if not found:
        raise InputError(f"{folder} is a folder with no recordings in it: name the files")
    return sorted(found)


def find_recordings(paths: Iterable[Path]) -> list[RecordingFiles]:
    """Each recording once, in the order given."""
    found: dict[object, RecordingFiles] = {}
    for given in paths:
        is_folder = os.path.isdir(given) and not os.path.isfile(f"{given}.hea")  # noqa: PTH112, PTH113
        for path in _within(given) if is_folder else [given]:
            header = None
            with suppress(OSError):
                header = _wfdb_header(path)
            if header:
                parts = dict.fromkeys([header, *_wfdb_parts(header)])
                found[os.path.realpath(header)] = RecordingFiles("wfdb", tuple(parts))
            elif (form := _form(path)) == "edf" and (series := _series(path)):
                earlier = found[series].paths if series in found else ()
                found[series] = RecordingFiles("recorded", tuple(sorted({*earlier, path})))
            else:
                found[os.path.realpath(path)] = RecordingFiles(form, (path,))
    segments = {part for files in found.values() for part in files.paths[1:]}
    return [files for files in found.values() if files.paths[0] not in segments]
