from dataclasses import replace

import pytest
from typer.testing import CliRunner

from stream_adapters.cli.app import app
from stream_adapters.config.loading import load_config
from stream_adapters.programs import discovery
from stream_adapters.programs.discovery import LslStream
from stream_engine import InputError

POLAR = LslStream("Polar H10 7A", "ECG", "1", "lab", 130.0, True, ("ECG",))
CANNULA = LslStream('Amp "2"', "misc", "2", "lab", 100.0, True, ("Counter", "Flow"))


@pytest.fixture
def init(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def init(streams, *arguments):
        monkeypatch.setattr(discovery, "lsl_streams", lambda _wait_s: streams)
        said = CliRunner().invoke(app, ["init", *arguments], catch_exceptions=False).output
        return load_config(tmp_path / "cardioresp.toml"), said

    return init


def test_the_streams_in_reach_are_filled_in(init):
    config, said = init([POLAR, CANNULA], "--subject", "Anna")
    (entry,) = config.lsl_in
    assert (entry.subject, entry.ecg, entry.resp) == ("Anna", "Polar H10 7A", 'Amp "2":Flow')
    assert (config.analysis.resp.kind, config.broker) == ("flow", None)
    assert "Next: cardioresp run cardioresp.toml" in said


def test_two_peoples_hearts_are_not_guessed_between(init):
    config, said = init([POLAR, LslStream("Other", "ECG", "3", "lab", 250.0, True, ("",)), CANNULA])
    assert config.lsl_in[0].ecg is None
    assert "plainly the ecg" in said


def test_a_strap_and_a_thermistor_are_filled_in(init):
    strap = LslStream("H10", "", "1", "lab", 0.0, True, ("HR", "RR"))
    config, said = init([strap, LslStream("Nose", "", "2", "lab", 50.0, True, ("Thermistor",))])
    assert config.lsl_in[0].selectors == {"rr": "H10:RR", "resp": "Nose"}
    assert config.analysis.resp.kind == "thermistor" and "plainly" not in said


def test_a_marker_stream_is_filled_in_but_not_a_services_own(init):
    task = LslStream("Task", "Markers", "1", "lab", 0.0, False, ("",))
    ours = replace(task, name="cardioresp-a-markers", schema="cardioresp/markers/1")
    assert init([POLAR, task, ours])[0].lsl_in[0].markers == "Task"


def test_an_ecg_alone_is_offered_derived_breathing(init):
    assert 'kind = "ecg"' in init([POLAR])[1]


def test_a_broker_is_filled_in(init):
    config, _ = init([], "--mqtt", "mqtt://127.0.0.1:1884")
    assert (config.broker.port, config.mqtt_in.subjects, config.lsl_in) == (1884, (), ())


def test_an_existing_file_is_left_alone(init, tmp_path):
    (tmp_path / "cardioresp.toml").write_text("# mine")
    with pytest.raises(InputError, match="exists"):
        init([POLAR])
    assert (tmp_path / "cardioresp.toml").read_text() == "# mine"
