"""Opens a recording: tells its format, finds its channels, and names the file in every error."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from stream_adapters.files.biopac import BiopacReader
from stream_adapters.files.channels import choose_channels
from stream_adapters.files.delimited import TextReader
from stream_adapters.files.edf import EdfReader
from stream_adapters.files.finding import RecordingFiles, find_recordings
from stream_adapters.files.physionet import WfdbReader
from stream_adapters.files.reader import Reader
from stream_adapters.files.recorded import RecordedReader
from stream_adapters.files.xdf import XdfReader
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk
from stream_engine.settings import RespKind


class Recording:
    """The chosen channels of a file. `start` is the Unix time of `t` = 0, where it is known."""

    def __init__(
        self, path: Path, reader: Reader, chosen: Mapping[Channel, int], remarks: list[str]
    ) -> None:
        self.path = path
        self.start = reader.start
        self.duration_s = reader.duration_s
        self.channels = {role: reader.signals[index] for role, index in chosen.items()}
        self.remarks = remarks
        """What else could have been chosen."""
        self.warnings = reader.warnings
        """Faults of the file that were worked around. Reading may add to them."""
        self._reader = reader
        self._chosen = chosen

    def chunks(self, seconds: float = 300.0) -> Iterator[Chunk]:
        """Every channel in pieces of about `seconds`, in order of their first samples."""
        with blaming(self.path):
            yield from self._reader.read(self._chosen, seconds)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in any error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        other = f"{error.filename}: " if error.filename not in (None, str(path)) else ""
        raise InputError(f"{path}: {other}{error.strerror or error}: check the path") from error


def _reader(files: RecordingFiles, rate: float | None, timezone: str) -> Reader:
    path = files.paths[0]
    if files.form == "text":
        return TextReader(path, rate, timezone)
    readers: dict[str, Callable[[], Reader]] = {
        "edf": lambda: EdfReader(path, timezone),
        "recorded": lambda: RecordedReader(files.paths),
        "wfdb": lambda: WfdbReader(path, timezone),
        "biopac": lambda: BiopacReader(path),
        "xdf": lambda: XdfReader(path, timezone),
    }
    reader = readers[files.form]()
    if rate is not None and all(signal.fs != rate for signal in reader.signals):
        reader.warnings.append(f"--rate {rate:g} is not used, since the file states its own rates")
    return reader


def open_recording(
    path: str | Path | RecordingFiles,
    *,
    ecg: str | None = None,
    resp: str | None = None,
    pressure: str | None = None,
    rate: float | None = None,
    timezone: str = "UTC",
    resp_kind: RespKind | None = None,
) -> Recording:
    """Open a file, or the folder that `run --record` wrote for a subject.

    Channels are named by label or index, or else found by their labels; `resp_kind` then decides
    between several respiration sensors. `rate` is for text with no time column, and `timezone`
    for clock times with no offset.
    """
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"--rate must be a positive number of samples a second, not {rate:g}")
    files, *others = [path] if isinstance(path, RecordingFiles) else find_recordings([Path(path)])
    if others:
        raise InputError(f"{path} holds {1 + len(others)} recordings: name one of them")
    with blaming(files.path):
        if not files.paths[0].stat().st_size:
            raise InputError("it is empty: check that the export finished")
        reader = _reader(files, rate, timezone)
        names: dict[Channel, str | None] = {"ecg": ecg, "resp": resp, "pressure": pressure}
        return Recording(files.path, reader, *choose_channels(reader.signals, names, resp_kind))
