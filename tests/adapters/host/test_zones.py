import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
import tzlocal

from stream_adapters.host import zones
from stream_adapters.host.zones import local_zone, stood_for


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Sets the clock's rules. With `named`, they are the system's, which has no zone file."""

    def set_up(rules, named=None):
        monkeypatch.setenv("TZ", rules)
        time.tzset()
        if named:
            zone = ZoneInfo(rules)
            monkeypatch.delenv("TZ")
            monkeypatch.setattr(zones, "LOCALTIME", tmp_path / "localtime")
            monkeypatch.setattr(tzlocal, "get_localzone_name", lambda: named)
            monkeypatch.setattr(
                time, "localtime", lambda t: Clock(datetime.fromtimestamp(t, zone).utcoffset())
            )

    yield set_up
    monkeypatch.undo()
    time.tzset()


class Clock:
    def __init__(self, offset):
        self.tm_gmtoff = offset.total_seconds()


def hours_east(name):
    year = datetime.now(ZoneInfo("UTC")).year
    days = (datetime(year, month, 15, tzinfo=ZoneInfo(name)) for month in (1, 7))
    return [day.utcoffset().total_seconds() / 3600 for day in days]


def test_the_environment_comes_first(machine):
    machine(":/usr/share/zoneinfo/Asia/Tokyo")
    assert local_zone() == "Asia/Tokyo"


@pytest.mark.parametrize("name", ["Asia/Kolkata", "Europe/Rome"])
def test_a_system_with_no_zone_file_is_asked_for_the_name(machine, name):
    machine(name, named=name)
    assert local_zone() == name


def test_a_name_that_the_clock_belies_is_not_taken(machine):
    machine("Asia/Kolkata", named="Etc/UTC")
    assert hours_east(local_zone()) == [5.5, 5.5]


@pytest.mark.parametrize(
    ("rules", "hours"),
    [("IST-5:30", [5.5, 5.5]), ("CET-1CEST,M3.5.0,M10.5.0/3", [1, 2]), ("XXX+3", [-3, -3])],
)
def test_rules_with_no_name_get_a_zone_that_follows_them(machine, rules, hours):
    machine(rules)
    assert hours_east(local_zone()) == hours


def test_the_released_stand_in_of_either_season_is_recognised(machine):
    machine("Europe/Rome")
    assert stood_for("Etc/GMT-1", "Europe/Rome") and stood_for("Etc/GMT-2", "Europe/Rome")
    assert not stood_for("UTC", "Europe/Rome")
    assert not stood_for("Etc/GMT-1", "Europe/Paris")
