"""Breath phases, apnoea and periodic breathing, against the simulator's truth."""

import numpy as np
import pytest

from benchmarks.detection_breaths import count_matches, detect
from stream_engine.signals.stage import APNOEA, EXP, INS
from tests.engine.signals.resp.breathing import FS, KINDS, between, breathe, edges

every_kind = pytest.mark.parametrize("kind", KINDS)


def errors(found, true, start=20, end=230):
    """False and missed breaths."""
    times = between(found.breaths[:, 1], start - 1, end + 1)
    wanted = between(true.t_exp, start, end)
    times = between(times, wanted[0] - 0.5, wanted[-1] + 0.5)
    return count_matches(times, wanted)[1:].tolist()


def ripple(kind, t, litres):
    """The heart's own movement of the chest, at 72 a minute."""
    turn = 2 * np.pi * 1.2
    return litres / 2 * (turn * np.cos(turn * t) if kind == "flow" else np.sin(turn * t))


@every_kind
@pytest.mark.parametrize(("rate", "fs"), [(4, 25), (8, 3.9), (15, 2048), (30, 17.857), (60, 25)])
def test_phases_match_the_truth_at_any_rate(kind, rate, fs):
    t, samples, true = breathe(kind, fs, breath_rate=rate)
    found = detect(samples + 3, fs, kind=kind)
    assert errors(found, true) == [0, 0]
    assert np.mean((found.inspiring(t) == true.inspiring(t))[t > 20]) > 0.93
    assert found.notices == []


def test_onsets_are_finer_than_the_grid():
    _, samples, true = breathe()
    found = detect(samples, FS)
    for column, wanted in enumerate((true.t_ins, true.t_exp)):
        error_s = np.abs(found.breaths[1:, column, None] - wanted).min(axis=1)
        assert np.median(error_s) < 0.06


@every_kind
def test_ripple_and_drift_are_not_breaths(kind):
    t, samples, true = breathe(kind, breath_rate=10)
    samples += ripple(kind, t, 0.06) + 0.03 * np.sin(t / 20) + t / 1000
    assert errors(detect(samples, FS, kind=kind), true) == [0, 0]


@every_kind
@pytest.mark.parametrize("rate", [6, 15, 30])
def test_breaths_of_a_fifth_the_size_are_found(kind, rate):
    t, samples, true = breathe(kind, breath_rate=rate, breath_variation=0.05)
    start, end = true.t_ins[np.searchsorted(true.t_ins, [90, 150])]
    found = detect(samples * np.where((t > start) & (t < end), 0.2, 1), FS, kind=kind)
    assert errors(found, true) == [0, 0]
    assert found.notices == []


def test_a_sigh_hides_no_breath():
    t, samples, true = breathe()
    found = detect(samples * np.where((t > true.t_ins[20]) & (t < true.t_ins[21]), 3, 1), FS)
    assert errors(found, true) == [0, 0]
    assert found.notices == []


def test_a_change_from_slow_to_fast_breathing_is_followed():
    t = np.arange(200 * FS) / FS
    found = detect(-np.cos(2 * np.pi * np.where(t < 100, 0.1, 0.9) * t), FS)
    assert len(between(found.breaths[:, 1], 110, 190)) == 72


@every_kind
@pytest.mark.parametrize(("length_s", "noise"), [(15, 1e-6), (25, 0.002), (40, 0.01)])
def test_apnoea_is_dated_to_the_pause_and_keeps_its_flow(kind, length_s, noise):
    t, samples, true = breathe(kind, apnoeas=((100, 104 + length_s),), resp_noise=noise)
    found = detect(samples + ripple(kind, t, 10 * noise / 4), FS, kind=kind)
    start, end = edges(found, "apnoea")
    assert (start.t, end.t) == pytest.approx(tuple(true.apnoeas[0]), abs=1.0)
    assert found.t[found.phase == APNOEA].tolist() == [start.t]
    assert errors(found, true) == [0, 0]
    assert np.isfinite(found.flow).all()


def test_a_pause_of_eight_seconds_is_expiration():
    t = np.arange(120 * FS) / FS
    volume = np.where(t % 12 < 4, 1 - np.cos(np.pi / 2 * (t % 12)), 0) + ripple("belt", t, 0.05)
    found = detect(volume, FS)
    assert set(found.phase) == {INS, EXP}
    assert np.diff(found.breaths[1:-1]) == pytest.approx(np.tile([2, 10], (8, 1)), abs=0.25)


def test_a_breath_held_in_is_apnoea_until_it_is_let_out():
    t = np.arange(120 * FS) / FS
    clock = np.where(t < 42, t, np.maximum(42, t - 20))
    found = detect(-np.cos(np.pi / 2 * clock) + ripple("belt", t, 0.05), FS)
    (held,) = np.flatnonzero(found.phase == APNOEA)
    assert found.phase[held - 1 : held + 2].tolist() == [INS, APNOEA, EXP]
    assert found.t[held : held + 2] == pytest.approx([42, 62], abs=0.5)


@pytest.mark.parametrize(("after_top_s", "breaths"), [(0.3, 9), (1.9, 10)])
def test_the_last_breath_counts_once_its_outflow_is_over(after_top_s, breaths):
    t = np.arange((39 + after_top_s) * FS) / FS
    assert len(detect(-np.cos(np.pi / 2 * (t - 1)), FS).breaths) == breaths


@every_kind
def test_bursts_between_apnoeas_are_periodic_breathing(kind):
    _, samples, _ = breathe(kind, periodic_breathing="always")
    (start,) = edges(detect(samples, FS, kind=kind), "periodic_breathing")
    assert start.t < 150
    assert any(f"about {cycle_s} s" in start.message for cycle_s in range(26, 31))


def test_waxing_and_waning_starts_and_ends_an_episode():
    t, samples, _ = breathe(duration_s=700)
    depth = np.where(t < 400, 1 + 0.8 * np.sin(2 * np.pi * t / 50), 1)
    start, end = edges(detect(samples * depth, FS), "periodic_breathing")
    assert start.t < 250
    assert 400 < end.t < 520


def test_two_hours_of_uneven_breathing_are_not_periodic():
    _, samples, _ = breathe(duration_s=7200, breath_variation=0.25)
    assert detect(samples, FS).notices == []


def test_apnoeas_are_found_between_bursts_of_only_three_breaths():
    t = np.arange(240 * FS) / FS
    volume = np.where(t % 28 < 12, 1 - np.cos(np.pi / 2 * t), 0) + ripple("belt", t, 0.05)
    found = detect(volume, FS)
    assert found.t[found.phase == APNOEA] == pytest.approx(np.arange(40, 220, 28), abs=0.5)


def test_handling_the_sensor_does_not_hide_the_breaths_after_it():
    t, samples, true = breathe()
    found = detect(samples + np.where(t < 6, 20 * (1 - np.cos(2 * np.pi * t / 3)), 0), FS)
    assert errors(found, true, start=50) == [0, 0]
    assert edges(found, "apnoea") == []
