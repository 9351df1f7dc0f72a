"""The stage's sense of size: wild first samples, and a sensor that comes back much fainter."""

import numpy as np
import pytest

from benchmarks.detection_breaths import detect
from tests.engine.signals.resp.breathing import FS, KINDS, SENSORS, between, breathe, edges, noise

every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.mark.parametrize("kind", SENSORS)
@pytest.mark.parametrize("fs", [4, 25, 200])
@pytest.mark.parametrize("wild", [{0: 18_000}, {0: -1e30, 1: 500, 2: 90}, {5: 32_767}], ids=str)
def test_wild_first_samples_move_no_onset_by_more_than_a_sample(kind, fs, wild):
    _, samples, _ = breathe(kind, fs, duration_s=60)
    clean = detect(samples, fs, kind=kind)
    samples[list(wild)] = list(wild.values())
    found = detect(samples, fs, kind=kind)
    assert found.notices == []
    assert found.breaths[-10:] == pytest.approx(clean.breaths[-10:], abs=max(0.02, 1 / fs))
    assert np.abs(found.flow).max() < 1.5 * np.abs(clean.flow).max()


@every_kind
@pytest.mark.parametrize(("start_s", "end_s"), [(0, 1), (2.4, 2.6), (3, 3.1), (6, 6.1)])
def test_a_longer_or_later_wild_stretch_blinds_for_seconds_only(kind, start_s, end_s):
    t, samples, true = breathe(kind, duration_s=90)
    samples[(t >= start_s) & (t < end_s)] = 18_000
    found = detect(samples, FS, kind=kind)
    assert np.nanmax(np.abs(found.flow)) < 2
    assert between(found.breaths[:, 1], 20, 80) == pytest.approx(
        between(true.t_exp, 20, 80), abs=0.3
    )


GAPS = {
    "missing": lambda x: np.nan,
    "flat": lambda x: 0.0,
    "detached": lambda x: 5 + noise(len(x), 1e-4),
    "slipped off": lambda x: x[0] + noise(len(x), 1e-4),
}


@pytest.mark.parametrize("kind", SENSORS)
@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize("rate", [7, 15])
def test_a_sensor_refitted_at_3_percent_gives_breaths_within_a_minute(kind, gap, rate):
    t, samples, true = breathe(kind, duration_s=360, breath_rate=rate, breath_variation=0.1)
    off = (t >= 150) & (t < 210)
    samples[off] = GAPS[gap](samples[off])
    samples[t >= 210] = 0.03 * samples[t >= 210] + np.nan_to_num(samples[off][-1])
    t_exp = detect(samples, FS, kind=kind).breaths[:, 1]
    assert len(between(t_exp, 153, 210)) == 0
    assert len(between(t_exp, 210, 270)) > 0
    assert len(between(t_exp, 270, 350)) == pytest.approx(len(between(true.t_exp, 270, 350)), abs=1)


@every_kind
@pytest.mark.parametrize("left", ["white", "wander", "heart"])
def test_what_a_loose_sensor_gives_after_a_gap_is_not_breathing(kind, left):
    t, samples, _ = breathe(kind, duration_s=900)
    faint = {
        "white": noise(len(t), 0.004),
        "wander": np.cumsum(noise(len(t), 4e-4)),
        "heart": 0.005 * np.sin(2 * np.pi * 0.85 * t) + noise(len(t), 1e-4),
    }[left]
    found = detect(np.select([t < 100, t < 160], [samples, np.nan], faint), FS, kind=kind)
    assert found.t.max() < 101


@every_kind
def test_faint_efforts_in_an_apnoea_are_not_breaths(kind):
    t, samples, true = breathe(kind)
    start, end = true.t_ins[np.searchsorted(true.t_ins, [80, 165])]
    found = detect(samples * np.where((t > start) & (t < end), 0.03, 1), FS, kind=kind)
    assert [notice.t for notice in edges(found, "apnoea")] == pytest.approx([start, end], abs=1.5)
