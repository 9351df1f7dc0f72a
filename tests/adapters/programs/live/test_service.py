"""The installed command against a real Mosquitto: its topics, and each fault of a long night."""

import json
import resource
import signal
import subprocess
from functools import cache
from itertools import pairwise

import pytest

from stream_adapters.mqtt.shards import Shard
from stream_adapters.results.records import KIND_OF
from stream_adapters.results.store import Results, Store
from stream_adapters.simulator import Scenario, simulate
from stream_engine import Monitor, Settings
from stream_engine.events import Beat, Epoch, Hourly, Rolling
from tests.adapters.programs.live.rig import START, Peer
from tests.support import COMMAND, Mosquitto, cardioresp, free_port, wait_until

QUICK = ("--surrogates", 0)


@cache
def recording(seconds=300, seed=0):
    return list(simulate(Scenario(duration_s=seconds, seed=seed, ecg_hz=125), chunk_s=5))


def between(chunks, begin, end):
    return [chunk for chunk in chunks if begin <= chunk.t < end]


def expected_rows(chunks, surrogates=0):
    monitor = Monitor(Settings(surrogates=surrogates), start=START)
    events = [event for chunk in chunks for event in monitor.feed(chunk)] + monitor.finish()
    kind = KIND_OF[Rolling]
    return [dict(zip(kind.names, kind.row(e), strict=True)) for e in events if type(e) is Rolling]


def assert_same(records, rows):
    assert len(records) == len(rows)
    for record, row in zip(records, rows, strict=True):
        assert {name: record[name] for name in row} == pytest.approx(row, abs=1e-6)


def once_each(records):
    return list({record["id"]: record for record in records}.values())


def stored(folder, kind):
    with Results(folder) as results:
        return list(results.events(kind))


def states(peer):
    return peer.texts("cardioresp/service/+")


def test_topics_retention_rules_and_json_lines(mosquitto, peer, run, tmp_path):
    config = tmp_path / "c.toml"
    config.write_text(f"""
        service_id = "ward"
        jsonl = true
        broker.url = "{mosquitto.url}"
        mqtt_out = {{ home_assistant = true, spectra = true }}
        rules = [{{ name = "awake", value = "heart_rate", above = 40, for_s = 30 }}]
    """)
    service = run(config)
    wait_until(lambda: states(peer) == ["online"])
    peer.client.publish("cardioresp/bed 1/in/ecg", "{not json", 1)
    peer.send("bed 1", sorted(recording(), key=lambda chunk: chunk.channel))
    peer.wait_for_row("bed 1", 290)
    service.stop()
    wait_until(lambda: states(peer) == ["online", "offline"])

    rows = peer.records("bed 1/rolling")
    assert_same(rows, expected_rows(recording(), surrogates=100))
    assert (rows[0]["subject"], rows[0]["schema"]) == ("bed 1", "cardioresp/rolling/1")
    assert rows[0]["time"] == "2026-01-01T12:02:00.000+00:00"
    assert peer.records("bed 1/granger") and peer.records("bed 1/spectrum")
    fired = [event for event in peer.records("bed 1/event") if event["code"] == "rule_start"]
    assert [(event["t"], event["reason"]) for event in fired] == [(150, "awake")]
    assert peer.records("service/ward/event")[0]["code"] in ("broker_connected", "compiling")
    lines = [json.loads(line) for line in service.output.splitlines()]
    assert [line for line in lines if line["schema"] == rows[0]["schema"]] == rows

    with Peer(mosquitto.port, "#") as late:
        late.client.publish("end", "", 1)
        wait_until(lambda: late.texts("end"))
    kept = {m.topic for m in late.heard if m.topic.startswith("cardioresp/")}
    names = "service/ward", "bed 1/hourly", "bed 1/daynight", "bed 1/status"
    assert kept == {f"cardioresp/{name}" for name in names}
    (status,) = late.records("bed 1/status")
    assert (status["state"], status["malformed"], status["dropped"]) == ("offline", 1, 0)

    sensors = [json.loads(text) for text in late.texts("homeassistant/sensor/+/+/config")]
    assert len({sensor["unique_id"] for sensor in sensors}) == len(sensors) > 8
    for sensor in sensors:
        column = sensor["value_template"].strip("{ }").removeprefix("value_json.")
        assert json.loads(peer.texts(sensor["state_topic"])[-1])[column] is not None
        assert sensor["availability_topic"] == "cardioresp/service/ward"


