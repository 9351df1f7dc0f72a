import numpy as np
import pytest

from stream_adapters.files import open_recording
from stream_adapters.simulator import Dropout, Scenario
from stream_engine import Settings
from stream_engine.analyses.baroreflex import BaroreflexAnalysis
from stream_engine.analyses.epochs import EpochAnalysis
from stream_engine.analyses.granger import GrangerAnalysis
from stream_engine.events import Baroreflex, Epoch, Granger
from stream_engine.series import Series
from stream_engine.signals.stage import ECTOPIC, EXP, INS, MISSED, Beats, Breathing
from tests.engine.harness import by_kind, monitored, simulated
from tests.oracles import closed_loop_series


def series_of(t, labels=None):
    series = Series()
    labels = np.zeros(len(t), np.int8) if labels is None else labels
    series.add_beats(Beats(t, t, 1000 * np.diff(t, prepend=np.nan), labels, []))
    for channel in ("ecg", "resp", "pressure"):
        series.add_span(channel, 0, t[-1] + 2)
    return series


def driven_by_tone(hz, mean_rr_s, beats=257):
    """Beat times whose intervals follow a noisy tone of flow, and that flow."""
    rng = np.random.default_rng(4)
    grid = np.arange(4 * (beats * mean_rr_s + 20)) / 4
    flow = np.sin(2 * np.pi * hz * grid) + 0.3 * rng.normal(size=len(grid))
    t = [1.0]
    for noise in rng.normal(0, 0.02, beats - 1):
        t.append(t[-1] + mean_rr_s + 0.04 * np.sin(2 * np.pi * hz * t[-1]) + noise)
    onsets = np.arange(0, grid[-1], 0.5 / hz)
    return np.array(t), Breathing(0, flow, onsets, np.resize(np.int8([INS, EXP]), len(onsets)), [])


def analysed(analysis, t, breathing, labels=None):
    series = series_of(t, labels)
    series.add_breathing(breathing)
    return by_kind(analysis(series, Settings()).advance(np.inf, []))[analysis.result_type]


@pytest.mark.parametrize("mean_rr_s", [0.5, 1.2])
@pytest.mark.parametrize(("hz", "band", "other"), [(0.09, "lf", "hf"), (0.25, "hf", "lf")])
def test_an_epoch_puts_a_rhythm_in_its_band_at_any_heart_rate(mean_rr_s, hz, band, other):
    (epoch,) = analysed(EpochAnalysis, *driven_by_tone(hz, mean_rr_s))
    assert getattr(epoch, f"{band}_peak") > 0.9 > 0.5 > getattr(epoch, f"{other}_peak")
    assert epoch.vlf_peak_threshold > epoch.vlf_peak_chance > epoch.vlf_mean_chance


def test_a_few_bad_beats_are_mended_and_more_reject_the_epoch():
    t, breathing = driven_by_tone(0.25, 0.8, beats=260)
    (clean,) = analysed(EpochAnalysis, t, breathing)
    t, labels = np.delete(t, 100), np.zeros(259, np.int8)
    labels[[100, 180]] = MISSED, ECTOPIC
    (mended,) = analysed(EpochAnalysis, t, breathing, labels)
    assert mended.hf_peak == pytest.approx(clean.hf_peak, abs=0.02)
    labels[10:90:10] = ECTOPIC
    (rejected,) = analysed(EpochAnalysis, t, breathing, labels)
    assert (rejected.reasons, rejected.hf_peak) == ("too_many_bad_beats", None)


def test_a_gap_ends_its_block_and_spares_the_next():
    scenario = Scenario(duration_s=400, dropouts=(Dropout("ecg", 100, 120, "missing"),))
    broken, whole = simulated(scenario)[Epoch]
    assert (broken.status, broken.reasons, whole.status) == ("withheld", "poor_signal", "ok")
    assert broken.t < 100 and 120 < whole.t_start < 126


def test_granger_finds_the_direction_and_the_band():
    blocks = simulated(Scenario(duration_s=1800))[Granger]
    assert all(b.resp_to_rr_extended_significant and b.total_hf_significant for b in blocks)
    for block in blocks:
        assert block.resp_to_rr_extended > 3 * block.rr_to_resp
        assert block.total > block.total_hf > 3 * block.total_lf
        parts = block.resp_to_rr + block.rr_to_resp + block.instantaneous
        assert block.total == pytest.approx(parts, abs=1e-5)


def test_granger_total_is_the_closed_form_of_a_within_beat_effect():
    rng = np.random.default_rng(5)
    _, breathing = driven_by_tone(0.25, 1.0, beats=5200)
    flow, t = np.repeat(rng.normal(size=5300), 4), [1.375]
    for noise in rng.normal(size=5100):
        t.append(t[-1] + 1 + 1e-4 * 20 * (flow[int(4 * t[-1])] + noise) - (t[-1] % 1 - 0.375) / 50)
    breathing = Breathing(0, flow, breathing.change_t, breathing.change_phase, [])
    blocks = analysed(GrangerAnalysis, np.array(t), breathing)
    assert np.mean([b.total for b in blocks]) == pytest.approx(np.log(2), abs=0.08)
    assert np.mean([b.instantaneous for b in blocks]) == pytest.approx(np.log(2), abs=0.08)


