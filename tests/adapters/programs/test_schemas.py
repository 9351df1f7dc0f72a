import json
import runpy
import tomllib
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from jsonschema import Draft202012Validator, ValidationError

from stream_adapters.mqtt.payloads import encode_json, encode_mark
from stream_adapters.programs.schemas import SENT, all_schemas
from stream_adapters.results.records import KIND_OF, message
from stream_adapters.simulator import simulate
from stream_engine import Chunk
from stream_engine.events import Mark
from tests.adapters.programs.live.rig import START, Peer, Running
from tests.adapters.stored import SCENARIO, simulated, window
from tests.support import cardioresp, wait_until

ROOT = Path(__file__).parents[3]
SCHEMAS = all_schemas()


def check(name, document):
    Draft202012Validator(SCHEMAS[name]).validate(document)


def test_the_command_prints_and_writes_valid_schemas(tmp_path):
    printed = json.loads(cardioresp("schemas").stdout)
    assert cardioresp("schemas", "--out", tmp_path).returncode == 0
    assert {"rolling", "hourly", "event", "status", "input", "config"} <= set(printed)
    for name, schema in printed.items():
        Draft202012Validator.check_schema(schema)
        assert json.loads((tmp_path / f"{name}.schema.json").read_text()) == schema
    refused = cardioresp("schemas", "roling")
    assert (refused.returncode, "rolling" in refused.stderr) == (2, True)


def test_a_monitor_s_events_fit():
    events = [event for event in (*simulated(), Mark(5.0, "tilt")) if KIND_OF[type(event)] in SENT]
    assert {KIND_OF[type(event)].topic for event in events} == {k.topic for k in SENT} - {"status"}
    for event in events:
        sent = json.dumps(message("a", event, None, ZoneInfo("UTC")) | {"id": "1"}, allow_nan=False)
        check(KIND_OF[type(event)].topic, json.loads(sent))


def test_everything_that_a_service_sends_fits(mosquitto, tmp_path):
    config = tmp_path / "ward.toml"
    config.write_text("[mqtt_out]\nspectra = true\n[analysis]\nsurrogates = 19\n")
    flags = config, "--mqtt", mosquitto.url, "--out", tmp_path / "out", "--jsonl"
    with Peer(mosquitto.port, "cardioresp/bed/+") as peer, Running(tmp_path, *flags) as service:
        service.wait_for("ready")
        peer.client.publish("cardioresp/bed/in/mark", encode_mark("rest", START + 5), 1)
        peer.send("bed", simulate(SCENARIO))
        peer.wait_for_row("bed", 880)
        service.stop()
        wait_until(lambda: peer.records("bed/status")[-1]["state"] == "offline")
    heard = [(m.topic.split("/")[-1], json.loads(m.payload)) for m in peer.heard]
    assert {topic for topic, _ in heard} == {kind.topic for kind in SENT}
    lines = map(json.loads, service.output.splitlines())
    for name, record in [*heard, *((line["schema"].split("/")[1], line) for line in lines)]:
        check(name, record)
        assert set(record) == set(SCHEMAS[name]["properties"])


@pytest.mark.parametrize(
    "change", [{"all_status": "fine"}, {"t": None}, {"ins_rows": 1.5}, {"schema": "other"}]
)
def test_a_wrong_message_does_not_fit(change):
    record = message("a", window(120), None, ZoneInfo("UTC")) | {"id": "1"}
    check("rolling", record)
    with pytest.raises(ValidationError):
        check("rolling", record | change)


def test_packets_and_example_configurations_fit():
    check("input", json.loads(encode_json(Chunk("ecg", 0.0, 250.0, np.array([1.0, np.nan])))))
    check("input-mark", json.loads(encode_mark("tilt", 5.0, 60)))
    check("input-rr", {"t": 5.0, "rr_ms": [800, 790.5]})
    examples = [p for p in ROOT.glob("config/*.toml") if "telegraf" not in p.name]
    assert examples
    for path in examples:
        check("config", tomllib.loads(path.read_text("utf-8")))
    with pytest.raises(ValidationError):
        check("config", {"analysis": {"surogates": 0}})


def test_the_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs/make_reference.py"))["page"]()
    stale = "run 'python docs/make_reference.py'"
    assert page == (ROOT / "docs/reference.md").read_text("utf-8"), stale