def test_after_a_kill_the_hour_goes_on_and_nothing_published_is_lost(
    mosquitto, peer, run, tmp_path
):
    chunks, folder = recording(3700), tmp_path / "out" / "a"
    arguments = "--mqtt", mosquitto.url, "--out", tmp_path / "out", *QUICK
    first = run(*arguments).wait_for("ready")
    peer.send("a", between(chunks, 0, 2000))
    peer.wait_for_row("a", 1900)
    first.kill()
    wait_until(lambda: states(peer)[-1] == "offline")
    published = {row["t"] for row in peer.records("a/rolling")}
    assert published <= {row.t for row in stored(folder, Rolling)}
    epochs_before = len(stored(folder, Epoch))

    peer.send("a", between(chunks, 1800, 2500))  # a repeat, and more, while the service is down
    second = run(*arguments).wait_for("ready")
    peer.send("a", between(chunks, 2500, 3700))
    peer.wait_for_row("a", 3690)
    second.stop()
    wait_until(lambda: states(peer)[-1] == "offline")

    rows = once_each(peer.records("a/rolling"))
    assert [row["t"] for row in rows] == [row.t for row in stored(folder, Rolling)]
    assert rows[-1]["time"] == "2026-01-01T13:01:40.000+00:00" and rows[-1]["t"] == 3700
    assert 2400 in [row["t"] for row in rows if row["all_coherence_hf"]]
    hours = stored(folder, Hourly)
    assert [(hour.t, hour.partial) for hour in hours] == [(0, False), (3600, True)]
    assert hours[0].epochs > max(epochs_before, len(stored(folder, Epoch)) - epochs_before)
    beats = [beat.t for beat in stored(folder, Beat)]
    assert min(later - earlier for earlier, later in pairwise(beats)) > 0.4


@pytest.fixture
def durable(tmp_path):
    """A broker whose listener's session survives a restart, and that listener."""
    if Mosquitto.program() is None:
        pytest.skip("Mosquitto is not installed")
    config = f"allow_anonymous true\npersistence true\npersistence_location {tmp_path}/\n"
    with (
        Mosquitto(tmp_path / "broker", config) as broker,
        Peer(broker.port, "cardioresp/+/+", name="listener") as listener,
    ):
        yield broker, listener


SIMULATED = """
import sys
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.config import Config
from stream_adapters.programs.live import serve
from stream_adapters.simulator import Scenario
from stream_adapters.simulator import SimulatorSource
from stream_engine import Settings
url, out = sys.argv[1:]
config = Config(broker=BrokerSettings(url=url), out=out, analysis=Settings(surrogates=0))
serve(config, sources=[SimulatorSource({"a": Scenario(duration_s=600)}, speed=float("inf"))])
"""


def test_what_a_stopped_service_owes_the_broker_is_sent_after_its_next_start(
    mosquitto, peer, run, tmp_path
):
    out, nowhere = tmp_path / "out", f"mqtt://127.0.0.1:{free_port()}"
    command = [COMMAND[0], "-c", SIMULATED, nowhere, out]
    alone = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert "they will be sent after the next start" in alone.stderr
    for _ in range(2):
        service = run("--mqtt", mosquitto.url, "--out", out, *QUICK).wait_for("ready")
        peer.wait_for_row("a", 600)
        service.stop()
    assert [row["t"] for row in peer.records("a/rolling")] == list(range(120, 605, 5))


def test_the_service_waits_for_a_late_broker_and_outlives_its_restart(durable, run, tmp_path):
    broker, listener = durable

    def stop_broker():
        broker.process.terminate()
        broker.process.wait()

    stop_broker()
    service = run("--mqtt", broker.url, "--out", tmp_path / "out", *QUICK)
    service.wait_for("connection refused")
    for begin, end in [(0, 150), (150, 300)]:
        broker.start()
        service.wait_for("ready")
        with Peer(broker.port) as sender:
            sender.send("a", between(recording(), begin, end))
        listener.wait_for_row("a", end - 10)
        stop_broker()
        service.wait_for("lost the broker")
    service.stop()
    rows = once_each(listener.records("a/rolling"))
    assert_same(rows, expected_rows(recording())[: len(rows)])
    assert "some results did not reach the broker" in service.log


