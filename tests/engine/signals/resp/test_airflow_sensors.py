"""Nasal pressure and thermistors, against the simulator's true flow."""

import numpy as np
import pytest

from benchmarks.detection_breaths import count_matches, detect
from stream_engine.signals.stage import GRID_HZ
from tests.engine.signals.resp.breathing import FS, between, breathe, edges, noise

SETTLED = slice(int(20 * GRID_HZ), -16)


def true_flow(**scenario):
    t, flow, true = breathe("flow", resp_noise=0, **scenario)
    return t, flow, true, detect(flow + noise(len(t), 1e-9), FS, kind="flow").flow[SETTLED]


def gains(found, flow):
    """The slopes of what was found on true inflow and on true outflow."""
    parts = np.column_stack([flow.clip(min=0), flow.clip(max=0), np.ones(len(flow))])
    return np.linalg.lstsq(parts, found.flow[SETTLED])[0][:2]


@pytest.mark.parametrize("offset", [0, 0.05, -7])
@pytest.mark.parametrize("noise_sd", [0.0002, 0.002])
@pytest.mark.parametrize(
    "scenario", [{}, {"pause_share": 0, "ins_share": 0.3}, {"breath_rate": 6}], ids=str
)
def test_the_square_law_is_undone_alike_in_both_phases(offset, noise_sd, scenario):
    t, flow, _, wanted = true_flow(**scenario)
    flow, wanted = (each / (2 * flow.max()) for each in (flow, wanted))
    pressure = flow * np.abs(flow) + offset + noise(len(t), noise_sd)
    found = detect(pressure, FS, kind="nasal-pressure")
    assert gains(found, wanted) == pytest.approx([1, 1], abs=0.04)
    assert np.divide(*gains(found, wanted)) == pytest.approx(1, abs=0.03)
    assert found.notices == []


def test_air_that_leaves_by_the_mouth_does_not_move_the_zero():
    t, flow, true, wanted = true_flow()
    nasal = np.where(flow > 0, 1, 0.5) * flow
    pressure = 2 + nasal * np.abs(nasal) + t / 1e5 + noise(len(t), 3e-4)
    found = detect(-pressure, FS, kind="nasal-pressure", invert=True)
    assert gains(found, wanted) == pytest.approx([1, 0.5], abs=0.05)
    assert np.mean((found.inspiring(t) == true.inspiring(t))[t > 20]) > 0.96


@pytest.mark.parametrize("noise_sd", [0.001, 0.01])
def test_the_root_makes_no_breaths_of_noise_in_an_apnoea(noise_sd):
    _, samples, true = breathe("nasal-pressure", apnoeas=((100, 160),), resp_noise=noise_sd)
    found = detect(samples, FS, kind="nasal-pressure")
    assert [n.t for n in edges(found, "apnoea")] == pytest.approx(true.apnoeas[0], abs=1)


@pytest.mark.parametrize("kind", ["thermistor", "nasal-pressure"])
@pytest.mark.parametrize("rate", [12, 20, 30])
def test_every_outflow_is_found(kind, rate):
    _, samples, true = breathe(kind, breath_rate=rate)
    found = detect(samples, FS, kind=kind)
    wanted = between(true.t_exp, 20, 225)
    times = between(found.breaths[:, 1], wanted[0] - 0.5, wanted[-1] + 0.5)
    assert count_matches(times, wanted)[1:].tolist() == [0, 0]
    assert found.notices == []
