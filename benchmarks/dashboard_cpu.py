"""CPU that one live subject takes with the dashboard, beside the same service with only a log.

Each is a whole `cardioresp demo` process on a pseudo-terminal, so the figures include the
simulator, the service, the default surrogate tests and the embedded broker. They are taken in real
time, after the demo's fast-forward has filled every panel. The target is under 5% of a core.
"""

import argparse
import os
import pty
import re
import subprocess
import sys
import termios
import threading
import time

import psutil

COMMAND = [sys.executable, "-m", "stream_adapters", "demo"]
REAL_TIME = re.compile(rb"02:00:0[5-9]")  # the demo's clock once the fast-forward is over
WARMED_UP = re.compile(rb"coherence")
START_S = 300


def measure(arguments, ready, seconds, size):
    """Share of a core, and bytes a second sent to the terminal."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, size[::-1])
    terminal = {"TERM": "xterm-256color", "LANG": "C.UTF-8", "TZ": "UTC"}
    streams = {"stdin": theirs, "stdout": theirs, "stderr": theirs}
    process = subprocess.Popen([*COMMAND, *arguments], env=os.environ | terminal, **streams)
    os.close(theirs)
    started, written = threading.Event(), [0]

    def read():
        try:
            while data := os.read(ours, 65_536):
                written[0] += len(data)
                if ready.search(data):
                    started.set()
        except OSError:  # the process has ended
            return

    threading.Thread(target=read, daemon=True).start()
    try:
        if not started.wait(START_S):
            raise SystemExit("the demo did not reach real time")
        cpu = psutil.Process(process.pid).cpu_times
        cpu_before, bytes_before = sum(cpu()[:2]), written[0]
        time.sleep(seconds)
        return (sum(cpu()[:2]) - cpu_before) / seconds, (written[0] - bytes_before) / seconds
    finally:
        process.terminate()
        process.wait()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120, help="length of each measurement")
    parser.add_argument("--sizes", nargs="+", default=["80x24", "200x60"], metavar="COLUMNSxROWS")
    parser.add_argument("--no-peer", action="store_true", help="skip the log and its 2 min warm-up")
    options = parser.parse_args()
    print("| Display | Share of a core | To the terminal | Against the log |\n|---|---|---|---|")
    peer = None
    if not options.no_peer:
        arguments = ["--headless", "--speed", "1", "--duration", "inf"]
        peer, _ = measure(arguments, WARMED_UP, options.seconds, (80, 24))
        print(f"| Log | {peer:.1%} | | |", flush=True)
    for size in options.sizes:
        share, rate = measure([], REAL_TIME, options.seconds, tuple(map(int, size.split("x"))))
        ratio = f"{share / peer:.1f} times" if peer else ""
        print(f"| Dashboard, {size} | {share:.1%} | {rate / 1000:.0f} kB/s | {ratio} |", flush=True)


if __name__ == "__main__":
    main()
