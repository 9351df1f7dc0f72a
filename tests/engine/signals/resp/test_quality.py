"""Gaps, and the warnings about a wrong set-up."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.detection_breaths import detect
from stream_engine.signals.stage import GRID_HZ
from tests.engine.signals.resp.breathing import FS, KINDS, between, breathe, edges, noise

every_kind = pytest.mark.parametrize("kind", KINDS)
THREE_BREATHS_S = 12

FAULTS = {
    "nan": ("missing", lambda x: np.nan),
    "infinite": ("missing", lambda x: np.inf),
    "held": ("flat", lambda x: x[0]),
    "zero": ("flat", lambda x: 0),
    "rail": ("clipped", lambda x: 20),
    "shaken": ("motion", lambda x: x + ndimage.gaussian_filter1d(noise(len(x), 12), 3)),
    "absurd": ("motion", lambda x: noise(len(x), 1e300)),
}


@every_kind
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_one_gap_with_no_breath_in_it(kind, fault):
    reason, spoil = FAULTS[fault]
    t, samples, _ = breathe(kind)
    samples += 5
    bad = (t >= 100) & (t < 130)
    samples[bad] = spoil(samples[bad])
    found = detect(samples, FS, kind=kind)
    start, end = found.notices
    assert (start.code, start.reason, end.code) == ("gap_start", reason, "gap_end")
    assert 99 <= start.t <= 100.5
    grid_t = np.arange(len(found.flow)) / GRID_HZ
    assert (np.isnan(found.flow) == ((grid_t >= start.t) & (grid_t < end.t))).all()
    t_ins, _, t_end = found.breaths.T
    assert not ((t_end > 100.5) & (t_ins < 130)).any()
    assert 130 <= end.t <= t_ins[t_ins > 130][0] < 130 + THREE_BREATHS_S


@every_kind
def test_one_nan_is_a_gap_that_costs_no_breath(kind):
    _, samples, _ = breathe(kind)
    whole = detect(samples, FS, kind=kind)
    samples[2500] = np.nan
    found = detect(samples, FS, kind=kind)
    start, end = found.notices
    assert 99.5 <= start.t <= 100 < end.t <= 100.75
    assert found.breaths == pytest.approx(whole.breaths, abs=0.3)


def test_clipped_peaks_are_still_breaths():
    _, samples, _ = breathe()
    found = detect(np.clip(samples, 0.05, 0.3), FS)
    assert edges(found, "gap") == []
    assert len(found.breaths) == pytest.approx(len(detect(samples, FS).breaths), abs=1)


@every_kind
@pytest.mark.parametrize("step", [-3, 3])
def test_a_step_in_posture_is_a_short_gap(kind, step):
    t, samples, true = breathe(kind)
    found = detect(samples + step * (t > 100), FS, kind=kind)
    start, end = found.notices
    assert start.reason == "motion"
    assert end.t - start.t < 8
    assert len(between(found.breaths[:, 1], 112, 230)) == len(between(true.t_exp, 112, 230))


@every_kind
@pytest.mark.parametrize("fs", [3.9, 25, 250])
def test_half_an_hour_of_faint_noise_has_no_breath(kind, fs):
    found = detect(2 + noise(int(1800 * fs), 1e-3), fs, kind=kind)
    assert len(found.t) == 0
    assert [(n.code, n.reason) for n in found.notices] == [("gap_start", "lead_off")]


@every_kind
@pytest.mark.parametrize(
    "before", [np.zeros(2500), noise(2500, 1e-3), np.cumsum(noise(2500, 1e-4))], ids=range(3)
)
def test_breathing_is_found_soon_after_a_dead_start(kind, before):
    _, samples, true = breathe(kind)
    found = detect(np.r_[before, samples + 5], FS, kind=kind)
    after = between(found.breaths[:, 1] - 100, THREE_BREATHS_S, 230)
    assert after == pytest.approx(between(true.t_exp, THREE_BREATHS_S, 230), abs=0.3)


@every_kind
def test_a_sensor_that_drops_off_is_not_apnoea(kind):
    t, samples, _ = breathe(kind)
    found = detect(np.where(t < 100, samples + 5, noise(len(t), 1e-3)), FS, kind=kind)
    assert [(n.code, n.reason) for n in found.notices] == [
        ("gap_start", "motion"),
        ("gap_end", "motion"),
        ("gap_start", "lead_off"),
    ]


def test_an_endless_apnoea_is_withdrawn():
    _, samples, _ = breathe(apnoeas=((60, 1000),))
    _, withdrawal, gap = detect(samples, FS).notices
    assert (withdrawal.code, withdrawal.reason) == ("apnoea_end", "signal_lost")
    assert (gap.code, gap.reason) == ("gap_start", "lead_off")


@pytest.mark.parametrize("fs", [3.5, 250])
@pytest.mark.parametrize("samples", [[], [1], [1, 2], [np.nan]])
def test_a_tiny_stream_gives_nothing(fs, samples):
    found = detect(samples, fs)
    assert len(found.t) == 0
    assert not np.isfinite(found.flow).any()


@pytest.mark.parametrize(
    ("kind", "sign", "settings", "advice"),
    [
        ("belt", -1, {}, "try --invert-resp"),
        ("flow", -1, {"kind": "flow"}, "try --invert-resp"),
        ("piezo", -1, {"kind": "piezo"}, "try --invert-resp"),
        ("belt", 1, {"invert": True}, "leave out --invert-resp"),
        ("flow", 1, {"kind": "belt"}, "try --resp-kind flow"),
        ("belt", 1, {"kind": "flow"}, "try --resp-kind belt"),
    ],
)
def test_a_wrong_set_up_gets_one_warning_with_the_cure(kind, sign, settings, advice):
    _, samples, _ = breathe(kind)
    (notice,) = detect(sign * samples, FS, **settings).notices
    assert notice.level == "warning"
    assert notice.code == ("resp_kind" if "kind" in advice else "resp_polarity")
    assert notice.message.endswith(advice)


@every_kind
def test_a_sine_gets_no_warning(kind):
    assert detect(np.sin(np.arange(10_000) / 16) + noise(10_000, 0.02), FS, kind=kind).notices == []
