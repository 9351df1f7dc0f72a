"""The real command on a pseudo-terminal."""

import os
import pty
import re
import select
import signal
import subprocess
import termios
from contextlib import contextmanager, suppress

import pytest

from stream_adapters.results.store import Results, has_store
from stream_adapters.views.dashboard.terminal import ENTER, LEAVE
from stream_engine.events import Rolling
from tests.support import COMMAND, wait_until


class Session:
    def __init__(self, process, ours, theirs):
        self.process, self.ours, self.theirs, self.output = process, ours, theirs, b""

    def read(self):
        while select.select([self.ours], [], [], 0)[0]:
            self.output += os.read(self.ours, 65_536)
        return self.output

    def wait_for(self, text):
        wait_until(lambda: text in self.read(), timeout=180)

    def exit_status(self):
        wait_until(lambda: self.read() and self.process.poll() is not None)
        self.read()
        return self.process.returncode


@contextmanager
def demo(*arguments, **env):
    ours, theirs = pty.openpty()
    plain = {k: v for k, v in os.environ.items() if k not in ("LC_ALL", "NO_COLOR", "COLORTERM")}
    env = plain | {"TERM": "xterm-256color", "LANG": "C.UTF-8"} | env
    streams = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen([*COMMAND, "demo", *arguments], env=env, **streams) as process:
        try:
            yield Session(process, ours, theirs)
        finally:
            process.kill()
            os.close(theirs)
            with suppress(OSError):
                os.close(ours)


@pytest.mark.parametrize(
    ("ending", "env", "colour", "unicode"),
    [
        ("q", {}, True, True),
        (signal.SIGINT, {"NO_COLOR": "1", "LANG": "C"}, False, False),
        (signal.SIGTERM, {"PYTHONIOENCODING": "ascii"}, True, False),
    ],
)
def test_it_suits_the_terminal_and_gives_it_back(ending, env, colour, unicode):
    with demo(**env) as session:
        session.wait_for(b"> chance")
        assert not termios.tcgetattr(session.theirs)[3] & termios.ECHO
        if ending == "q":
            os.write(session.ours, b"q")
        else:
            session.process.send_signal(ending)
        assert session.exit_status() == 0
        modes = termios.tcgetattr(session.theirs)
    assert modes[3] & termios.ECHO and modes[3] & termios.ICANON and modes[0] & termios.IXON
    assert session.output.count(ENTER.encode()) == 1
    assert session.output.endswith(LEAVE.encode())
    assert bool(re.search(rb"\x1b\[[\d;]*[34]8;5;", session.output)) == colour
    assert session.output.isascii() != unicode


def test_a_terminal_that_stops_reading_holds_up_neither_the_results_nor_the_exit(tmp_path):
    def newest_result():
        if not has_store(tmp_path / "demo"):
            return 0
        with Results(tmp_path / "demo") as results:
            return max((row.t for row in results.events(Rolling)), default=0)

    with demo("--out", str(tmp_path)) as session:
        session.wait_for(b"chance")
        termios.tcflow(session.theirs, termios.TCOOFF)
        blocked_at = wait_until(newest_result)
        wait_until(lambda: newest_result() > blocked_at + 900)
        session.process.terminate()
        assert session.process.wait(60) == 0
        assert termios.tcgetattr(session.theirs)[3] & termios.ECHO
    assert (tmp_path / "demo" / "rolling.csv").exists()
