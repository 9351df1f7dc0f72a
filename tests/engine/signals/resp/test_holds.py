"""Holds after inflow and quick inhalations: their onsets, and no false advice."""

import numpy as np
import pytest

from benchmarks.breath_patterns import PATTERNS, draw_breaths
from benchmarks.detection_breaths import detect
from tests.engine.signals.resp.breathing import FS, KINDS, breathe

every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("outflow", ["smooth", "braked"])
def test_onsets_are_within_150_ms_with_no_warning(kind, pattern, outflow):
    breaths = draw_breaths(PATTERNS[pattern], outflow=outflow, seed=100)
    found = detect(breaths.recorded(kind, noise=0.003), FS, kind=kind)
    assert np.abs(breaths.errors_s(found)).max() < 0.15
    assert found.notices == []


@every_kind
def test_outflow_that_begins_at_once_is_no_jolt(kind):
    breaths = draw_breaths(PATTERNS["box"], outflow="passive")
    found = detect(breaths.recorded(kind), FS, kind=kind)
    assert np.abs(breaths.errors_s(found)).max() < 0.15
    assert found.notices == []


@pytest.mark.parametrize("kind", ["flow", "piezo"])
def test_a_hold_is_found_behind_an_unknown_offset(kind):
    breaths = draw_breaths(PATTERNS["4-7-8"], outflow="braked")
    found = detect(breaths.recorded(kind) + 3, FS, kind=kind)
    assert np.abs(breaths.errors_s(found)[2:]).max() < 0.15


@every_kind
def test_the_simulator_holds_a_breath_until_its_true_outflow(kind):
    shares = {"ins_share": 0.25, "hold_share": 0.35, "pause_share": 0.05}
    _, samples, true = breathe(kind, breath_rate=6, **shares)
    found = detect(samples, FS, kind=kind)
    t_ins, t_exp, _ = found.breaths[1:].T
    assert np.abs(t_exp[:, None] - true.t_exp).min(axis=1).max() < 0.15
    assert np.mean(t_exp - t_ins) == pytest.approx(6, abs=0.4)
    assert found.notices == []


def test_a_clipped_top_is_not_a_hold():
    t = np.arange(60 * FS) / FS
    found = detect(np.minimum(-np.cos(np.pi / 2 * t), 0.3), FS)
    assert found.breaths[1:-1, 1] % 4 == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("hold_s", [0.5, 1, 2, 4, 8])
@pytest.mark.parametrize("out_s", [1.8, 3])
@pytest.mark.parametrize("outflow", ["smooth", "braked", "passive"])
def test_no_hold_gets_advice_to_invert(hold_s, out_s, outflow):
    breaths = draw_breaths((2, hold_s, out_s, 0), outflow=outflow, count=40)
    assert detect(breaths.recorded("belt"), FS).notices == []


def test_inverting_a_held_breath_is_noticed_by_its_outflow():
    samples = draw_breaths(PATTERNS["hold"], outflow="braked", count=30).recorded("belt")
    (notice,) = detect(samples, FS, invert=True).notices
    assert notice.message.endswith("leave out --invert-resp")
    assert detect(-samples, FS, invert=True).notices == []


def test_inverting_a_symmetric_breath_is_said_to_be_unconfirmed():
    samples = draw_breaths(PATTERNS["hold"], count=30).recorded("belt")
    (notice,) = detect(samples, FS, invert=True).notices
    assert (notice.code, notice.level) == ("resp_polarity_unconfirmed", "info")
