"""The service behind the example broker's TLS and access rules, with recording on."""

import os

import pytest

from stream_adapters.files.edf_writer import Track, write_edf
from stream_adapters.simulator import Scenario, simulate
from tests.adapters.mqtt.test_connection import PASSWORD, example_broker
from tests.adapters.programs.live.test_end_to_end import table
from tests.support import cardioresp


def test_a_recorded_tls_run_can_be_analysed_again_and_keeps_no_password(run, tmp_path):
    played, out, again = tmp_path / "played.edf", tmp_path / "out", tmp_path / "again"
    tracks = {"ecg": Track("ECG", 250, -5, 5), "resp": Track("Resp", 25, -5, 5)}
    write_edf(played, simulate(Scenario(duration_s=200)), tracks)
    environment = os.environ | {"CARDIORESP_MQTT_PASSWORD": PASSWORD}
    with example_broker(tmp_path) as settings:
        broker = settings()
        ours, devices = (broker.url.replace("://", f"://{u}@") for u in ("cardioresp", "bed1"))
        trust = "--ca-file", broker.ca_file
        service = run("--mqtt", ours, *trust, "--out", out, "--record", env=environment)
        service.wait_for("ready")
        flags = "--to", devices, *trust, "--subject", "bed1", "--speed", 500
        assert cardioresp("replay", played, *flags, env=environment).returncode == 0
        service.wait_for("coherence")
        service.stop()

    assert cardioresp("analyze", out / "bed1", "--out", again).returncode == 0
    live, offline = (table(folder / "rolling.csv") for folder in (out / "bed1", again))
    assert len(live) == len(offline) == 17
    for column in ("all_coherence_hf", "ins_coherence_hf", "exp_coherence_hf"):
        expected = [float(row[column]) for row in live]
        assert [float(row[column]) for row in offline] == pytest.approx(expected, abs=0.01)
    assert PASSWORD not in service.log
    assert not [path for path in (out / "bed1").iterdir() if PASSWORD.encode() in path.read_bytes()]
