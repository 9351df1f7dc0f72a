import json
from zoneinfo import ZoneInfo

import pytest

from stream_adapters.host.text import check_subject, is_subject, printable, subject_from
from stream_adapters.results.records import KIND_OF, iso_time, message
from stream_adapters.simulator import Scenario
from stream_engine import InputError
from tests.engine.harness import simulated

ROME = ZoneInfo("Europe/Rome")


def test_every_event_survives_its_trip_through_json():
    kinds = simulated(Scenario(duration_s=320, pressure_hz=125))
    assert len(kinds) >= 11
    for kind, events in kinds.items():
        sent = json.dumps(message("bed1", events[-1], 0.0, ROME), allow_nan=False)
        assert KIND_OF[kind].event(json.loads(sent)) == events[-1]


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
