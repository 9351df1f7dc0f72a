"""Chance levels that are renewed a part at a time."""

import math

import pytest

from stream_engine import Settings
from stream_engine.analyses import renewal
from stream_engine.analyses.rolling import RollingAnalysis
from stream_engine.settings import RollingSettings
from stream_engine.table import spread
from tests.engine import subjects

SETTINGS = Settings(resp=subjects.FLOW, surrogates=39, rolling=RollingSettings(hop_s=15))


@pytest.fixture(scope="module")
def series():
    return subjects.simulated(1000, duration_s=900, rate=12).series()


def windows(series, earlier=()):
    analysis = RollingAnalysis(series, SETTINGS, spectra=False)
    analysis.restore(earlier)
    return spread(analysis.advance(math.inf, []))


def test_a_fresh_start_soon_has_the_levels_of_an_unbroken_run(series):
    unbroken = windows(series)
    fresh = windows(series, [w for w in unbroken if w.t < 500])
    agreed_t = 500 + SETTINGS.rolling.refresh_s + renewal.LEAD_S + renewal.LONGEST_KEPT_S
    assert fresh[0] not in unbroken
    assert [w for w in fresh if w.t >= agreed_t] == [w for w in unbroken if w.t >= agreed_t] != []


def test_kept_parts_move_no_value_and_no_level_of_a_phase(series, monkeypatch):
    in_parts = windows(series)
    monkeypatch.setattr(renewal, "MOST_PARTS", 1)
    whole = windows(series)
    kept, made = (
        [(w.all, w.ins, w.exp, w.ins_exp_difference_hf) for w in run] for run in (in_parts, whole)
    )
    assert kept == made
    for name in ("resolved_coherence_hf_threshold", "ins_exp_difference_hf_threshold"):
        kept, made = ([getattr(w, name) for w in run] for run in (in_parts, whole))
        assert kept != made and sum(kept) == pytest.approx(sum(made), rel=0.15)