def test_a_full_disk_is_reported_and_publishing_goes_on(mosquitto, peer, run, tmp_path):
    service = run("--mqtt", mosquitto.url, "--out", tmp_path / "out", *QUICK).wait_for("ready")
    chunks, pid = recording(600), service.process.pid
    peer.send("a", between(chunks, 0, 150))
    peer.wait_for_row("a", 140)
    _, unlimited = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (20_000, unlimited))
    peer.send("a", between(chunks, 150, 400))
    peer.wait_for_row("a", 390)
    assert "storage_failed" in [event["code"] for event in peer.records("a/event")]
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    peer.send("a", between(chunks, 400, 600))
    peer.wait_for_row("a", 590)
    service.stop()
    wait_until(lambda: states(peer)[-1] == "offline")
    assert_same(peer.records("a/rolling"), expected_rows(chunks))
    assert [row.t for row in stored(tmp_path / "out" / "a", Rolling)] == list(range(120, 605, 5))


def test_rows_that_are_lost_at_the_stop_give_status_1(mosquitto, peer, run, tmp_path):
    service = run("--mqtt", mosquitto.url, "--out", tmp_path / "out", *QUICK).wait_for("ready")
    peer.send("a", between(recording(), 0, 150))
    peer.wait_for_row("a", 140)
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (20_000, 20_000))
    peer.send("a", between(recording(), 150, 300))
    peer.wait_for_row("a", 290)
    service.process.terminate()
    assert service.process.wait(180) == 1
    assert "are lost: check the disk" in service.log and "Traceback" not in service.log


def test_two_shards_give_the_results_of_one_process(mosquitto, peer, run, tmp_path):
    arguments = "--mqtt", mosquitto.url, "--out", tmp_path / "out", "--surrogates", 19
    shards = [run(*arguments, "--shard", f"{k}/2") for k in (1, 2)]
    wait_until(lambda: states(peer) == ["online", "online"])
    subjects = [f"bed{seed}" for seed in range(4)]
    assert {Shard(1, 2).owns(subject) for subject in subjects} == {True, False}

    rivals = [
        run("--mqtt", mosquitto.url, *flag) for flag in ([], ["--shard", "2/2"], ["--shard", "3/3"])
    ]
    for rival in rivals:
        assert rival.process.wait(180) == 2
        assert "two owners" in rival.log

    for seed, subject in enumerate(subjects):
        peer.send(subject, recording(seed=seed))
    for subject in subjects:
        peer.wait_for_row(subject, 290)
    for shard in shards:
        shard.stop(signal.SIGTERM)
    for seed, subject in enumerate(subjects):
        peer.wait_for_row(subject, 300)
        assert_same(peer.records(f"{subject}/rolling"), expected_rows(recording(seed=seed), 19))
        assert sum(f"{subject} t=" in shard.log for shard in shards) == 1


def test_a_folder_in_use_or_made_with_other_settings_is_refused(mosquitto, run, tmp_path):
    arguments = "--mqtt", mosquitto.url, "--out", tmp_path / "out"
    Store.create(tmp_path / "out" / "a", subject="a", settings=Settings(), start=START).close()
    other = cardioresp("run", *arguments, "--resp-kind", "flow")
    assert other.returncode == 2 and "other settings" in other.stderr
    run(*arguments).wait_for("ready")
    second = cardioresp("run", *arguments)
    assert second.returncode == 2 and "in use" in second.stderr


def test_a_late_will_does_not_leave_a_running_service_offline(mosquitto, peer, run):
    run("--mqtt", mosquitto.url)
    wait_until(lambda: states(peer) == ["online"])
    peer.client.publish(peer.heard[0].topic, "offline", 1, retain=True)
    wait_until(lambda: states(peer) == ["online", "offline", "online"])


def test_output_that_nobody_reads_stalls_nothing_and_closing_it_stops_the_service(
    mosquitto, peer, run
):
    service = run("--mqtt", mosquitto.url, "--jsonl", *QUICK, stdout=subprocess.PIPE)
    with service.wait_for("ready").process.stdout:
        peer.send("a", recording(600))
        peer.wait_for_row("a", 590)
    assert service.process.wait(180) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "no input"),
        (["missing.toml"], "cannot read the configuration"),
        (["--mqtt", "http://127.0.0.1"], "is not a broker address"),
        (["--lsl-ecg", "x", "--record"], "add --out DIR"),
        (["--lsl-ecg", "x", "--subject", "../up"], "cannot name a subject"),
        (["--lsl-ecg", "x", "--shard", "0/2"], "K from 1 to N"),
        (["--lsl-ecg", "x", "--out", __file__], "cannot make the folder"),
    ],
)
def test_a_mistake_gets_one_message(arguments, message, tmp_path):
    done = cardioresp("run", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert message in done.stderr
