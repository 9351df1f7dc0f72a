"""Results to show, a screen to show them on, and real terminals to run commands in."""

import os
import shlex
import shutil
import subprocess
import uuid
from contextlib import suppress
from dataclasses import replace

import psutil
import pytest

from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.screen import Screen
from stream_adapters.views.dashboard.theme import UNICODE
from stream_adapters.views.dashboard.ward import Ward
from stream_engine.events import Hourly, PhaseResult, Rolling
from stream_engine.ports import Batch, SubjectStatus
from stream_engine.settings import Settings
from tests.support import COMMAND, wait_until

NOON = 1_767_268_800.0
HOUR = Hourly(0.0, "day", False, 14, 0.97, "ok", "", vlf_peak=0.36, lf_peak=0.41, hf_peak=0.78)


def fit(hf, lf=0.11, **fields):
    values = {"coherence_hf": hf, "coherence_lf": lf, "coherence_hf_threshold": 0.3}
    return replace(PhaseResult("ok", "", 250, **values), **fields)


def rolling(t, **fields):
    fits = fit(0.52), fit(0.67, lf=0.73), fit(0.28)
    return replace(Rolling(t, 300.0, "strict", *fits, heart_rate=71, breath_rate=14), **fields)


def status(t, **fields):
    return replace(SubjectStatus(t, "running", 0.0, "ok", "ok", "absent"), **fields)


class Display:
    """A dashboard without a terminal, on a clock that the test moves."""

    def __init__(self, settings=None, **options):
        self.ward = Ward(settings or Settings(), **options)
        self.screen = Screen(self.ward)
        self.now = 0.0

    def take(self, t, *events, subject="bed1", start=NOON, chunks=(), **state):
        self.ward.take(Batch(subject, start, events, chunks, status(t, **state)), self.now)
        return self

    def canvas(self, *keys, size=(80, 24), glyphs=UNICODE):
        self.ward.review(self.now)
        for key in keys:
            self.screen.press(key)
        canvas = Canvas.blank(*size, glyphs)
        self.screen.draw(canvas)
        return canvas

    def text(self, *keys, **options):
        return str(self.canvas(*keys, **options))


class Tmux:
    """The command in a terminal, which afterwards shows its exit status."""

    def __init__(self, *arguments):
        if shutil.which("tmux") is None:
            pytest.skip("tmux is not installed")
        self._tmux = ["tmux", "-u", "-L", f"cardioresp-{uuid.uuid4().hex}"]
        command = shlex.join(["env", "-u", "LC_ALL", "LANG=C.UTF-8", *COMMAND, *arguments])
        script = f"{command}; echo exit $?; while read line; do :; done"
        self("-f", os.devnull, "new", "-d", "-x", "80", "-y", "24", "sh", "-c", script)

    def __call__(self, *arguments):
        return subprocess.check_output([*self._tmux, *arguments], encoding="utf-8")

    def shows(self, *texts):
        """Wait for a screen that has all of these."""
        screens = []

        def look():
            screens[:] = [self("capture-pane", "-p")]
            return all(text in screens[0] for text in texts)

        try:
            wait_until(look, timeout=180)
        except AssertionError:
            pytest.fail(f"never saw {texts} in\n{screens[0]}")
        return screens[0]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        shell = psutil.Process(int(self("display", "-p", "#{pane_pid}")))
        for process in shell.children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self("kill-server")
