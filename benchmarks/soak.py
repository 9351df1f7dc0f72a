"""Days of signal through kills of service, broker and sender: python -m benchmarks.soak

A simulated subject is sent through Mosquitto on an accelerated clock, which runs on while the
sender is dead, as a patient does. Every kill is SIGKILL. The service is killed only in the first
third, so that one process then lives long enough for its memory to mean something. The exit
status is 1 if a guarantee was broken.
"""

import argparse
import json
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

from stream_adapters.sinks.store import Results
from stream_adapters.sinks.store.layout import PUBLISHED
from stream_adapters.sources import simulator
from stream_adapters.sources.payloads import encode_binary
from stream_engine import Chunk
from tests.adapters.live.rig import START, Peer, Running
from tests.support import Mosquitto, wait_until

HOUR_S = 3600
PACKET_S = 10
RATES = {"ecg": 250, "resp": 25}
# The listener takes QoS 0 and so never writes, which lets it read all that a dying broker sent it.
BROKER = "allow_anonymous true\nmax_queued_messages 0\nqueue_qos0_messages true\npersistence true\n"


def send(port, began, speed, hours):
    """The sender's process: one simulated hour over and over, each packet when it is due."""
    scenario = simulator.Scenario(duration_s=HOUR_S, ecg_hz=RATES["ecg"], resp_hz=RATES["resp"])
    hour = {c: simulator.signal(scenario, c).reshape(HOUR_S // PACKET_S, -1) for c in RATES}
    port = int(port)
    while True:
        try:
            sender = Peer(port)
            break
        except OSError:
            time.sleep(0.1)
    for index in count(max(0, int((time.time() - began) * speed / PACKET_S))):
        if index * PACKET_S >= hours * HOUR_S:
            break
        time.sleep(max(0.0, began + index * PACKET_S / speed - time.time()))
        for channel, packets in hour.items():
            chunk = Chunk(
                channel, START + index * PACKET_S, RATES[channel], packets[index % len(packets)]
            )
            sender.client.publish(f"cardioresp/a/in/{channel}", encode_binary(chunk), 1)
    time.sleep(60)


class Listener(Peer):
    newest_t = 0.0

    def hear(self, message):
        record = json.loads(message.payload)
        if "id" in record and not message.retain:
            self.heard.append((record["id"], message.topic.rpartition("/")[2], record["t"]))
            self.newest_t = max(self.newest_t, record["t"])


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

    def start_sender():
        plan = map(str, (broker.port, began, options.speed, options.hours))
        process = subprocess.Popen([sys.executable, "-m", "benchmarks.soak", "--send", *plan])
        stack.callback(lambda: (process.kill(), process.wait()))
        return process

    service = start_service().wait_for("ready")
    broker.process.send_signal(signal.SIGUSR1)  # saves both sessions, to outlive the kills
    wait_until((folder / "mosquitto.db").exists)
    began, wall_s = time.time() + 5, options.hours * HOUR_S / options.speed
    sender, plan, memory = start_sender(), schedule(options.kills, options.hours * HOUR_S), []
    recovered_t = 0.0
    while listener.newest_t < options.hours * HOUR_S - 60:
        assert time.time() < began + 3 * wall_s + 120, f"results stopped:\n{service.log[-2000:]}"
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
                sender = start_sender()
            else:
                broker.start()
            recovered_t = listener.newest_t + 600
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
    parser.add_argument("--speed", type=float, default=800, help="times real time")
    parser.add_argument("--send", nargs=4, type=float, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.send:
        return send(*options.send)
    from stream_engine.monitor import warm_up  # here, so that the sender starts quickly

    warm_up()
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        listener, memory = soak(Path(name), options, stack)
        print(f"| {options.hours:g} hours, {options.kills} kills | |\n|---|---|")
        return 0 if judge(Path(name, "out", "a"), listener.heard, memory) else 1


if __name__ == "__main__":
    sys.exit(main())
