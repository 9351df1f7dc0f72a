"""The reader for each format. Those that bring much code with them are imported on first use."""

from collections.abc import Callable
from pathlib import Path

from stream_adapters.files.biopac import BiopacReader
from stream_adapters.files.brainvision import BrainVisionReader
from stream_adapters.files.bundle import BundleReader
from stream_adapters.files.edf import EdfReader
from stream_adapters.files.finding import Form, RecordingFiles
from stream_adapters.files.ishne import IshneReader
from stream_adapters.files.joined import JoinedReader
from stream_adapters.files.packing import check_packed, is_packed, through_copy
from stream_adapters.files.physionet import WfdbReader
from stream_adapters.files.reader import Reader, blaming
from stream_adapters.files.recorded import RecordedReader
from stream_adapters.files.wav import WavReader
from stream_engine.errors import InputError


def _table(path: Path, rate: float | None, timezone: str, *, insist: bool) -> Reader:
    from stream_adapters.files.delimited import open_table

    return open_table(path, rate, timezone, insist=insist)


def _matlab(path: Path, rate: float | None, timezone: str) -> Reader:
    from stream_adapters.files.matlab import MatlabReader

    return MatlabReader(path, rate, timezone)


def _xdf(path: Path, timezone: str) -> Reader:
    from stream_adapters.files.xdf import XdfReader

    return XdfReader(path, timezone)


def _hexoskin(paths: tuple[Path, ...]) -> Reader:
    reader = JoinedReader([(path, WavReader(path)) for path in paths])
    reader.notes = ()  # its files do begin together
    return reader


def open_reader(files: RecordingFiles, rate: float | None, timezone: str, is_part: bool) -> Reader:
    """`is_part` says that the recording has other files too, for which `rate` may be meant."""
    openers: dict[Form, Callable[[Path], Reader]] = {
        "edf": lambda path: EdfReader(path, timezone),
        "recorded": lambda _: RecordedReader(files.paths),
        "wfdb": lambda path: WfdbReader(path, timezone),
        "biopac": BiopacReader,
        "xdf": lambda path: _xdf(path, timezone),
        "ishne": lambda path: IshneReader(path, timezone),
        "wav": WavReader,
        "hexoskin": lambda _: _hexoskin(files.paths),
        "brainvision": lambda path: BrainVisionReader(path, timezone),
        "matlab": lambda path: _matlab(path, rate, timezone),
        "bundle": BundleReader,
        "text": lambda path: _table(path, rate, timezone, insist=not is_part),
    }
    path, opener = files.paths[0], openers[files.form]
    with blaming(files.path):
        if not path.stat().st_size:
            raise InputError("it is empty: check that the export finished")
        if packed := is_packed(path):
            check_packed(path)
        return through_copy(path, opener) if packed and files.form != "text" else opener(path)
