"""What workers gain: python -m benchmarks.workers [--subjects 200] [--seconds 60] [--workers 2]

The load of `benchmarks.live_load` goes to one process, and then to a service with workers. A
service is full when its busiest process is, so the gain is the ratio of the two busiest ones' CPU.
That holds where each process has a core, which this machine need not have.
"""

import argparse
import tempfile
from pathlib import Path

import psutil

from benchmarks.live_load import Listener, Subject, core_shares, send_in_real_time
from tests.adapters.programs.live.rig import Peer, Running
from tests.support import Mosquitto, wait_until


def measure(folder, subjects, seconds, workers):
    """Each process's share of a core, the first process's first, and their memory in MB."""
    config = "allow_anonymous true\nmax_queued_messages 0\nset_tcp_nodelay true\n"
    flags = "--out", folder / "out", "--workers", workers
    with (
        Mosquitto(folder, config) as broker,
        Listener(broker.port, "cardioresp/+/rolling") as listener,
        Peer(broker.port) as sender,
        Running(folder / "log", "--mqtt", broker.url, *flags) as service,
    ):
        service.wait_for("ready")
        for subject in subjects:
            sender.send(subject.name, subject.lead_in())
        rows = sum(step < s.first for s in subjects for step in s.completes.values())
        wait_until(lambda: listener.rows >= rows, 900)
        first = psutil.Process(service.process.pid)
        processes = [first, *first.children()]
        shares, _ = core_shares(
            [each.pid for each in processes], lambda: send_in_real_time(sender, subjects, seconds)
        )
        rows = sum(step <= max(s.sent) for s in subjects for step in s.completes.values())
        wait_until(lambda: listener.rows >= rows)
        return shares, sum(each.memory_info().rss for each in processes) / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--subjects", type=int, default=200)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    count, seconds, busiest = options.subjects, options.seconds, []
    subjects = [Subject(number, count, seconds, "spread") for number in range(count)]
    print("| Workers | First process, % of a core | Each worker | All | MB | Gain |")
    print("|---|---|---|---|---|---|")
    for workers in (1, options.workers):
        with tempfile.TemporaryDirectory() as name:
            shares, memory_mb = measure(Path(name), subjects, seconds, workers)
        busiest.append(max(shares))
        first, *others = (f"{100 * share:.1f}" for share in shares)
        cells = first, ", ".join(others), f"{100 * sum(shares):.1f}", f"{memory_mb:.0f}"
        print(f"| {workers} | {' | '.join(cells)} | {busiest[0] / busiest[-1]:.2f} |")


if __name__ == "__main__":
    main()
