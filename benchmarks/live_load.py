"""Many live subjects on one core: python -m benchmarks.live_load [--subjects 200] [--seconds 600]

Each simulated subject sends 250 Hz ECG and 25 Hz respiration through Mosquitto as JSON at QoS 1,
two packets a second each, to `cardioresp run --out` with default analyses. The service has one
core, and the broker and the sender have the others. Five minutes are sent first at full speed, so
that every window measured is a full one. A monitor run beforehand tells which packet completes
each window; latency runs from publishing that packet to hearing the result.

With --cluster, one nats-server takes the place of Mosquitto, and a standby runs beside the service.

The peer is the least that any Python consumer must do: aiomqtt and json.loads, on the same load.
"""

import argparse
import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import aiomqtt
import numpy as np
import psutil

from stream_adapters.mqtt.payloads import encode_json
from stream_adapters.simulator import Scenario, simulate
from stream_engine import Monitor, Settings
from stream_engine.events import Rolling
from tests.adapters.programs.cluster.rig import Server
from tests.adapters.programs.live.rig import START, Peer, Running
from tests.support import Mosquitto, wait_until

PACKET_S = 0.5
LEAD_IN_S = 300
STAGGER_S = 60  # the period of the surrogate tests
SETTLE_S = 10  # not timed: every subject resumes at once after waiting for the others' lead-in
PEOPLE = 25  # distinct signals, shared among the subjects
TARGET_MS = 250
CORES = sorted(os.sched_getaffinity(0))
TIMINGS = {
    "spread": "subjects began at different times",
    "together": "subjects began within one packet's time, so their windows end together",
    "aligned": "all packets are sent, and all windows end, at the same instant",
}


@cache
def person(seed, seconds):
    """Each step's chunks and payloads, and the step that completes each window."""
    scenario = Scenario(
        duration_s=seconds, seed=seed, heart_rate=60 + seed, breath_rate=11 + seed % 6
    )
    chunks = [
        replace(chunk, samples=chunk.samples.round(4)) for chunk in simulate(scenario, PACKET_S)
    ]
    steps = list(zip(chunks[::2], chunks[1::2], strict=True))
    monitor, completes = Monitor(Settings(surrogates=0)), {}
    for index, step in enumerate(steps):
        events = [event for chunk in step for event in monitor.feed(chunk)]
        completes |= {event.t: index for event in events if isinstance(event, Rolling)}
    payloads = [[(c.channel, encode_json(replace(c, t=START + c.t))) for c in s] for s in steps]
    return steps, payloads, completes


class Subject:
    def __init__(self, number, count, seconds, timing):
        self.name = f"bed{number}"
        length_s = LEAD_IN_S + STAGGER_S + SETTLE_S + seconds
        self.steps, self.payloads, self.completes = person(number % PEOPLE, length_s)
        stagger = np.random.default_rng(number).integers(STAGGER_S / PACKET_S)
        self.first = int(LEAD_IN_S / PACKET_S + (timing == "spread") * stagger)
        self.offset_s = (timing != "aligned") * PACKET_S * number / count
        self.sent = {}

    def lead_in(self):
        for parts in zip(*self.steps[: self.first], strict=True):
            yield replace(parts[0], samples=np.concatenate([part.samples for part in parts]))


class Listener(Peer):
    rows = 0

    def hear(self, message):
        self.rows += message.topic.endswith("rolling")
        self.heard.append((message.timestamp, message.topic, message.payload))

    def parsed(self, kind):
        return [(at, json.loads(text)) for at, topic, text in self.heard if topic.endswith(kind)]


def send_in_real_time(sender, subjects, seconds):
    """Returns how far the sender itself fell behind at worst."""
    began, behind_s = time.monotonic(), 0.0
    for tick in range(int((SETTLE_S + seconds) / PACKET_S)):
        for subject in subjects:
            early_s = began + tick * PACKET_S + subject.offset_s - time.monotonic()
            behind_s = max(behind_s, -early_s)
            if early_s > 0:
                time.sleep(early_s)
            subject.sent[subject.first + tick] = time.monotonic()
            for channel, payload in subject.payloads[subject.first + tick]:
                sender.client.publish(f"cardioresp/{subject.name}/in/{channel}", payload, 1)
    return behind_s


def core_shares(pids, work):
    def cpu_s():
        return np.array([sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids])

    before, began = cpu_s(), time.monotonic()
    result = work()
    return (cpu_s() - before) / (time.monotonic() - began), result


def mqtt_port(broker):
    return broker.mqtt_port if isinstance(broker, Server) else broker.port


def on_its_own_core():
    os.sched_setaffinity(0, CORES[:1])