def test_chance_is_seldom_called_coupling_in_blocks():
    kinds = simulated(Scenario(duration_s=4 * 3600, ecg_hz=100, rsa_ins_ms=0, rsa_exp_ms=0))
    assert np.mean([b.total_significant for b in kinds[Granger]]) < 0.13
    assert np.mean([e.hf_peak > e.hf_peak_threshold for e in kinds[Epoch]]) < 0.13


def baroreflex_blocks(gain, feedforward):
    """A closed loop in which RR also drives the next systolic value."""
    loop = [[[0, 0], [gain, 0]], [[0.3, feedforward], [0, 0]]]
    sap, rr_ms = closed_loop_series(loop, [1, 900], 6000, np.random.default_rng(6))
    t = np.cumsum([1, *(0.9 + rr_ms / 1000)])
    series = series_of(t)
    series.systoles.append(t[:-1] + 0.25, 120 + sap)
    return BaroreflexAnalysis(series, Settings()).advance(np.inf, [])


def test_the_causal_gain_recovers_the_truth_where_the_noncausal_does_not():
    blocks = baroreflex_blocks(gain=10, feedforward=0.03)
    assert np.mean([b.causal_gain for b in blocks]) == pytest.approx(10, abs=1.5)
    delay = np.exp(-2j * np.pi * 0.9 * np.array([b.frequency for b in blocks]))
    mixed = abs(10 + 0.03 * 900 * (delay - 0.3)).mean() / (1 + 0.03**2 * 900)
    assert np.mean([b.gain for b in blocks]) == pytest.approx(mixed, abs=1)
    assert mixed > 15
    assert np.mean([b.sap_to_rr_significant and b.rr_to_sap_significant for b in blocks]) >= 0.9


def test_a_gain_without_significant_coherence_is_reported_and_marked():
    blocks = baroreflex_blocks(gain=0, feedforward=0)
    marked = [b for b in blocks if (b.status, b.reasons) == ("caution", "not_significant")]
    assert len(marked) >= 17 and all(b.causal_gain is not None for b in marked)


def test_without_a_pressure_channel_there_are_no_baroreflex_rows():
    assert not simulated(Scenario(duration_s=400))[Baroreflex]


@pytest.mark.parametrize("record", ["07", "09", "23", "47"])
def test_baroreflex_runs_on_the_bidmc_records_with_pressure(data, record):
    blocks = monitored(open_recording(data / f"bidmc/bidmc{record}.hea").chunks())[Baroreflex]
    usable = [block for block in blocks if block.status != "withheld"]
    assert usable, [block.reasons for block in blocks]
    for block in usable:
        assert 70 < block.sap_mmhg < 200 and 0.03 < block.frequency < 0.15
        assert 0 < block.causal_gain < 40


def test_baroreflex_is_withheld_for_the_bidmc_record_that_is_not_in_sinus_rhythm(data):
    blocks = monitored(open_recording(data / "bidmc/bidmc41.hea").chunks())[Baroreflex]
    assert [(b.reasons, b.causal_gain) for b in blocks] == [("too_many_bad_beats", None)] * 2


@pytest.mark.parametrize("delay_s", [-0.4, 0.25, 0.9, 1.3, 2.6])
def test_each_pulse_is_paired_with_its_own_beat_however_late_it_comes(delay_s):
    rng = np.random.default_rng(7)
    sap, rr_ms = closed_loop_series([[[0, 0], [8, 0]], [[0.3, 0], [0, 0]]], [9, 100], 1300, rng)
    t = np.cumsum([1, *(0.9 + rr_ms / 1000)])
    series, kept = series_of(t), rng.random(len(sap)) > 0.01
    pulse_t = t[:-1] + delay_s + rng.normal(0, 0.004, len(sap))
    series.systoles.append(pulse_t[kept], 120 + sap[kept])
    blocks = BaroreflexAnalysis(series, Settings(surrogates=0)).advance(np.inf, [])[:4]
    assert [block.status for block in blocks] == ["ok"] * 4
    assert np.mean([block.causal_gain for block in blocks]) == pytest.approx(8, abs=0.6)


def test_the_heart_is_seldom_said_to_drive_a_pressure_that_it_does_not():
    mayer = [[[0, 0], [5, 0]], [[1.5, 0], [3, 0.4]], [[-0.8, 0], [0, 0]]]
    sap, rr_ms = closed_loop_series(mayer, [1, 100], 15_000, np.random.default_rng(8))
    t = np.cumsum([1, *(0.9 + rr_ms / 1000)])
    series = series_of(t)
    series.systoles.append(t[:-1] + 0.25, 120 + sap)
    blocks = BaroreflexAnalysis(series, Settings(surrogates=39)).advance(np.inf, [])[:49]
    assert all(block.sap_to_rr_significant for block in blocks)
    assert np.mean([block.rr_to_sap_significant for block in blocks]) <= 0.1
