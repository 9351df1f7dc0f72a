"""Opens the recording that a folder's results came from, on the time axis of those results.

Beats drawn over the wrong signal would mislead, so a file counts only if it has the very content
that was analysed. That also finds it safely after a move.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stream_adapters.files import (
    Reading,
    Recording,
    RecordingFiles,
    find_recordings,
    open_recording,
    read_recipe,
)
from stream_adapters.files.channels import LEAVE_OUT
from stream_adapters.files.edf_header import read_header
from stream_adapters.files.recorded import subject_start
from stream_adapters.results.store import Header, find_stores
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS

SAME_START_S = 1e-3
MOST_LISTED = 10


@dataclass(frozen=True)
class Origin:
    """The files behind some results, and the way in which they were read."""

    files: RecordingFiles
    reading: Reading

    def open(self) -> Recording:
        return open_recording(self.files, self.reading)


def one_store(path: Path) -> Path:
    """The folder of results at or in a path, if there is only one."""
    folders = find_stores(path)
    if len(folders) > 1:
        names = ", ".join(folder.name for folder in folders[:MOST_LISTED])
        names += ", ..." * (len(folders) > MOST_LISTED)
        raise InputError(f"{path} holds several subjects ({names}): name one, such as {folders[0]}")
    return folders[0]


def find_origin(folder: Path, header: Header, moved: Sequence[Path] = ()) -> Origin:
    """Or an `InputError` that says why not. `moved` are more files or folders to look in."""
    folder = folder.resolve()
    named = find_recordings(path.absolute() for path in moved)
    if header.fingerprint is None:
        return _recorded(folder, header, named)
    fingerprint = json.loads(header.fingerprint)
    if header.recording is None:
        parts = [RecordingFiles("text", (Path(header.source),))]  # only its name is known
        flags = _unrecorded_flags(header, fingerprint)
    else:
        parts, flags = read_recipe(header.recording)
    checksums = fingerprint["content"], *fingerprint.get("others", ())
    files, *others = (
        _with_content(checksum, was, folder, named)
        for checksum, was in zip(checksums, parts, strict=True)
    )
    return Origin(files, Reading(others=tuple(others), **flags))


def _recorded(folder: Path, header: Header, named: list[RecordingFiles]) -> Origin:
    for files in named or find_recordings(sorted(folder.glob("*.edf"))):
        start = subject_start(read_header(files.paths[0])) if files.form == "recorded" else None
        if start is not None and abs(start - (header.start or 0)) < SAME_START_S:
            settings = header.settings
            return Origin(files, Reading(resp_kind=settings.resp.kind, timezone=settings.timezone))
    if named:
        raise InputError(f"{named[0].path} was not recorded by the run that gave these results")
    raise InputError(
        "these results are from a live run, and no recording lies beside them: a run keeps its "
        "signals only with --record"
    )


def _unrecorded_flags(header: Header, fingerprint: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 kept only the flags that were given, and a description of each channel."""
    flags = {key: fingerprint.get(key) for key in ("rate", "start")}
    for role in CHANNELS:
        name = re.sub(r", [\d.e+]+ Hz(, .*)?$", "", header.channels.get(role, LEAVE_OUT))
        given = fingerprint.get(role, "")
        is_index = given.isdecimal() and not name.endswith(given)  # labels may be alike
        flags[role] = f"#{given}" if is_index else name
    settings = header.settings
    return flags | {"resp_kind": settings.resp.kind, "timezone": settings.timezone}


def _nearby(was: RecordingFiles, folder: Path) -> Iterator[RecordingFiles]:
    """The files where they were, and whatever has their name near the results."""
    with suppress(OSError):
        if was.path.is_absolute() and was.paths[0].exists():
            yield was
    for place in (folder, folder.parent, folder.parent.parent, Path.cwd()):
        with suppress(InputError, OSError):
            if (place / was.path.name).exists():
                yield from find_recordings([place / was.path.name])


def _with_content(
    checksum: str, was: RecordingFiles, folder: Path, named: list[RecordingFiles]
) -> RecordingFiles:
    nearby = list(_nearby(was, folder))
    for files in dict.fromkeys([*named, *nearby]):
        with suppress(OSError):
            size = sum(path.stat().st_size for path in files.paths)
            if checksum.startswith(f"{size}-") and files.checksum() == checksum:
                return files
    if named:
        raise InputError(
            f"nothing that was named has the content that {was.path.name} had when it was analysed"
        )
    if was in nearby:
        raise InputError(f"{was.path} has changed since it was analysed")
    if was.path.is_absolute():
        raise InputError(f"the recording is no longer at {was.path}")
    raise InputError(
        f"these results are from release 0.1.0, which did not note where {was.path} is"
    )
