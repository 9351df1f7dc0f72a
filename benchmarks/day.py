"""CPU, waiting and memory of `analyze` beside the baseline: python -m benchmarks.day [--long 240]

Each is a whole process, run in turn on one simulated recording with a warm compile cache.
Waiting means something only on an otherwise idle machine.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from stream_adapters.files.edf_writer import Track, write_edf
from stream_adapters.simulator import Scenario, simulate
from tests.support import COMMAND


def write_recording(path, hours):
    scenario = Scenario(duration_s=3600 * hours, day_night=True, resp_hz=250)
    tracks = {"ecg": Track("ECG", 250, -5, 5), "resp": Track("Resp", 250, -5, 5)}
    began = datetime.fromtimestamp(scenario.start, UTC)
    write_edf(path, simulate(scenario, chunk_s=600), tracks, began=began)
    return path


def measure(command):
    """CPU seconds, elapsed seconds and peak resident megabytes of one process."""
    # The peer gets the single BLAS thread that the command gives itself: more only cost it CPU.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    began = time.perf_counter()
    child = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    assert child.returncode == 0, command
    return usage.ru_utime + usage.ru_stime, time.perf_counter() - began, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--long", type=float, help="hours of a further, longer recording")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def analyze(path, *flags):
            return [*COMMAND, "analyze", path, "--out", folder / "out", "--overwrite", *flags]

        warm = write_recording(folder / "warm.edf", 0.2)
        measure(analyze(warm))
        day = write_recording(folder / "day.edf", options.hours)
        commands = {
            "baseline": [sys.executable, "-m", "benchmarks.baseline", day],
            "analyze --surrogates 0": analyze(day, "--surrogates", "0"),
            "analyze": analyze(day),
        }
        measure([*commands["baseline"][:-1], warm])
        rounds = [[measure(c) for c in commands.values()] for _ in range(options.repeats)]
        rows = {
            name: (options.hours, *map(statistics.median, zip(*runs, strict=True)))
            for name, runs in zip(commands, zip(*rounds, strict=True), strict=True)
        }
        if options.long:
            long = write_recording(folder / "long.edf", options.long)
            found = measure(analyze(long))
            rows["analyze, long"] = (options.long, *found)
    print("| Work | Hours | CPU, s | Times less | Waiting, s | Times less | Peak memory, MB |")
    print("|---|---|---|---|---|---|---|")
    for name, (hours, *seconds, peak_mb) in rows.items():
        cells = (
            f"{own:.1f} | {peer / options.hours / (own / hours):.1f}"
            for own, peer in zip(seconds, rows["baseline"][1:], strict=False)
        )
        print(f"| {name} | {hours:g} | {' | '.join(cells)} | {peak_mb:.0f} |")


if __name__ == "__main__":
    main()
