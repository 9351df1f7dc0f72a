"""A real recording, replayed into the service, gives what `analyze` gives."""

import csv
import json
import os
import shlex
import shutil
import signal
import subprocess

import pytest

from tests.support import COMMAND, cardioresp, wait_until

FLOW = ("--resp-kind", "flow")


def table(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def recording(data):
    return data / "healthy" / "airflow_10min.edf"


@pytest.fixture(scope="module")
def offline(recording, tmp_path_factory):
    out = tmp_path_factory.mktemp("offline")
    assert cardioresp("analyze", recording, *FLOW, "--out", out).returncode == 0
    return out


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


@pytest.fixture
def rolling(mosquitto, tmp_path, peer):
    """Reads what mosquitto_sub has printed of the rolling topic."""
    path = tmp_path / "heard.jsonl"
    command = [program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(mosquitto.port), "-q", "1"]
    peer.client.publish("listening", "{}", retain=True)
    with path.open("w") as file:
        topics = ["-t", "cardioresp/+/rolling", "-t", "listening"]
        listener = subprocess.Popen([*command, *topics], stdout=file)
    wait_until(path.read_text)
    yield lambda: [json.loads(line) for line in path.read_text().split("\n")[1:-1]]
    listener.kill()
    listener.wait()


@pytest.mark.parametrize("transport", ["mqtt", "lsl"])
def test_a_replay_gives_the_values_of_analyze(
    transport, recording, offline, mosquitto, run, rolling, tmp_path
):
    subject, out = f"p{os.getpid()}", tmp_path / "out"
    streams = ["--lsl-ecg", f"{subject}-ecg", "--lsl-resp", f"{subject}-resp"]
    service = run("--mqtt", mosquitto.url, *FLOW, "--out", out, *streams * (transport == "lsl"))
    service.wait_for("ready")
    to = "lsl" if transport == "lsl" else mosquitto.url
    replayed = cardioresp("replay", recording, "--to", to, "--speed", 300, "--subject", subject)
    assert replayed.returncode == 0, replayed.stderr
    wait_until(lambda: rolling() and rolling()[-1]["t"] >= 600, 180)
    service.stop(signal.SIGTERM if transport == "lsl" else signal.SIGINT)

    expected = table(offline / "rolling.csv")
    wait_until(lambda: len(rolling()) >= len(expected))
    assert [row["t"] for row in rolling()] == [float(row["t"]) for row in expected]
    columns = [name for name in expected[0] if "coherence" in name and "significant" not in name]
    for heard, row in zip(rolling(), expected, strict=True):
        wanted = {name: float(row[name]) if row[name] else None for name in columns}
        assert {name: heard[name] for name in columns} == pytest.approx(wanted, abs=1e-4)
    assert None not in [rolling()[-1][f"{phase}_coherence_hf"] for phase in ("all", "ins", "exp")]
    for name in ("beats", "breaths", "rolling", "epochs", "granger"):
        assert len(table(out / subject / f"{name}.csv")) == len(table(offline / f"{name}.csv"))
    assert "coherence LF/HF ALL 0." in service.log


def test_a_replay_shows_on_the_dashboard(recording, offline, mosquitto, peer, tmp_path):
    tmux = [program("tmux"), "-S", tmp_path / "tmux", "-f", os.devnull]
    command = shlex.join([*COMMAND, "run", "--mqtt", mosquitto.url, *FLOW])

    def screen():
        return subprocess.check_output([*tmux, "capture-pane", "-p"], text=True, errors="replace")

    subprocess.run([*tmux, "new-session", "-d", "-x", "120", "-y", "40", command], check=True)
    try:
        wait_until(lambda: peer.texts("cardioresp/service/+") == ["online"])
        cardioresp("replay", recording, "--to", mosquitto.url, "--speed", "inf")
        peer.wait_for_row("+", 605)
        last = peer.records("+/rolling")[-1]
        values = [f"{last[f'{phase}_coherence_hf']:.2f}" for phase in ("ins", "exp")]
        wait_until(lambda: all(value in screen() for value in values))
        subprocess.run([*tmux, "send-keys", "q"], check=True)
        wait_until(lambda: peer.texts("cardioresp/service/+")[-1] == "offline")
    finally:
        subprocess.run([*tmux, "kill-server"], capture_output=True)
