"""Floors on the accuracy for real recordings."""

import numpy as np
import pytest

from benchmarks.detection_breaths import (
    DERIVED_HZ,
    airflow_sensors,
    count_matches,
    detect,
    f1,
    offline_mask,
    read_bidmc,
    read_marsh,
)


@pytest.mark.parametrize(
    ("name", "floor"),
    [("bidmc01", 99), ("bidmc05", 93), ("bidmc13", 82), ("bidmc19", 90), ("bidmc35", 99)],
)
def test_ends_of_inspiration_match_the_annotator(data, name, floor):
    samples, fs, _, marked = read_bidmc(data, name)
    found = detect(samples, fs)
    assert f1(count_matches(found.breaths[:, 1], marked)) >= floor
    assert not found.warnings


@pytest.mark.parametrize(("name", "floor"), [("0037", 98), ("1337", 96), ("5757", 92)])
def test_a_thermistor_gives_the_marked_ends_of_inspiration(data, name, floor):
    samples, fs, marked = read_marsh(data, name)
    found = detect(samples, fs, kind="thermistor")
    assert f1(count_matches(found.breaths[:, 1], marked)) >= floor
    assert not found.warnings


def test_the_long_pauses_of_bidmc05_are_expiration(data):
    samples, fs, *_ = read_bidmc(data, "bidmc05")
    t_ins, t_exp, t_end = detect(samples, fs).breaths.T
    assert np.median(t_exp - t_ins) < 2.5
    assert np.median(t_end - t_exp) > 7


def test_belt_and_piezo_give_the_mask_of_the_airflow(data):
    t, sensors = airflow_sensors(data)
    found = {kind: detect(x, DERIVED_HZ, kind=kind) for kind, x in sensors.items()}
    independent = offline_mask(sensors["flow"], np.median(sensors["flow"]))
    for each in found.values():
        assert np.mean(each.inspiring(t) == found["flow"].inspiring(t)) > 0.96
        assert np.mean(each.inspiring(t) == independent) > 0.93
        assert each.notices == []


def test_wrong_set_ups_of_the_healthy_recordings_are_noticed(data):
    _, sensors = airflow_sensors(data)
    path = data / "healthy" / "bio_resting_8min_100hz.csv"
    belt = np.genfromtxt(path, delimiter=",", names=True)["RSP"]
    assert detect(belt, 100).notices == []
    assert detect(-belt, 100).warnings == {"resp_polarity"}
    assert detect(-sensors["belt"], DERIVED_HZ).warnings == {"resp_polarity"}
    assert detect(sensors["flow"], DERIVED_HZ).warnings == {"resp_kind"}
