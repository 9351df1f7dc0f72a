import fcntl
import os
import resource
import sqlite3
from contextlib import closing
from pathlib import Path, PureWindowsPath

import pytest

from stream_adapters.cli.export import export
from stream_adapters.host import disk
from stream_adapters.results.store import Results, StorageError
from stream_engine import InputError
from stream_engine.events import Rolling
from tests.adapters.stored import create, table, window, write


def test_sqlite_takes_the_address_of_a_store_on_a_share(tmp_path):
    store = write(tmp_path / "night #1", []) / "results.sqlite"
    shared = PureWindowsPath(f"/{store}")  # here, //tmp/x is /tmp/x
    assert shared.drive.startswith("\\\\")
    with closing(sqlite3.connect(f"{disk.sqlite_uri(shared)}?mode=rw", uri=True)) as db:
        assert db.execute("SELECT count(*) FROM header").fetchone()[0]
    assert disk.sqlite_uri(PureWindowsPath("C:/a b/c")) == "file:///C:/a%20b/c"


def test_a_read_only_share_that_seems_writable_is_read(tmp_path, monkeypatch):
    write(tmp_path, [window(5)])
    connect = sqlite3.connect

    def refuse_to_write(address, **options):
        return connect(address.replace("sqlite?mode=rw", "absent?mode=rw"), **options)

    monkeypatch.setattr(sqlite3, "connect", refuse_to_write)
    with Results(tmp_path) as results:
        assert list(results.events(Rolling)) == [window(5)]


@pytest.fixture
def held(monkeypatch):
    """Files that Windows will not replace or remove, each for so many tries."""
    tries, replace, unlink = {}, Path.replace, Path.unlink

    def check(path):
        if tries.get(path):
            tries[path] -= 1
            error = PermissionError(13, "Access is denied", str(path))
            error.winerror = 5
            raise error

    monkeypatch.setattr(Path, "replace", lambda path, to: check(to) or replace(path, to))
    monkeypatch.setattr(Path, "unlink", lambda path, **how: check(path) or unlink(path, **how))
    monkeypatch.setattr(disk, "RETRY_PAUSES_S", (0, 0))
    return tries


def test_a_table_open_in_excel_is_named_and_all_else_is_written(tmp_path, held):
    first, second = (write(tmp_path / name, [window(5)]) for name in "ab")
    (first / "beats.csv").write_text("old")
    held.update({first / "beats.csv": 99, first / "rolling.csv": 2})
    with pytest.raises(InputError, match=r"beats\.csv is out of date.*Excel\. Close it"):
        export([tmp_path])
    assert (first / "beats.csv").read_text() == "old"
    for folder in (first, second):
        assert len(table(folder / "rolling.csv")) == 1
        assert (folder / "summary.json").exists()
        assert not list(folder.glob("*draft"))


def test_overwriting_keeps_the_store_if_a_table_is_open(tmp_path, held):
    export([write(tmp_path, [window(5)])])
    held[tmp_path / "rolling.csv"] = 99
    with pytest.raises(StorageError, match=r"rolling\.csv.*Excel"):
        create(tmp_path, overwrite=True)
    with Results(tmp_path) as results:
        assert list(results.events(Rolling)) == [window(5)]


def test_macos_flushes_the_drive_and_a_share_gets_an_fsync(macos, monkeypatch):
    calls = []

    def control(descriptor, command):
        if descriptor == "share":
            raise OSError(45, "Operation not supported")
        calls.append((descriptor, command))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", calls.append)
    disk.flush_to_disk("drive")
    disk.flush_to_disk("share")
    assert calls == [("drive", 51), "share"]


def test_open_files_are_raised_under_a_ceiling_that_is_not_reported(macos, monkeypatch):
    limits = [256, resource.RLIM_INFINITY]

    def set_limits(_, wanted):
        if wanted[0] > 10_240:
            raise ValueError("current limit exceeds maximum limit")
        limits[:] = wanted

    monkeypatch.setattr(resource, "getrlimit", lambda _: limits)
    monkeypatch.setattr(resource, "setrlimit", set_limits)
    disk.allow_many_files()
    assert limits == [10_240, resource.RLIM_INFINITY]
