import socket
import subprocess
from pathlib import Path, PureWindowsPath

import pytest

from stream_adapters.host.names import steady_host_name, subject_folder, subject_of

SUBJECTS = ["Ann", "ann", "ANN", "bed:1", "BED:1", "bed_1", "D:x", "Zoë", "ZOË"]


def test_here_a_folder_has_its_subjects_name(tmp_path):
    (tmp_path / "bed:1").mkdir()
    assert [subject_folder(tmp_path, subject).name for subject in SUBJECTS] == SUBJECTS


@pytest.mark.parametrize("system", ["windows", "macos"])
def test_each_subject_has_its_own_folder_and_finds_it_again(tmp_path, caseless, request, system):
    request.getfixturevalue(system)
    (tmp_path / "ann").mkdir()
    folders = {subject: subject_folder(tmp_path, subject) for subject in SUBJECTS}
    assert folders["ann"].name == "ann"
    assert len({folder.name.casefold() for folder in folders.values()}) == len(SUBJECTS)
    for subject in reversed(SUBJECTS):
        assert subject_folder(tmp_path, subject) == folders[subject]
        assert subject_of(folders[subject]) == subject
        assert folders[subject].is_dir()


def test_on_windows_no_subject_leaves_the_folder_and_linux_finds_it_later(tmp_path, windows):
    folder, out = subject_folder(tmp_path, "D:x"), PureWindowsPath("C:/out")
    assert (out / folder.name).parent == out
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stream_adapters.host.names.sys.platform", "linux")
        assert subject_folder(tmp_path, "D:x") == folder


def test_other_folders_are_no_subjects():
    assert not any(subject_of(Path(name)) for name in (".shard-1-of-2", "a~b", "service"))


def test_a_note_keeps_the_name_that_the_machine_first_had(tmp_path, monkeypatch):
    for name in ("Ann's Mac.local", "dhcp-10-1.example.org"):
        monkeypatch.setattr(socket, "gethostname", lambda name=name: name)
        assert steady_host_name(tmp_path / "out" / ".host") == "Ann-s-Mac"
    assert steady_host_name(tmp_path / "out" / ".host" / "unwritable") == "dhcp-10-1"


def test_without_a_note_macos_gives_the_owners_name_for_it(macos, monkeypatch):
    def scutil(command, **_):
        if command[-1] == "HostName":
            raise subprocess.CalledProcessError(1, command)
        return "Anns-Mac\n"

    monkeypatch.setattr(subprocess, "check_output", scutil)
    assert steady_host_name(None) == "Anns-Mac"
