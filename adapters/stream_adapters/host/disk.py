"""Files as each system has them: on a share, held open by others, flushed, and many at once."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path, PurePath

# Each subject's store and recording hold about five files. macOS begins at 256, and refuses
# more than a ceiling that it does not report, which is 10,240 at the least.
WANTED_FILES = (65_536, 24_576, 10_240)
_HELD_OPEN = (5, 32, 33)  # Windows's access denied, sharing violation and lock violation
RETRY_PAUSES_S = (0.05, 0.15, 0.3)  # a virus scanner soon lets go, and a spreadsheet does not


def sqlite_uri(path: PurePath) -> str:
    """An absolute path as a URI. SQLite wants a share's server in the path, not as the host."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def is_held_open(error: BaseException) -> bool:
    """Whether Windows refused to replace or remove a file, as it does while another has it open."""
    return getattr(error, "winerror", None) in _HELD_OPEN


def replace_file(draft: Path, path: Path) -> None:
    """Put the draft in the place of `path`, waiting a moment if either is held open."""
    for pause_s in RETRY_PAUSES_S:
        try:
            draft.replace(path)
            return
        except OSError as error:
            if not is_held_open(error):
                raise
        time.sleep(pause_s)
    draft.replace(path)


def flush_to_disk(descriptor: int) -> None:
    """Wait until the file would outlive a power cut, which `fsync` does not on macOS."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # shares do not offer it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def allow_many_files() -> None:
    """Raise the limit on open files as far as the system allows."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in WANTED_FILES:
            most = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            with suppress(OSError, ValueError):
                if 0 <= soft < most:
                    resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))
                return
