"""A cluster under fire: python -m benchmarks.cluster [--subjects 10] [--pause 25]

Three servers run on config/nats.conf, with TLS and logins, and three processes on
config/cluster.toml with a folder each. Simulated subjects send 250 Hz ECG and 25 Hz respiration in
real time, by MQTT at QoS 1, after twelve minutes sent at once. They begin a second apart, so that
every fault strikes just before some subject's row. The owner is killed and started again in an
empty folder, the next owner is frozen and thawed, and the server that has each role in turn is
killed and started again. The same packets then go through Mosquitto to one undisturbed process,
and the tables of the two runs are compared.
"""

import argparse
import json
import re
import signal
import tempfile
import threading
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from stream_adapters.simulator import Scenario, simulate
from tests.adapters.programs.cluster.rig import Client, Cluster, difference, table
from tests.adapters.programs.live.rig import Running
from tests.support import Mosquitto, cardioresp, wait_until

PACKET_S = 0.5
LEAD_IN_S = 720  # longer than the past that a new owner analyses again
HOP_S = 5
FAULTS = 8
SAME = 1e-6
TABLES = ("rolling", "epochs", "granger", "hourly", "beats", "breaths")


def signals(number, seconds):
    scenario = Scenario(duration_s=seconds, seed=number, heart_rate=60 + number % 25)
    return [replace(c, samples=c.samples.round(4)) for c in simulate(scenario, PACKET_S)]


def joined(chunks, size=60):
    """The same signal in fewer packets."""
    for first in range(0, len(chunks), 2 * size):
        for parts in (chunks[first + k : first + 2 * size : 2] for k in (0, 1)):
            yield replace(parts[0], samples=np.concatenate([part.samples for part in parts]))


def send_in_real_time(device, people, start, first):
    due = [(chunk, name) for name, chunks in people.items() for chunk in chunks[first:]]
    for chunk, name in sorted(due, key=lambda pair: pair[0].t):
        time.sleep(max(0.0, start + chunk.t + PACKET_S - time.time()))
        device.send(name, [chunk], start)


def owner_among(processes):
    def is_owner(process):
        is_alive = process.process.poll() is None
        return is_alive and process.log.count("now owns") > process.log.count("has taken")

    return wait_until(lambda: next(filter(is_owner, processes), None))


def cause_faults(cluster, processes, device, pause_s):
    """Gives each fault's name and moment."""
    time.sleep(pause_s / 2)
    yield "The owner is killed", time.monotonic()
    owner_among(processes).kill()
    time.sleep(pause_s / 2)
    processes.append(cluster.process("d", "1/1"))
    time.sleep(pause_s / 2)
    yield "The owner is frozen, and later thawed", time.monotonic()
    frozen = owner_among(processes)
    frozen.process.send_signal(signal.SIGSTOP)
    time.sleep(pause_s / 2)
    frozen.process.send_signal(signal.SIGCONT)
    time.sleep(pause_s / 2)
    roles = {
        "leads the packets": lambda: cluster.leader("STREAM.INFO.cardioresp-packets"),
        "leads the consumer": lambda: cluster.leader("CONSUMER.INFO.cardioresp-packets.shard-1"),
        "leads the results": lambda: cluster.leader("STREAM.INFO.cardioresp-results"),
        "leads the MQTT queue": lambda: cluster.leader("STREAM.INFO.$MQTT_msgs"),
        "the owner uses": lambda: cluster.at(server_port_of(owner_among(processes))),
        "the devices use": lambda: cluster.at(device.client.port),
    }
    for role, find in roles.items():
        server = find()
        yield f"The server that {role} is killed", time.monotonic()
        server.kill()
        time.sleep(2 * pause_s / 3)
        server.start()
        time.sleep(pause_s / 3)


def server_port_of(process):
    return int(re.findall(r"connected to the cluster at .*:(\d+)", process.log)[-1])


