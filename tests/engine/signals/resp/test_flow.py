"""The flow on the grid, against closed forms."""

import numpy as np
import pytest

from benchmarks.detection_breaths import detect
from stream_engine.signals.stage import GRID_HZ
from tests.engine.signals.resp.breathing import KINDS

INNER = slice(16, -16)  # clear of both ends


def sensor(kind, hz, t, corner_hz=0.1):
    """What a sensor reads when the flow is cos(2 pi hz t)."""
    s = 2j * np.pi * hz
    gain = {"flow": 1, "belt": 1 / s, "piezo": 1 / (s + 2 * np.pi * corner_hz)}[kind]
    return (gain * np.exp(s * t)).real


def grid(found, t0=0.0):
    return (np.ceil(t0 * GRID_HZ) + np.arange(len(found.flow))) / GRID_HZ


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fs", [3.90625, 10, 17.857, 62.4725, 128.5, 250, 2048])
@pytest.mark.parametrize("hz", [0.2, 1.0])
def test_flow_has_unit_gain_and_no_delay(kind, fs, hz):
    t0 = 1234.567
    samples = sensor(kind, hz, t0 + np.arange(int(40 * fs)) / fs)
    found = detect(samples, fs, t0=t0, kind=kind)
    error = found.flow - sensor("flow", hz, grid(found, t0))
    assert len(found.flow) >= 155
    assert np.abs(error[INNER]).max() < 0.02


def test_the_piezo_corner_and_polarity_settings_are_used():
    samples = -sensor("piezo", 0.25, np.arange(1000) / 25, corner_hz=0.5)
    found = detect(samples, 25, kind="piezo", piezo_corner_hz=0.5, invert=True)
    assert found.flow[INNER] == pytest.approx(sensor("flow", 0.25, grid(found))[INNER], abs=0.01)


@pytest.mark.parametrize("hz", [2.6, 3.8, 15.8, 50, 60])
def test_faster_waves_do_not_alias_into_the_flow(hz):
    t = np.arange(10_000) / 250
    found = detect(7 + sensor("flow", 0.25, t) + 0.3 * sensor("flow", hz, t), 250, kind="flow")
    expected = 7 + sensor("flow", 0.25, grid(found))
    assert found.flow[INNER] == pytest.approx(expected[INNER], abs=0.003)


def test_flow_beside_a_gap_does_not_ring():
    t = np.arange(1500) / 25
    samples = sensor("belt", 0.25, t) + 100 * (t > 30)
    samples[(t > 28) & (t < 32)] = np.nan
    found = detect(samples, 25)
    error = np.abs(found.flow - sensor("flow", 0.25, grid(found)))[INNER]
    assert 16 <= np.isnan(error).sum() <= 20
    assert np.nanmax(error) < 0.1