def measure(broker, subjects, seconds):
    topics = "cardioresp/+/rolling", "cardioresp/+/status", "cardioresp/service/+/event"
    with tempfile.TemporaryDirectory() as name:
        link = "--cluster" if isinstance(broker, Server) else "--mqtt", broker.url
        arguments = *link, "--out", Path(name, "out")
        with (
            Listener(mqtt_port(broker), *topics) as listener,
            Peer(mqtt_port(broker)) as sender,
            Running(Path(name), *arguments, preexec_fn=on_its_own_core) as service,
            ExitStack() as stack,
        ):
            service.wait_for("ready")
            beside = {"broker %": broker.process.pid}
            if isinstance(broker, Server):
                standby = Running(Path(name, "standby"), *link, "--out", Path(name, "copy"))
                beside["standby %"] = stack.enter_context(standby).wait_for("ready").process.pid
            for subject in subjects:
                sender.send(subject.name, subject.lead_in())
            rows = sum(step < s.first for s in subjects for step in s.completes.values())
            wait_until(lambda: listener.rows >= rows or service.process.poll() is not None, 900)
            assert service.process.poll() is None, service.log
            time.sleep(2)
            pid = service.process.pid
            print(f"measuring process {pid} for {seconds} s", file=sys.stderr)
            psutil.cpu_percent(percpu=True)
            (cpu, *shares), behind_s = core_shares(
                [pid, *beside.values()], lambda: send_in_real_time(sender, subjects, seconds)
            )
            others = max(0.0, psutil.cpu_percent(percpu=True)[CORES[0]] - 100 * cpu)
            memory_mb = psutil.Process(pid).memory_info().rss / 2**20
            time.sleep(2)
            service.stop()

    heard = {(row["subject"], row["t"]): at for at, row in listener.parsed("rolling")}
    latencies_ms = [
        1000 * (heard.get((subject.name, t), np.inf) - subject.sent[step])
        for subject in subjects
        for t, step in subject.completes.items()
        if step in subject.sent and step >= subject.first + SETTLE_S / PACKET_S
    ]
    final = {status["subject"]: status for _, status in listener.parsed("status")}
    p50, p99, worst = np.percentile(latencies_ms, [50, 99, 100], method="higher")
    return {
        "subjects": len(subjects),
        "windows": len(latencies_ms),
        "missing": int(np.isinf(latencies_ms).sum()),
        "dropped": sum(status["dropped"] + status["malformed"] for status in final.values()),
        "overloads": sum(event["code"] == "overload" for _, event in listener.parsed("event")),
        "core %": round(100 * cpu, 1),
        **{key: round(100 * share, 1) for key, share in zip(beside, shares, strict=True)},
        "others on it %": round(others, 1),
        "MB": round(memory_mb),
        "p50 ms": p50.round(),
        "p99 ms": p99.round(),
        "max ms": worst.round(),
        "sender's lag ms": round(1000 * behind_s),
    }


def measure_peer(broker, subjects, seconds):
    command = [sys.executable, "-m", "benchmarks.live_load", "--consume", str(mqtt_port(broker))]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=on_its_own_core) as consumer,
        Peer(mqtt_port(broker)) as sender,
    ):
        try:
            consumer.stdout.readline()
            work = partial(send_in_real_time, sender, subjects, seconds)
            return core_shares([consumer.pid], work)[0][0]
        finally:
            consumer.kill()


async def consume(port):
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("cardioresp/+/in/+", qos=1)
        print("subscribed", flush=True)
        async for message in client.messages:
            json.loads(message.payload)


def keeps_up(row):
    return row["p99 ms"] < TARGET_MS and not (row["missing"] or row["dropped"] or row["overloads"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--subjects", type=int, default=200)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--timing", choices=TIMINGS, default="spread", help=str(TIMINGS))
    parser.add_argument("--peer-seconds", type=int, default=30, help="0 leaves the peer out")
    parser.add_argument("--search", type=int, default=0, metavar="TRIALS", help="find saturation")
    parser.add_argument("--cluster", action="store_true", help="go through nats-server")
    parser.add_argument("--consume", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.consume:
        return asyncio.run(consume(options.consume))
    os.sched_setaffinity(0, CORES[1:] or CORES)

    def trial(count, measure, seconds):
        subjects = [Subject(n, count, options.seconds, options.timing) for n in range(count)]
        config = "allow_anonymous true\nmax_queued_messages 0\nset_tcp_nodelay true\n"
        make = Server if options.cluster else partial(Mosquitto, config=config)
        with tempfile.TemporaryDirectory() as name, make(Path(name)) as broker:
            return measure(broker, subjects, min(seconds, options.seconds))

    rows, count, passed, failed = [], options.subjects, 0, None
    for _ in range(1 + options.search):
        rows.append(trial(count, measure, options.seconds))
        passed, failed = (count, failed) if keeps_up(rows[-1]) else (passed, count)
        count = (passed + failed + 1) // 2 if failed else 2 * count
    print(f"{options.seconds} s; {TIMINGS[options.timing]}\n")
    lines = [rows[0], ["---"] * len(rows[0]), *([f"{v:g}" for v in row.values()] for row in rows)]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines))
    if options.search:
        print(f"\nKeeps up with {passed} subjects" + (f", and not with {failed}" if failed else ""))
    if options.peer_seconds:
        peer = 100 * trial(options.subjects, measure_peer, options.peer_seconds)
        print(
            f"\nBare aiomqtt and json: {peer:.1f}% of a core; ratio {rows[0]['core %'] / peer:.1f}"
        )
    return None


if __name__ == "__main__":
    main()
