import configparser
import re
import tomllib
from dataclasses import replace
from datetime import UTC
from pathlib import Path

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_adapters.config import Config
from stream_adapters.config.keys import dotted_keys
from stream_adapters.config.loading import json_schema, load_config, load_settings
from stream_adapters.config.template import render
from stream_adapters.lsl.settings import LslInput
from stream_adapters.results.records import KINDS, message
from stream_engine import InputError
from stream_engine.ports import SubjectStatus

EXAMPLES = Path(__file__).parents[3] / "config"


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "c.toml"

    def load(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return load_config(path)

    return load


@pytest.mark.parametrize("name", ["bedside", "holter", "ward"])
def test_an_example_loads_fits_the_schema_and_survives_being_written(name, load):
    path = EXAMPLES / f"{name}.toml"
    config = load_config(path)
    assert config.out and (config.broker or config.lsl_in)
    jsonschema.validate(tomllib.loads(path.read_text()), json_schema())
    assert load(render(config)) == config


def test_settings_are_the_analysis_section():
    settings = load_settings(EXAMPLES / "holter.toml")
    assert (settings.resp.kind, settings.timezone) == ("piezo", "Europe/Rome")


def test_the_systemd_unit_gives_the_ward_example_its_folder_and_password():
    unit = configparser.ConfigParser()
    unit.read(EXAMPLES / "cardioresp.service")
    service, ward = unit["Service"], load_config(EXAMPLES / "ward.toml")
    credential = service["LoadCredential"].partition(":")[0]
    assert service["ExecStart"].endswith("cardioresp run /etc/cardioresp/ward.toml")
    assert ward.out == f"/var/lib/{service['StateDirectory']}"
    assert ward.broker.password_file == f"/run/credentials/cardioresp.service/{credential}"


def test_the_telegraf_example_names_real_topics_and_fields():
    (consumer,) = tomllib.loads((EXAMPLES / "telegraf.conf").read_text())["inputs"]["mqtt_consumer"]
    topics = {f"cardioresp/+/{late}{kind.topic}" for kind in KINDS for late in ("", "late/")}
    assert topics >= set(consumer["topics"])
    status = message("p01", SubjectStatus(0.0, "running", 0.0, "ok", "ok", "ok"), 0.0, UTC)
    assert status.keys() >= {consumer["json_time_key"], *consumer["tag_keys"]}


def test_the_written_file_lists_every_key_with_its_true_default(load):
    text = render(Config())
    for key in dotted_keys(Config):
        assert re.search(rf"^#?({key.rpartition('.')[2]} = |\[+{key}\])", text, re.MULTILINE), key
    analysis = text[text.index("[analysis]") : text.index("#[[rules]]")]
    assert load(re.sub(r"^#(?=\S)", "", analysis, flags=re.MULTILINE)) == load(text) == Config()


@given(st.text(st.characters(codec="utf-8", exclude_characters="\ufffd"), min_size=1))
def test_any_stream_name_survives_being_written(load, name):
    config = replace(Config(), lsl_in=(LslInput(subject="a", ecg=name),))
    assert load(render(config)) == config


def test_every_mistake_is_reported_at_once(load):
    with pytest.raises(InputError) as caught:
        load("""
            recrod = true
            [analysis]
            surrogates = "100"
            [analysis.resp]
            kind = "bellt"
            [analysis.rolling]
            windows_s = 200
            hop_s = -1
            order = 4.5
            [[rules]]
            name = "r"
            value = "hart_rate"
            above = 1
            [[rules]]
            value = "heart_rate"
        """)
    assert set(str(caught.value).split("\n  ")[1:]) == {
        "recrod is not a setting: did you mean record?",
        'analysis.surrogates must be a whole number from 0 to 2000, not "100"',
        'analysis.resp.kind must be "flow" or "belt" or "piezo" or "thermistor" or '
        '"nasal-pressure" or "ecg", not "bellt". Did you mean "belt"?',
        "analysis.rolling.windows_s is not a setting: did you mean analysis.rolling.window_s?",
        "analysis.rolling.hop_s must be a number from 0.25 to 3600, not -1",
        'analysis.rolling.order must be a whole number from 1 to 24 or "aic", not 4.5',
        "rules[1]: value 'hart_rate' is not a measure in the rolling results: "
        "did you mean 'heart_rate'?",
        "rules[2].name is missing. Names the rule in its events, as their `reason`",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("surrogates = 0", "did you mean analysis.surrogates?"),
        ("[rolling]\nhop_s = 1", "did you mean analysis.rolling?"),
        ("resp-kind = 'flow'", "did you mean analysis.resp.kind?"),
        ("[analysis]\nout = 'x'", "did you mean out?"),
        ("[lsl_in]\nsubject = 'a'", "put its keys under [[lsl_in]]"),
        ("analysis = 3", "put its keys under [analysis]"),
        ("record = 1", "record must be true or false, not 1"),
        ("[analysis.rolling]\nlf_hz = [0.1]", "lf_hz must be two numbers"),
        ("[analysis.rolling]\nlf_hz = [0.2, 0.1]", "a lower and a higher frequency"),
        ("[analysis.rolling]\nhop_s = nan", "hop_s must be a number"),
        ("[analysis]\ntimezone = 'Mars'", "timezone 'Mars' is unknown"),
        ("shard = '3/2'", "shard must be K/N"),
        ("service_id = 'a/#'", "service_id must be"),
        ('out = "C:\\new"', "single quotes"),
        ("out = results", "line 1"),
        ("out =\xa0'results'", "no-break spaces"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("#" * 2**21, "up to 1 MB"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_names_its_cause_and_cure(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text)


@pytest.mark.parametrize(
    "line", ["password = 'hunter2'", "url = 'mqtt://me:hunter2@host'", "keepalive_s = 'hunter2'"]
)
def test_a_password_in_the_file_is_refused_and_not_repeated(load, line):
    with pytest.raises(InputError) as caught:
        load(f"[broker]\n{line}")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_saved_on_windows_load(load, encoding):
    assert load("# città\r\nout = 'città'\r\n", encoding).out == "città"


def test_a_legacy_code_page_is_refused_only_where_it_matters(load):
    assert load("# città\nout = 'x'", "cp1252").out == "x"
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load("out = 'città'", "cp1252")
