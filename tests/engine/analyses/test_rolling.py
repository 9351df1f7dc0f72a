from dataclasses import replace

import numpy as np
import pytest
from scipy import interpolate, signal

from stream_adapters import simulator
from stream_adapters.files import open_recording
from stream_adapters.simulator import Dropout, Scenario, simulate, truth
from stream_engine import Monitor, Settings
from stream_engine.events import Rolling
from stream_engine.settings import RespSettings, RollingSettings
from tests.engine.harness import by_kind, monitored, simulated
from tests.oracles import plain_coherence

FLOW = RespSettings(kind="flow")
REST = Scenario(duration_s=400)


def last_window(scenario, **settings):
    return simulated(scenario, **settings)[Rolling][-1]


def test_a_window_equals_the_plain_method_on_the_true_beats_and_phases():
    scenario = replace(REST, resp_kind="flow", resp_hz=100)
    window, known = simulated(scenario, resp=FLOW)[Rolling][-3], truth(scenario)
    grid = np.arange(4 * window.t - 1200, 4 * window.t) / 4
    rr = interpolate.CubicSpline(known.beat_t[1:], 1000 * np.diff(known.beat_t))(grid)
    flow = signal.resample_poly(simulator.signal(scenario, "resp"), 1, 25)[(4 * grid).astype(int)]
    d, r = signal.filtfilt(*signal.butter(2, 0.05, "highpass", fs=4), [flow, rr])
    inspiring, hf = known.inspiring(grid), np.linspace(0.15, 0.5, 71) / 4
    for ours, mask, tolerance in (
        (window.all, True, 0.02),
        (window.ins, inspiring, 0.08),
        (window.exp, ~inspiring, 0.08),
    ):
        expected = plain_coherence(np.where(mask, d, np.nan), r, hf)[0].mean(axis=1)
        found = ours.coherence_hf, ours.resp_to_rr_hf, ours.rr_to_resp_hf
        assert found == pytest.approx(expected[:3], abs=tolerance)
        assert ours.gain_resp_to_rr_hf == pytest.approx(expected[3], rel=3 * tolerance)
    inside = np.diff(known.beat_t)[(known.beat_t[1:] > grid[0]) & (known.beat_t[1:] < window.t)]
    assert window.heart_rate == pytest.approx(60 / inside.mean(), abs=0.1)
    assert window.sdnn_ms == pytest.approx(1000 * inside.std(ddof=1), abs=0.5)
    assert window.rmssd_ms == pytest.approx(1000 * np.sqrt(np.mean(np.diff(inside) ** 2)), abs=0.5)
    assert window.ti_s == pytest.approx(np.mean(known.t_exp - known.t_ins), abs=0.2)
    assert window.breath_rate == pytest.approx(60 / np.mean(known.t_end - known.t_ins), abs=0.5)


def test_the_airflow_recording_gives_the_reference_values(data):
    recording = open_recording(data / "healthy/airflow_10min.edf")
    windows = monitored(recording.chunks(), Settings(resp=FLOW))[Rolling]
    (window,) = (w for w in windows if w.t == 300)
    found = [(p.coherence_lf, p.coherence_hf) for p in (window.all, window.ins, window.exp)]
    np.testing.assert_allclose(found, [(0.55, 0.32), (0.73, 0.47), (0.62, 0.28)], atol=0.06)
    assert all(w.all.coherence_lf_significant and w.all.coherence_hf_significant for w in windows)


def test_windows_end_on_the_hop_and_say_when_they_are_short():
    windows = simulated(REST)[Rolling]
    assert [w.t for w in windows] == list(range(120, 405, 5))
    assert {(w.all.status, w.all.reasons) for w in windows[:30]} == {("caution", "warming_up")}
    assert {(w.all.status, w.window_s) for w in windows[36:]} == {("ok", 300)}


def test_coupling_is_significant_and_its_absence_is_not():
    coupled = simulated(REST)[Rolling]
    assert all(w.all.coherence_hf_significant and w.all.resp_to_rr_hf_significant for w in coupled)
    heart, lungs = (
        simulate(Scenario(duration_s=4 * 3600, ecg_hz=100, breath_rate=18, seed=seed), chunk_s=600)
        for seed in (0, 1)
    )
    strangers = (h if h.channel == "ecg" else b for h, b in zip(heart, lungs, strict=True))
    apart = [w for w in monitored(strangers)[Rolling] if w.ins.status != "withheld"]
    for phase in ("all", "ins", "exp"):
        flags = [getattr(w, phase).coherence_hf_significant for w in apart]
        assert 0.005 < flags.count(True) / len(flags) < 0.1, phase
    levels = np.mean([[p.coherence_hf_threshold for p in (w.all, w.exp, w.ins)] for w in apart], 0)
    assert 2 * max(levels[:2]) < levels[2]
    raw = np.mean([w.ins.coherence_hf - w.exp.coherence_hf for w in apart])
    assert abs(np.mean([w.ins_exp_difference_hf for w in apart])) < raw / 3
    assert np.mean([w.ins_exp_difference_hf_significant for w in apart]) < 0.1


