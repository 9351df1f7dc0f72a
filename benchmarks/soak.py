"""Days of signal through kills of service, broker and sender: python -m benchmarks.soak

A simulated subject is sent through Mosquitto as fast as the service can follow. Signal goes on
coming while service or broker is dead, and a dead sender leaves a gap.

Every kill is SIGKILL. The service is killed only in the first third, so that one process then
lives long enough for its memory to mean something. The exit status is 1 if a guarantee was broken.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import count, pairwise
from pathlib import Path

import psutil

from stream_adapters import simulator
from stream_adapters.mqtt.payloads import encode_binary
from stream_adapters.results.store import Results
from stream_adapters.results.store.layout import PUBLISHED
from stream_engine import Chunk
from tests.adapters.programs.live.rig import START, Peer, Running
from tests.support import Mosquitto, wait_until

HOUR_S = 3600
PACKET_S = 10
LEAD_S = 900  # how far the sender runs ahead of the results before it slows down
SLOWEST = 100  # times real time
RATES = {"ecg": 250, "resp": 25}
# The listener takes QoS 0 and so never writes, which lets it read all that a dying broker sent it.
BROKER = "allow_anonymous true\nmax_queued_messages 0\nqueue_qos0_messages true\npersistence true\n"


class Listener(Peer):
    newest_t = 0.0

    def hear(self, message):
        record = json.loads(message.payload)
        if "id" in record and not message.retain:
            self.heard.append((record["id"], message.topic.rpartition("/")[2], record["t"]))
            self.newest_t = max(self.newest_t, record["t"])


def send(port, from_t):
    """The sender's process: one simulated hour over and over, until it is killed."""
    scenario = simulator.Scenario(duration_s=HOUR_S, ecg_hz=RATES["ecg"], resp_hz=RATES["resp"])
    hour = {c: simulator.signal(scenario, c).reshape(HOUR_S // PACKET_S, -1) for c in RATES}
    sender, parent = Listener(port, "cardioresp/a/rolling", qos=0), os.getppid()
    for index in count(from_t // PACKET_S):
        if os.getppid() != parent:
            return
        if index * PACKET_S > sender.newest_t + LEAD_S:
            time.sleep(PACKET_S / SLOWEST)
        for channel, packets in hour.items():
            t, samples = START + index * PACKET_S, packets[index % len(packets)]
            payload = encode_binary(Chunk(channel, t, RATES[channel], samples))
            sender.client.publish(f"cardioresp/a/in/{channel}", payload, 1)


def schedule(kills, duration_s):
    """The time in the results at which each kill falls, and on what."""
    rng, third = random.Random(0), kills // 3
    early = ["service"] * third + ["broker", "sender"][: kills - third]
    late = [("broker", "sender")[k % 2] for k in range(kills - len(early))]
    rng.shuffle(early)
    plan = []
    for victims, begin, end in [(early, 0.04, 0.36), (late, 0.4, 0.95)]:
        for k, victim in enumerate(victims):
            share = begin + (end - begin) * (k + 0.3 * rng.random()) / len(victims)
            plan.append((share * duration_s, victim))
    return plan


def soak(folder, options, stack):
    """Returns the listener, and (process, t, megabytes) five times a second."""
    broker = stack.enter_context(Mosquitto(folder, f"{BROKER}persistence_location {folder}/\n"))
    listener = stack.enter_context(Listener(broker.port, "cardioresp/a/+", name="soak", qos=0))

    def start_service():
        return stack.enter_context(Running(folder, "--mqtt", broker.url, "--out", folder / "out"))

    def start_sender(from_t):
        plan = str(broker.port), str(int(from_t))
        process = subprocess.Popen([sys.executable, "-m", "benchmarks.soak", "--send", *plan])
        stack.callback(lambda: (process.kill(), process.wait()))
        return process

    service = start_service().wait_for("ready")
    broker.process.send_signal(signal.SIGUSR1)  # saves both sessions, to outlive the kills
    wait_until((folder / "mosquitto.db").exists)
    deadline = time.monotonic() + options.hours * HOUR_S / SLOWEST + 300
    sender, plan, memory = start_sender(0), schedule(options.kills, options.hours * HOUR_S), []
    recovered_t = 0.0
    while listener.newest_t < options.hours * HOUR_S:
        assert time.monotonic() < deadline, f"results stopped:\n{service.log[-2000:]}"
        time.sleep(0.2)
        megabytes = psutil.Process(service.process.pid).memory_info().rss / 2**20
        memory.append((service.process.pid, listener.newest_t, megabytes))
        if plan and listener.newest_t > max(plan[0][0], recovered_t):
            victim = plan.pop(0)[1]
            print(f"hour {listener.newest_t / HOUR_S:.1f}: killing the {victim}", file=sys.stderr)
            {"service": service, "broker": broker, "sender": sender}[victim].kill()
            time.sleep(0.5)
            if victim == "service":
                service = start_service()
            elif victim == "sender":
                sender = start_sender(listener.newest_t + 1.5 * LEAD_S)
            else:
                broker.start()
            recovered_t = listener.newest_t + 3 * LEAD_S
    assert not plan, "the run was too short for its kills"
    service.stop()
    time.sleep(1)
    return listener, memory


def judge(folder, heard, memory):
    with Results(folder) as results:
        stored = {
            f"{results.header.store_id}-{seq}": (kind.topic, t)
            for kind in PUBLISHED
            for seq, t in results.query(f"SELECT seq, t FROM {kind.table}")
        }
    arrived = {id_: (topic, t) for id_, topic, t in heard}
    rows = [row for row in stored.values() if row[0] != "event"]
    # A later hourly or day-night row takes the place of an earlier one with the same time.
    replaced = {row for row in rows if row[0] in ("hourly", "daynight")}
    order = [int(id_.rpartition("-")[2]) for id_ in arrived]
    first_hour = next(megabytes for _, t, megabytes in memory if t >= HOUR_S)
    last_life = [(t, megabytes) for pid, t, megabytes in memory if pid == memory[-1][0]]
    growth = max(megabytes for *_, megabytes in memory) / first_hour - 1
    faults = {
        "Published and not in the store": sum(
            id_ not in stored and row not in replaced for id_, row in arrived.items()
        ),
        "Stored and not delivered": len(stored.keys() - arrived.keys()),
        "Delivered out of order": sum(later < earlier for earlier, later in pairwise(order)),
        "Duplicate rows in the store": len(rows) - len(set(rows)),
    }
    figures = {
        "Results stored": len(stored),
        "Hourly rows": sum(topic == "hourly" for topic, _ in rows),
        "Sent more than once": len(heard) - len(arrived),
        "Memory after the first hour": f"{first_hour:.0f} MB",
        "Highest memory": f"{growth:+.1%}",
        "Memory at the end": f"{last_life[-1][1] / first_hour - 1:+.1%}",
        "Life of the last process": f"{(last_life[-1][0] - last_life[0][0]) / HOUR_S:.0f} h",
    }
    print("\n".join(f"| {name} | {value} |" for name, value in (faults | figures).items()))
    return not any(faults.values()) and growth <= 0.1


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--hours", type=float, default=72)
    parser.add_argument("--kills", type=int, default=24)
    parser.add_argument("--send", nargs=2, type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.send:
        return send(*options.send)
    from stream_engine.warmup import warm_up  # here, so that the sender starts quickly

    warm_up()
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        listener, memory = soak(Path(name), options, stack)
        print(f"| {options.hours:g} hours, {options.kills} kills | |\n|---|---|")
        return 0 if judge(Path(name, "out", "a"), listener.heard, memory) else 1


if __name__ == "__main__":
    sys.exit(main())
