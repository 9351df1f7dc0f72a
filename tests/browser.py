"""Chromium without a window, driven over the DevTools protocol on a pair of pipes."""

import base64
import json
import os
import re
import select
import shutil
import signal
import tempfile
from contextlib import suppress
from itertools import count

from tests.support import wait_until

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync remote-debugging-pipe"
)
SHIFT = 8
NAVIGATED = re.compile("target navigated|context was destroyed|Cannot find default execution")
TIMEOUT_S = 120


class Browser:
    """One tab. `requests` are the addresses that it asked for, and `errors` what it logged.

    Listening for those slows the page by half, so a benchmark does without.
    """

    def __init__(self, width=1400, height=860, *, listens=True):
        self._domains = ("Runtime", "Log", "Network") if listens else ()
        self.size = {"width": width, "height": height}
        self.requests, self.errors = [], []
        self._ids, self._unread, self._session = count(1), b"", {}

    @staticmethod
    def program():
        return shutil.which("chromium")

    def __enter__(self):
        self._profile = tempfile.mkdtemp(prefix="cardioresp-chromium-")
        flags = [*FLAGS.split(), f"user-data-dir={self._profile}"]
        flags += ["no-sandbox"] * (os.geteuid() == 0)
        (commands, self._send), (self._hear, answers) = os.pipe(), os.pipe()
        actions = [(os.POSIX_SPAWN_OPEN, fd, os.devnull, os.O_WRONLY, 0) for fd in (1, 2)]
        actions += [(os.POSIX_SPAWN_DUP2, commands, 3), (os.POSIX_SPAWN_DUP2, answers, 4)]
        words = [self.program(), *(f"--{flag}" for flag in flags), "about:blank"]
        self._pid = os.posix_spawn(words[0], words, os.environ, file_actions=actions, setsid=True)
        os.close(commands)
        os.close(answers)
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in self._domains:
            self.call(f"{domain}.enable")
        self.resize(**self.size)
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self._pid, signal.SIGKILL)
        os.waitpid(self._pid, 0)
        os.close(self._send)
        os.close(self._hear)
        shutil.rmtree(self._profile, ignore_errors=True)

    def _next(self):
        while b"\0" not in self._unread:
            assert select.select([self._hear], [], [], TIMEOUT_S)[0], "Chromium does not answer"
            heard = os.read(self._hear, 1 << 20)
            assert heard, "Chromium has ended"
            self._unread += heard
        text, _, self._unread = self._unread.partition(b"\0")
        return json.loads(text)

    def call(self, method, **params):
        sent = {"id": next(self._ids), "method": method, "params": params, **self._session}
        os.write(self._send, json.dumps(sent).encode() + b"\0")
        while (message := self._next()).get("id") != sent["id"]:
            if message.get("method") == "Network.requestWillBeSent":
                self.requests.append(message["params"]["request"]["url"])
            elif message.get("method") in ("Runtime.exceptionThrown", "Log.entryAdded"):
                self.errors.append(message["params"])
        if method == "Runtime.evaluate" and NAVIGATED.search(str(message.get("error"))):
            return self.call(method, **params)  # the question is put to the page that came instead
        assert "error" not in message, message
        return message["result"]

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **metrics)

    def open(self, url):
        self.call("Page.navigate", url=url)

    def value(self, script):
        answer = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def text(self, element_id):
        return self.value(f"document.getElementById('{element_id}')?.innerText ?? ''")

    def wait_for(self, element_id, text):
        wait_until(lambda: text in self.text(element_id) or self.errors)
        assert not self.errors, self.errors

    def mouse(self, kind, x, y, **more):
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", x=x, y=y, **more)

    def drag(self, x, to_x, y, modifiers=0):
        held = {"button": "left", "clickCount": 1, "modifiers": modifiers}
        self.mouse("Moved", x, y)
        for kind, at in (("Pressed", x), ("Moved", (x + to_x) / 2), ("Moved", to_x)):
            self.mouse(kind, at, y, buttons=1, **held)
        self.mouse("Released", to_x, y, **held)

    def box(self, selector):
        return self.value(f"document.querySelector('{selector}').getBoundingClientRect().toJSON()")

    def click(self, selector):
        box = self.box(selector)
        for kind in ("Pressed", "Released"):
            middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
            self.mouse(kind, *middle, button="left", clickCount=1)

    def press(self, key):
        self.call("Input.dispatchKeyEvent", type="keyDown", key=key)

    def type(self, selector, text):
        self.click(selector)
        self.call("Input.insertText", text=text)
        self.call("Input.dispatchKeyEvent", type="keyDown", key="Enter", text="\r")

    def picture(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])
