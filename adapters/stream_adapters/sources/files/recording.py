"""Opens a recording: tells its format, finds its channels, and names the file in every error."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from stream_adapters.sources.files.channels import choose_channels
from stream_adapters.sources.files.edf import EdfReader
from stream_adapters.sources.files.physionet import WfdbReader
from stream_adapters.sources.files.reader import Reader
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
        with _blaming(self.path):
            yield from self._reader.read(self._chosen, seconds)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        other = f"{error.filename}: " if error.filename not in (None, str(path)) else ""
        raise InputError(f"{path}: {other}{error.strerror or error}: check the path") from error


def _reader(path: Path, rate: float | None, timezone: str) -> Reader:
    if path.suffix.lower() in (".edf", ".bdf"):
        return EdfReader(path, timezone)
    return WfdbReader(path, timezone)


def open_recording(
    path: str | Path,
    *,
    ecg: str | None = None,
    resp: str | None = None,
    pressure: str | None = None,
    rate: float | None = None,
    timezone: str = "UTC",
    resp_kind: RespKind | None = None,
) -> Recording:
    """Open a file and choose its channels."""
    path = Path(path)
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"--rate must be a positive number of samples a second, not {rate:g}")
    with _blaming(path):
        reader = _reader(path, rate, timezone)
        names: dict[Channel, str | None] = {"ecg": ecg, "resp": resp, "pressure": pressure}
        return Recording(path, reader, *choose_channels(reader.signals, names, resp_kind))