def test_the_first_windows_after_a_long_gap_have_the_chance_levels_of_a_first_start():
    chunks = [replace(chunk, t=chunk.t + 1000) for chunk in simulate(replace(REST, duration_s=200))]
    late = [w for w in monitored(chunks)[Rolling] if w.all.status != "withheld"]
    prompt = simulated(replace(REST, duration_s=200))[Rolling]
    assert all(w.all.coherence_hf_significant and w.ins.coherence_hf_threshold for w in late)
    ours, theirs = (np.mean([w.all.coherence_hf_threshold for w in ws]) for ws in (late, prompt))
    assert ours == pytest.approx(theirs, rel=0.3)


def test_surrogates_are_seeded_and_change_no_value():
    first, other = last_window(REST), last_window(REST, seed=1)
    off = last_window(REST, surrogates=0)
    assert first == last_window(REST)
    assert first.ins.coherence_hf_threshold != other.ins.coherence_hf_threshold
    assert first.ins.coherence_hf == other.ins.coherence_hf == off.ins.coherence_hf
    assert off.ins.coherence_hf_threshold is off.ins.coherence_hf_significant is None


def test_shedding_load_stretches_the_refresh_and_says_so():
    monitor = Monitor()
    monitor.refresh_factor = 4
    windows = by_kind(e for chunk in simulate(REST) for e in monitor.feed(chunk))[Rolling]
    assert len({w.all.coherence_hf_threshold for w in windows}) == 2
    assert "stale_threshold" in windows[30].all.reasons


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"fibrillation": ((0, 400),)}, "irregular_rhythm"),
        ({"dropouts": (Dropout("ecg", 150, 350, "flat"),)}, "poor_signal"),
        ({"dropouts": (Dropout("resp", 320, 400, "missing"),)}, "poor_signal"),
        ({"dropouts": (Dropout("ecg", 0, 340, "missing"),)}, "warming_up"),
        ({"heart_rate": 50, "breath_rate": 35}, "breathing_too_fast"),
        (dict.fromkeys(["rsa_ins_ms", "rsa_exp_ms", "lf_ms", "vlf_ms", "jitter_ms"], 0), "low_var"),
    ],
)
def test_a_value_that_the_signal_cannot_support_is_withheld_with_the_reason(change, reason):
    window = last_window(replace(REST, **change))
    for phase in (window.all, window.ins, window.exp):
        assert phase.status == "withheld" and reason in phase.reasons
        assert phase.coherence_hf is phase.gain_resp_to_rr_hf is None


def test_ectopics_become_gaps_and_many_bring_a_caution():
    clean, spoiled = last_window(REST), last_window(replace(REST, ventricular_share=0.07))
    assert (spoiled.all.status, spoiled.all.reasons) == ("caution", "too_many_bad_beats")
    assert spoiled.all.rows < 0.85 * clean.all.rows
    assert spoiled.all.coherence_hf == pytest.approx(clean.all.coherence_hf, abs=0.08)


def test_apnoea_counts_for_all_but_for_neither_phase():
    clean, paused = last_window(REST), last_window(replace(REST, apnoeas=((200, 240),)))
    assert paused.all.rows == pytest.approx(clean.all.rows, abs=6)
    assert paused.exp.rows < clean.exp.rows and paused.ins.rows < clean.ins.rows


def test_fast_breathing_steps_all_three_phases_down_unless_an_order_is_set():
    panting = replace(REST, heart_rate=100, breath_rate=28)
    stepped = last_window(panting)
    assert stepped.all.order == stepped.ins.order == stepped.exp.order < 4
    assert all("reduced_order" in p.reasons for p in (stepped.all, stepped.ins, stepped.exp))
    lower = last_window(panting, rolling=RollingSettings(order=stepped.ins.order))
    assert (lower.ins.coherence_hf, lower.all.status) == (stepped.ins.coherence_hf, "ok")
    fixed = last_window(panting, rolling=RollingSettings(order=4))
    assert (fixed.all.order, fixed.ins.reasons) == (4, "too_few_rows")
    assert replace(RollingSettings(), order=6).min_order == 6


def test_the_crossing_estimator_is_named_and_its_phases_carry_a_caution():
    panting = replace(REST, heart_rate=100, breath_rate=34)
    crossing = last_window(panting, rolling=RollingSettings(estimator="crossing"))
    assert crossing.estimator == "crossing"
    assert crossing.ins.reasons == "breathing_outside_band;crossing_estimator"
    assert crossing.ins.coherence_breath > 0.5


def test_aic_chooses_among_the_orders_that_leave_enough_rows():
    window = last_window(replace(REST, breath_rate=18), rolling=RollingSettings(order="aic"))
    assert window.ins.order < window.all.order <= 8
    assert window.ins.rows >= 60


def test_phases_carry_a_caution_once_the_sensor_looks_wrongly_declared():
    window = last_window(replace(REST, resp_kind="flow"))
    assert window.all.status == "ok"
    assert all("sensor_doubt" in phase.reasons for phase in (window.ins, window.exp))
