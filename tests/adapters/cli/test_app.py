import os
import re
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from stream_adapters.cli.app import COMMANDS, app
from tests.adapters.stored import hour, window, write
from tests.support import cardioresp


def help_of(*command):
    result = CliRunner().invoke(app, [*command, "--help"], prog_name="cardioresp")
    assert result.exit_code == 0
    return result.output


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_help_shows_no_python_types_or_doubled_brackets(command):
    assert not re.search(r"<\w|[{}]|\[\[[^\]]*\]\]|\.{4}|default: \(", help_of(*command))


def test_usage_tells_what_is_needed_and_what_may_be_repeated():
    assert "cardioresp analyze [OPTIONS] FILE...\n" in help_of("analyze")
    assert "cardioresp run [OPTIONS] [CONFIG.toml]\n" in help_of("run")


def test_a_name_that_the_output_cannot_hold_is_spelled_out(tmp_path):
    write(tmp_path / "Ж", [])
    done = cardioresp("export", tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert (done.returncode, done.stdout[-7:]) == (0, "\\u0416\n")


def test_commands_that_read_results_load_no_compiler(tmp_path):
    for name in "ab":
        write(tmp_path / name, [window(120), hour(0)], duration_s=3600)
    program = (
        "import sys; sys.modules['numba'] = sys.modules['llvmlite'] = None\n"
        "from stream_adapters.cli.app import app\n"
        "for name in ('export', 'report', 'compare'):\n"
        "    app([name, sys.argv[1]], standalone_mode=False)\n"
        "app(['schemas'])"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True, capture_output=True)
    assert (tmp_path / "b" / "rolling.csv").exists()


def test_an_analysis_imports_no_service_clock_or_text_reader():
    unwanted = ("asyncio", "stream_engine.clock", "stream_adapters.files.delimited")
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({unwanted}))\n"
        "import stream_adapters.cli.app, stream_adapters.programs.offline.terminal"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
