import json
from dataclasses import replace
from operator import attrgetter
from zoneinfo import ZoneInfo

import pytest

from stream_adapters.results.records import KIND_OF
from stream_adapters.results.records import iso_time
from stream_adapters.results.records import message
from stream_adapters.simulator import Scenario
from stream_adapters.host.text import check_subject
from stream_adapters.host.text import is_subject
from stream_adapters.host.text import printable
from stream_adapters.host.text import subject_from
from stream_adapters.host.zones import local_zone
from stream_engine import InputError
from stream_engine.events import Rolling
from tests.engine.harness import simulated

ROME = ZoneInfo("Europe/Rome")


def test_every_event_survives_its_trip_through_json():
    kinds = simulated(Scenario(duration_s=320, pressure_hz=125))
    assert len(kinds) >= 11
    for kind, events in kinds.items():
        sent = json.dumps(message("bed1", events[-1], 0.0, ROME), allow_nan=False)
        assert KIND_OF[kind].event(json.loads(sent)) == events[-1]


@pytest.mark.parametrize("surrogates", [0, 19])
def test_a_rolling_row_holds_each_column_in_its_place(surrogates):
    kind = KIND_OF[Rolling]
    scenario = Scenario(duration_s=200, breath_rate=18)
    for window in simulated(scenario, surrogates=surrogates)[Rolling]:
        by_name = tuple(attrgetter(column.path)(window) for column in kind.columns)
        assert kind.row(window) == by_name == kind.row(replace(window))


def test_time_carries_the_offset_of_its_moment():
    change = 1_792_890_000
    assert iso_time(-1, change, ROME) == "2026-10-25T02:59:59.000+02:00"
    assert iso_time(0, change, ROME) == "2026-10-25T02:00:00.000+01:00"
    assert iso_time(0, None, ROME) is None


@pytest.mark.parametrize(
    "name", ["", "..", "a/b", "a\\b", "+", "#", "=1+1", "-1", "\x1b[2J", "[red]x", "service", "a\n"]
)
def test_an_unsafe_subject_is_refused_and_can_be_made_safe(name):
    with pytest.raises(InputError, match="cannot name a subject"):
        check_subject(name)
    assert is_subject(subject_from(name))


def test_control_codes_are_spelled_out():
    assert printable("Zoë\x1b[2J\u202e") == "Zoë\\x1b[2J\\u202e"


def test_the_local_zone_follows_the_environment(monkeypatch):
    monkeypatch.setenv("TZ", ":/usr/share/zoneinfo/Asia/Tokyo")
    assert local_zone() == "Asia/Tokyo"