def under_fire(folder, people, pause_s, last_t):
    first = int(2 * LEAD_IN_S / PACKET_S)
    with Cluster(folder, any_subject=True) as cluster:
        processes = [cluster.process(name, "1/1") for name in "abc"]
        for process in processes:
            process.wait_for("ready")
        viewer = cluster.client("viewer", "cardioresp/+/rolling", "cardioresp/+/late/rolling")
        device, start = cluster.client("bed1"), round(time.time()) - LEAD_IN_S
        for name, chunks in people.items():
            device.send(name, joined(chunks[:first]), start)
        sender = threading.Thread(target=send_in_real_time, args=(device, people, start, first))
        sender.start()
        for name in people:
            viewer.wait_for_row(name, LEAD_IN_S, 600)
        faults = list(cause_faults(cluster, processes, device, pause_s))
        sender.join()
        for name in people:
            viewer.wait_for_row(name, last_t, 300)
        time.sleep(2)
        owner = owner_among(processes)
        for process in sorted(processes, key=lambda process: process is owner):
            if process.process.poll() is None:
                process.stop()
    return start, faults, viewer


def undisturbed(folder, people, start, last_t):
    config = "allow_anonymous true\nmax_queued_messages 0\n"
    with Mosquitto(folder / "mosquitto", config) as broker:
        flags = "--mqtt", broker.url, "--out", folder / "single", "--timezone", "UTC"
        with (
            Running(folder / "logs" / "single", *flags) as single,
            Client([broker.port], "cardioresp/+/rolling") as client,
        ):
            single.wait_for("ready")
            for name, chunks in people.items():
                client.send(name, joined(chunks), start)
                client.wait_for_row(name, last_t, 600)
            time.sleep(2)
            single.stop()


def report_pauses(faults, viewer, people):
    firsts = {}
    for message in viewer.messages("+/rolling"):
        row = json.loads(message.payload)
        firsts.setdefault((row["subject"], row["t"]), message.timestamp)
    heard = [sorted(at for (who, _), at in firsts.items() if who == name) for name in people]
    print("| Fault | Longest silence, s | Longest wait for one subject's row, s |\n|---|---|---|")
    for (name, begin), (_, end) in pairwise([*faults, ("", float("inf"))]):
        silence_s, *waits_s = (
            max(b - a for a, b in pairwise(times) if b > begin and a < end - HOP_S)
            for times in (sorted(firsts.values()), *heard)
        )
        print(f"| {name} | {silence_s:.1f} | {max(waits_s):.1f} |")
    repeats = len(viewer.messages("+/rolling")) - len(firsts)
    late = len(viewer.messages("+/late/rolling"))
    print(
        f"\n{len(firsts)} rolling rows were heard, with {repeats} repeats and {late} revisions.\n"
    )
    return firsts


def report_tables(folder, people, heard):
    exported = cardioresp("export", folder / "hosts").stdout.splitlines()
    whole = {path.name: path for path in (Path(line.partition(": ")[2]) for line in exported)}
    print("| Table | Rows | Missing | Extra | Largest difference |\n|---|---|---|---|---|")
    faulty = 0
    for kind in TABLES:
        ours, theirs = (
            {(name, row["t"]): row for name in people for row in table(place(name), kind)}
            for place in (whole.get, (folder / "single").joinpath)
        )
        missing, extra = len(theirs.keys() - ours.keys()), len(ours.keys() - theirs.keys())
        shared = ours.keys() & theirs.keys()
        worst = max((difference(ours[key], theirs[key]) for key in shared), default=0.0)
        print(f"| {kind} | {len(theirs)} | {missing} | {extra} | {worst:.1g} |")
        faulty += missing + extra + (worst > SAME)
        if kind == "rolling":
            unheard = sum((name, float(t)) not in heard for name, t in theirs)
    print(f"\n{unheard} of the single process's rolling rows were never heard.")
    return faulty + unheard


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--subjects", type=int, default=10)
    parser.add_argument("--pause", type=int, default=25, help="seconds between faults")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the logs and folders here")
    options = parser.parse_args()
    seconds = LEAD_IN_S + (FAULTS + 1) * options.pause + options.subjects
    people = {
        f"ward.{n}": [replace(chunk, t=chunk.t + n % HOP_S) for chunk in signals(n, seconds)]
        for n in range(options.subjects)
    }
    with tempfile.TemporaryDirectory() as name:
        folder, last_t = options.keep or Path(name), seconds - 15
        start, faults, viewer = under_fire(folder, people, options.pause, last_t)
        heard = report_pauses(faults, viewer, people)
        undisturbed(folder, people, start, last_t)
        raise SystemExit(bool(report_tables(folder, people, heard)))


if __name__ == "__main__":
    main()
