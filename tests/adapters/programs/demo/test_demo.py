import csv
import re
import subprocess
import sys

import psutil
import pytest

from stream_adapters.programs.demo.broker import embedded_broker
from tests.adapters.views.dashboard.rig import Tmux
from tests.support import cardioresp, free_port

COHERENCE = re.compile(r"coherence .*ALL 0\.\d\d.*INS 0\.\d\d.*EXP 0\.\d\d")


def test_without_a_terminal_it_logs_coherence_and_ends_by_itself():
    done = cardioresp("demo")
    assert done.returncode == 0
    assert "connected to the broker at mqtt://127.0.0.1:" in done.stderr
    assert COHERENCE.search(done.stderr)
    assert "\x1b" not in done.stdout + done.stderr


def test_without_the_extra_it_runs_and_names_it():
    code = "import sys; sys.modules['amqtt'] = None; from stream_adapters.cli import main; main()"
    command = [sys.executable, "-c", code, "demo", "--duration", "200"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0
    assert "publishing is off: pip install 'cardioresp[demo]'" in done.stderr
    assert COHERENCE.search(done.stderr)


def test_a_ward_is_stored_and_an_earlier_one_is_not_overwritten(tmp_path, mosquitto):
    arguments = ["demo", "--subjects", 2, "--duration", 330, "--out", tmp_path / "out"]
    assert cardioresp(*arguments, "--mqtt", mosquitto.url).returncode == 0
    for subject in ("demo-1", "demo-2"):
        rows = list(
            csv.DictReader((tmp_path / "out" / subject / "rolling.csv").read_text().splitlines())
        )
        assert [float(row["t"]) for row in rows[:40]] == list(range(120, 320, 5))
    again = cardioresp(*arguments)
    assert again.returncode == 2
    assert "give --out a new folder" in again.stderr


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--speed", "nan"], "--speed must be"),
        (["--duration", "0"], "--duration must be"),
        (["--subjects", "0"], "--subjects must be"),
        (["--mqtt", "localhost"], "is not a broker address"),
        (["--mqtt", "mqtt://127.0.0.1:{port}"], "connection refused"),
    ],
)
def test_a_mistake_gets_one_message(arguments, said):
    done = cardioresp("demo", *(word.format(port=free_port()) for word in arguments))
    assert done.returncode == 2
    [line] = done.stderr.splitlines()
    assert said in line


def test_the_embedded_broker_listens_on_loopback_only_and_closes():
    def listening():
        sockets = psutil.Process().net_connections("tcp")
        return {s.laddr for s in sockets if s.status == psutil.CONN_LISTEN}

    before = listening()
    with embedded_broker() as url:
        [address] = listening() - before
        assert url == f"mqtt://127.0.0.1:{address.port}"
        assert address.ip == "127.0.0.1"
    assert address not in listening()


def test_the_dashboard_fills_follows_a_resize_and_can_be_watched():
    with Tmux("demo") as demo:
        screen = demo.shows("> chance", "INS", "EXP", "broker connected", "not a medical device")
        url = re.search(r"mqtt://127\.0\.0\.1:\d+", screen)[0]
        demo("resize-window", "-x", "140", "-y", "44")
        demo.shows("SIGNALS", "DIRECTION", "peak: INS")
        with Tmux("watch", url) as watch:
            watch.shows("service online", "> chance")
            watch("send-keys", "2")
            watch.shows("peak: INS")
            demo("send-keys", "3")
            demo.shows("21:00", "NIGHT AND DAY")
            demo("send-keys", "q")
            assert "chance" not in demo.shows("exit 0")
            assert "> chance" not in watch.shows("STALE")
            watch("send-keys", "C-c")
            watch.shows("exit 0")
