"""Speed and memory of `view` on a day's recording: python -m benchmarks.view [--results DIR]

The command and Chromium are real processes. The peer is the usual first look at a recording:
reading the whole file with edfio, and drawing both signals with Matplotlib.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.day import measure, write_recording
from tests.browser import Browser
from tests.support import COMMAND

SPANS_S = (86_000, 21_600, 3600, 300, 240, 30, 5, 0.2)
PEER = """
import io, sys, edfio, numpy
from matplotlib.figure import Figure
figure = Figure((14, 8))
for axes, signal in zip(figure.subplots(2, sharex=True), edfio.read_edf(sys.argv[1]).signals):
    axes.plot(numpy.arange(len(signal.data)) / signal.sampling_frequency, signal.data)
figure.savefig(io.BytesIO(), format="png")
"""
# Each ends when the stretch has been painted with all of its signals.
PAINTED = """new Promise((done) => {
  const look = () => {
    const text = document.getElementById("range")?.textContent;
    if (!text || text.startsWith("Reading") || plot.ariaBusy !== "false") setTimeout(look, 5);
    else requestAnimationFrame(() => setTimeout(done));
  };
  look();
})"""
ZOOM = """new Promise((done) => {{
  addEventListener("hashchange", done, {{ once: true }});
  location.hash = "{}-{}";
}}).then(() => {})"""


class Watch:
    """Seconds on the clock, and of CPU in the command and the browser, since it last was read."""

    def __init__(self):
        self._used, self._at = {}, time.perf_counter()
        self.lap()

    def lap(self):
        wall_s, before = time.perf_counter() - self._at, sum(self._used.values())
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                self._used[child.pid] = sum(child.cpu_times()[:2])
        self._at = time.perf_counter()
        return wall_s, sum(self._used.values()) - before


def look_through(results, duration_s, repeats):
    places = np.random.default_rng(0)
    command = [*COMMAND, "view", results, "--no-browser"]
    with Browser(listens=False) as browser:
        time.sleep(3)  # a user's browser is already open
        watch = Watch()
        server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        try:
            browser.open(server.stdout.readline().split()[-1])
            browser.value(PAINTED)
            rows = {"From the command to the first view": watch.lap()}
            for span_s in (min(span_s, duration_s) for span_s in SPANS_S):
                laps = []
                for begin in places.uniform(0, duration_s - span_s, repeats):
                    watch.lap()
                    browser.value(ZOOM.format(begin, begin + span_s, PAINTED))
                    laps.append(watch.lap())
                rows[f"A zoom to {span_s:g} s"] = map(statistics.median, zip(*laps, strict=True))
            assert "Hz" in browser.value("plot.textContent"), browser.text("problem")
            heap_mb = browser.call("Runtime.getHeapUsage")["totalSize"] / 2**20
        finally:
            server.terminate()
            server.stdout.close()
            _, server.returncode, usage = os.wait4(server.pid, 0)
    return rows, usage.ru_maxrss / 1024, heap_mb


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--results", type=Path, help="use these results, and run no peer")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        results, peer = options.results or Path(name, "out"), None
        if not options.results:
            day = write_recording(Path(name, "day.edf"), options.hours)
            measure([*COMMAND, "analyze", day, "--out", results])
            peer = measure([sys.executable, "-c", PEER, day])
        rows, peak_mb, heap_mb = look_through(results, 3600 * options.hours, options.repeats)
    print("| Work | Time, s | CPU of command and browser, s |\n|---|---|---|")
    for work, (wall_s, cpu_s) in rows.items():
        print(f"| {work} | {wall_s:.2f} | {cpu_s:.2f} |")
    print(f"The command's peak memory is {peak_mb:.0f} MB, and the page's heap {heap_mb:.0f} MB.")
    if peer:
        cpu_s, _, peak_mb = peer
        print(f"The peer's one picture takes {cpu_s:.1f} s of CPU and {peak_mb:.0f} MB.")


if __name__ == "__main__":
    main()
