"""The analysis of the same recording with other marks: its command, and running it."""

import json
import re
import shlex
import subprocess
import sys
import threading
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

from stream_adapters.files import find_recordings
from stream_adapters.programs.reopen import Origin
from stream_adapters.results.store import Header, has_store
from stream_adapters.results.store.folder import replacing
from stream_adapters.results.store.layout import flat_settings
from stream_engine.settings import Settings

SETTINGS_FILE = "edited_settings.toml"
_NEW_FOLDER = "marked-"
_SETTING_FLAGS = {
    "surrogates": "--surrogates",
    "resp.invert": "--invert-resp",
    "rolling.estimator": "--estimator",
    "conditions.labels": "--conditions",
    "conditions.ignore": "--ignore-marks",
}
_READING_FLAGS = {
    "ecg": "--ecg",
    "resp": "--resp",
    "pressure": "--pressure",
    "rate": "--rate",
    "resp_kind": "--resp-kind",
    "ecg_delay": "--ecg-delay",
    "resp_delay": "--resp-delay",
    "pressure_delay": "--pressure-delay",
    "since": "--from",
    "until": "--until",
}


def new_folder(folder: Path) -> Path:
    """It lies inside the first results. Beside them, `compare` would count the subject twice."""
    if re.fullmatch(rf"{_NEW_FOLDER}\d+", folder.name) and has_store(folder.parent):
        folder = folder.parent
    return next(new for n in count(1) if not (new := folder / f"{_NEW_FOLDER}{n}").exists())


def _reading_flags(origin: Origin) -> Iterator[str]:
    files, reading = origin.files, origin.reading
    has_company = files.form == "recorded" and find_recordings([files.path]) != [files]
    yield from map(str, files.paths if has_company else [files.path])
    for other in reading.others:
        yield from ("--with", str(other.path))
    for name, flag in _READING_FLAGS.items():
        if (value := getattr(reading, name)) is not None:
            yield from (flag, str(value))
    if reading.start is not None:
        yield from ("--start", datetime.fromtimestamp(reading.start, UTC).isoformat())


def _setting_flags(header: Header, config: Path) -> Iterator[str]:
    """The settings that have no flag are written to `config`."""
    settings = header.settings
    yield from ("--timezone", settings.timezone)
    defaults = flat_settings(Settings())
    changed: dict[str, Any] = {
        key: value
        for key, value in flat_settings(settings).items()
        if value != defaults[key] and key not in ("timezone", "resp.kind", *header.unknown_settings)
    }
    if "rolling.order" in changed:  # or else the order would choose the lowest one too
        changed["rolling.min_order"] = int(settings.rolling.min_order)
    for key, flag in _SETTING_FLAGS.items():
        value = changed.get(key)
        words = value if isinstance(value, list) else [str(value)]
        if value is not None and not any("," in word for word in words):
            del changed[key]
            yield from [flag] if value is True else [flag, ",".join(words)]
    if changed:
        lines = (f"{key} = {json.dumps(v, ensure_ascii=False)}\n" for key, v in changed.items())
        with replacing(config) as file:
            file.write("".join(("[analysis]\n", *lines)).encode())
        yield from ("--config", str(config))


def arguments(origin: Origin, header: Header, marks: Path, out: Path) -> list[str]:
    """What follows `cardioresp` in the command."""
    flags = _setting_flags(header, marks.with_name(SETTINGS_FILE))
    return ["analyze", *_reading_flags(origin), *flags, "--marks", str(marks), "--out", str(out)]


def as_typed(words: list[str]) -> str:
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return join(["cardioresp", *words])


class Run:
    """The command in a process of its own, which keeps the compiler out of this one."""

    def __init__(self, words: list[str], out: Path) -> None:
        self.out, self.output = out, ""
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-X", "utf8", "-m", "stream_adapters", *words],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        self.output = self._process.communicate()[0].decode(errors="replace")

    @property
    def state(self) -> str:
        if self._listener.is_alive():
            return "running"
        return "failed" if self._process.returncode else "done"

    def stop(self) -> None:
        self._process.terminate()
        self._listener.join()
