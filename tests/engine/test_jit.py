"""The cache of compiled kernels, on a toy package that is edited, damaged and locked."""

import ast
import importlib
import importlib.util
import os
import pickle
import sys
import tempfile
from pathlib import Path

import numba
import pytest

import stream_engine
from stream_engine import kernel_cache
from stream_engine.jit import is_cached

FILES = {
    "__init__": "",
    "limits": "STEP = 1",
    "helpers": "from toy.limits import STEP\nTWICE = 2 * STEP",
    "unrelated": "",
    "top": "from stream_engine.jit import kernel\nfrom toy.helpers import TWICE\n"
    "@kernel\ndef add(x):\n    return x + TWICE",
}


class Toy:
    def __init__(self, folder):
        self.folder, self.at_exit = folder, []
        folder.mkdir()
        for name, text in FILES.items():
            self.write(name, text)

    def write(self, name, text):
        (self.folder / f"{name}.py").write_text(text)

    def end(self):
        while self.at_exit:
            work, *arguments = self.at_exit.pop()
            work(*arguments)
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        for memory in (kernel_cache._folder, kernel_cache._imported, kernel_cache._digest):
            memory.cache_clear()

    def start(self):
        """The kernel, as a new process would have it."""
        self.end()
        return importlib.import_module("toy.top").add


@pytest.fixture
def toy(tmp_path, monkeypatch):
    toy = Toy(tmp_path / "toy")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(kernel_cache.atexit, "register", lambda *call: toy.at_exit.append(call))
    yield toy
    toy.end()


def test_a_kernel_is_kept_until_anything_that_it_draws_on_changes(toy):
    assert not is_cached(toy.start())
    assert toy.start()(0) == 2
    toy.write("unrelated", "NEW = 1")
    add = toy.start()
    assert is_cached(add) and add(0) == 2 and add.stats.cache_hits
    toy.write("limits", "STEP = 5")
    add = toy.start()
    assert not is_cached(add) and add(0) == 10


def test_old_versions_do_not_pile_up(toy):
    root = toy.folder / "__pycache__"
    (root / "kernels" / "removed").mkdir(parents=True)
    os.utime(root / "kernels" / "removed", (0, 0))
    (root / "top.add-3.py311.nbi").touch()
    for step in range(5):
        toy.write("limits", f"STEP = {step}")
        toy.start()
    assert [path.name for path in root.iterdir()] == ["kernels"]
    assert len(list(root.glob("kernels/*"))) == kernel_cache.KEPT_VERSIONS


def test_other_packages_keep_their_caches_and_the_users_choice_is_followed(toy, tmp_path):
    toy.write("other", "import numba\n@numba.njit(cache=True)\ndef one():\n    return 1")
    toy.start()
    assert importlib.import_module("toy.other").one.stats.cache_path.endswith("__pycache__")
    numba.config.CACHE_DIR = str(tmp_path / "chosen")
    assert Path(toy.start().stats.cache_path).is_relative_to(tmp_path / "chosen")


def flip_a_bit(content):
    at = content.index(b"\x7fELF") + 100 if b"\x7fELF" in content else len(content) // 2
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    ("damage", "sealed"),
    [(lambda _: b"", False), (lambda old: old[:-9], False), (flip_a_bit, True)],
)
def test_a_damaged_file_is_made_again(toy, suffix, damage, sealed):
    toy.start()(0)
    if sealed:
        toy.end()
    (file,) = toy.folder.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    add = toy.start()
    assert not is_cached(add) and add(0) == 2
    assert is_cached(toy.start())


def test_a_file_that_another_process_compiled_too_is_no_damage(toy):
    toy.start()(0)
    toy.end()
    (file,) = toy.folder.rglob("*.nbc")
    file.with_suffix(".tmp").write_bytes(file.read_bytes() + pickle.dumps("other"))
    file.with_suffix(".tmp").replace(file)
    assert is_cached(toy.start())


@pytest.mark.parametrize("mode", [0o700, 0o777])
def test_with_no_writable_install_or_home_only_a_private_folder_serves(
    toy, tmp_path, monkeypatch, mode
):
    (toy.folder / "__pycache__").touch()  # root may write anywhere, but not inside a file
    monkeypatch.setenv("XDG_CACHE_HOME", str(toy.folder / "__pycache__"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    temporary = tmp_path / f"cardioresp-kernels-{os.getuid()}"
    temporary.mkdir()
    temporary.chmod(mode)
    assert toy.start()(0) == 2
    assert is_cached(toy.start()) == (mode == 0o700)


def test_the_key_covers_all_that_python_finds_a_module_to_import():
    package = Path(stream_engine.__file__).parent
    for path in package.rglob("*.py"):
        covered = kernel_cache.sources_of(path, package)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if hasattr(node, "module") else [a.name for a in node.names]
                for name in (name for name in names if name.startswith("stream_engine")):
                    assert Path(importlib.util.find_spec(name).origin) in covered
