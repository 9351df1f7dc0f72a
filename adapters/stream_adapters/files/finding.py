"""Sorts the paths that a user gives into recordings, and tells the format of each.

One recording may be many files: a header with its samples, a table with its sidecar, Hexoskin's
file for each channel, or the rotated files of `run --record`. Nothing here fails on a bad file; it
is refused when it is opened, so that it does not stop a batch.
"""

import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from stream_adapters.files.brainvision import companions
from stream_adapters.files.edf_header import BDF_MAGIC, EDF_MAGIC, read_header
from stream_adapters.files.ishne import ISHNE_MAGIC
from stream_adapters.files.packing import open_bytes
from stream_adapters.files.recorded import subject_start
from stream_adapters.results.store import has_store
from stream_engine.errors import InputError

Form: TypeAlias = Literal[
    "edf",
    "recorded",
    "wfdb",
    "biopac",
    "xdf",
    "ishne",
    "wav",
    "hexoskin",
    "brainvision",
    "matlab",
    "bundle",
    "text",
]

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_FORMS: dict[str, Form] = {
    ".edf": "edf",
    ".bdf": "edf",
    ".hea": "wfdb",
    ".acq": "biopac",
    ".xdf": "xdf",
    ".xdfz": "xdf",
    ".vhdr": "brainvision",
}
# These suffixes have other uses too, so in a folder they count only if nothing else does.
_LESSER_FORMS: dict[str, Form] = {".wav": "wav", ".mat": "matlab", ".bundle": "bundle"}
_HEXOSKIN = ("ECG_I.wav", "respiration_thoracic.wav", "respiration_abdominal.wav")
_READ_BYTES = 1 << 20


@dataclass(frozen=True)
class RecordingFiles:
    form: Form
    paths: tuple[Path, ...]
    """Every file that holds a part of it, the one to open first."""

    @property
    def path(self) -> Path:
        """What a person would call the recording."""
        is_series = self.form in ("recorded", "hexoskin") and len(self.paths) > 1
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
    if suffix in (*_FORMS, *TEXT_SUFFIXES, ".gz") or not path.name or form_of(path) == "ishne":
        return None
    for header in (path.with_name(f"{path.name}.hea"), path.with_suffix(".hea")):
        if header.is_file():
            return header
    headers = sorted(path.parent.glob("*.hea")) if suffix == ".dat" else []
    return next((header for header in headers if path in _wfdb_parts(header)), None)


def _suffix(path: Path) -> str:
    """The suffix that tells the format, which is the one before a .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def form_of(path: Path) -> Form:
    if known := (_FORMS | _LESSER_FORMS).get(_suffix(path)):
        return known
    with suppress(OSError, EOFError, zlib.error), open_bytes(path) as file:
        head = file.read(256)
        if head.startswith((EDF_MAGIC, BDF_MAGIC)) and b"\n" not in head:
            return "edf"
        if head.startswith(ISHNE_MAGIC):
            return "ishne"
    return "text"


def _with_companions(path: Path) -> RecordingFiles:
    """The recording that a file belongs to, in any format but WFDB."""
    suffix = path.suffix.lower()
    mains = {".eeg": [".vhdr"], ".vmrk": [".vhdr"], ".dat": [".vhdr"], ".json": [".tsv.gz", ".tsv"]}
    others: Iterable[Path] = ()
    with suppress(OSError):
        path = next(filter(Path.is_file, map(path.with_suffix, mains.get(suffix, ()))), path)
    form = form_of(path)
    with suppress(OSError):
        if form == "brainvision":
            others = [*filter(Path.is_file, companions(path))]
        elif form == "text":
            from stream_adapters.files.delimited.bids import sidecars

            others = sidecars(path)
    return RecordingFiles(form, (path, *others))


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
    paths = [path for path in folder.glob("[!.]*") if not path.name.endswith("_events.tsv")]
    found = [path for path in paths if _suffix(path) in suffixes]
    found += [path for path in paths if _suffix(path) == ".ecg" and form_of(path) == "ishne"]
    found += [path for path in folder.glob("*/*.edf") if _series(path)]
    found = found or [path for path in paths if _suffix(path) in _LESSER_FORMS]
    if not found:
        raise InputError(f"{folder} is a folder with no recordings in it: name the files")
    return sorted(found)


def find_recordings(paths: Iterable[Path]) -> list[RecordingFiles]:
    """Each recording once, in the order given."""
    found: dict[object, RecordingFiles] = {}
    for given in paths:
        is_folder = os.path.isdir(given) and not os.path.isfile(f"{given}.hea")  # noqa: PTH112, PTH113
        if is_folder and os.path.isfile(given / _HEXOSKIN[0]):  # noqa: PTH113
            channels = filter(Path.is_file, (given / name for name in _HEXOSKIN))
            found[os.path.realpath(given)] = RecordingFiles("hexoskin", tuple(channels))
            continue
        for path in _within(given) if is_folder else [given]:
            header = None
            with suppress(OSError):
                header = _wfdb_header(path)
            if header:
                parts = dict.fromkeys([header, *_wfdb_parts(header)])
                found[os.path.realpath(header)] = RecordingFiles("wfdb", tuple(parts))
            elif form_of(path) == "edf" and (series := _series(path)):
                earlier = found[series].paths if series in found else ()
                found[series] = RecordingFiles("recorded", tuple(sorted({*earlier, path})))
            else:
                files = _with_companions(path)
                found[os.path.realpath(files.paths[0])] = files
    segments = {part for files in found.values() for part in files.paths[1:]}
    return [files for files in found.values() if files.paths[0] not in segments]
