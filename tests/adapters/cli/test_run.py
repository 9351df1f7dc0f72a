"""What the flags of `run` make of the configuration."""

import pytest
from typer.testing import CliRunner

from stream_adapters.cli.app import app
from stream_adapters.programs import discovery, live
from stream_adapters.programs.discovery import LslStream

TWO_BEDS = """
[broker]
[mqtt_in.clock]
ecg_delay_s = 0.5
[[lsl_in]]
subject = "a"
ecg = "one"
[[lsl_in]]
subject = "b"
ecg = "two"
"""


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    nose = LslStream("Nose", "", "", "lab", 50.0, True, ("Thermistor",))
    monkeypatch.setattr(discovery, "lsl_streams", lambda *_: [nose])

    def run(*arguments, config=None):
        served = []
        if config is not None:
            (tmp_path / "cardioresp.toml").write_text(config)
        monkeypatch.setattr(live, "serve", served.append)
        said = CliRunner().invoke(app, ["run", *arguments], catch_exceptions=False).output
        return served[0], said

    return run


def test_a_delay_reaches_every_input_and_leaves_the_other_delays(run):
    config, _ = run("--resp-delay", "0.3", "--pressure-delay", "-1", config=TWO_BEDS)
    clocks = [entry.clock for entry in (config.mqtt_in, *config.lsl_in)]
    assert [(c.ecg_delay_s, c.resp_delay_s, c.pressure_delay_s) for c in clocks] == [
        (0.5, 0.3, -1),
        (0, 0.3, -1),
        (0, 0.3, -1),
    ]


def test_a_delay_reaches_a_brokers_implied_input_and_adds_none_beside_lsl(run):
    assert run("--ecg-delay", "2", config="[broker]")[0].mqtt_in.clock.ecg_delay_s == 2
    only_lsl = '[broker]\n[[lsl_in]]\nsubject = "a"\necg = "one"'
    assert run("--ecg-delay", "2", config=only_lsl)[0].mqtt_in is None


def test_intervals_take_the_place_of_a_configured_ecg(run):
    config, _ = run("cardioresp.toml", "--subject", "b", "--lsl-rr", "strap", config=TWO_BEDS)
    assert [entry.selectors for entry in config.lsl_in] == [{"rr": "strap"}]


def test_a_labels_kind_is_taken_and_said_unless_one_is_named(run):
    config, said = run("--lsl-ecg", "H10", "--lsl-resp", "Nose")
    assert config.analysis.resp.kind == "thermistor" and "taken as thermistor" in said
    config, said = run("--lsl-ecg", "H10", "--lsl-resp", "Nose", "--resp-kind", "flow")
    assert config.analysis.resp.kind == "flow" and not said


def test_only_a_lone_subject_takes_marks_from_a_stream_that_nobody_named(run):
    def markers(*arguments, **options):
        return [entry.markers for entry in run(*arguments, **options)[0].lsl_in]

    assert markers("--lsl-ecg", "H10") == ["*"]
    assert markers("--lsl-ecg", "H10", "--lsl-markers", "none") == ["none"]
    assert markers(config=TWO_BEDS) == [None, None]
    assert markers("--lsl-markers", "Task", config=TWO_BEDS) == ["Task", "Task"]
