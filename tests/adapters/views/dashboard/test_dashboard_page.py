"""The examples in docs/dashboard.md. The plain `demo` is driven in test_demo.py."""

import re
import shlex
from pathlib import Path

import pytest

from tests.adapters.views.dashboard.rig import Tmux

PAGE = (Path(__file__).parents[4] / "docs" / "dashboard.md").read_text("utf-8")


def block(language):
    return re.search(f"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


@pytest.mark.parametrize(("line", "shown"), [(1, "demo-8"), (2, "demo-results")])
def test_the_commands_run(line, shown, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Tmux(*shlex.split(block("sh").splitlines()[line])[1:]) as terminal:
        terminal.shows(shown)
        terminal("send-keys", "q")
        terminal.shows("exit 0")


def test_the_simulator_example_finds_its_beats(capsys):
    exec(block("python"), {})
    found, true = map(int, re.findall(r"\d+", capsys.readouterr().out))
    assert found == pytest.approx(true, abs=2)
