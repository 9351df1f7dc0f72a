import pickle
from itertools import cycle

import numpy as np
import pytest

from benchmarks.sensors import rate_errors
from stream_adapters.simulator import Scenario, signal
from stream_engine import Chunk, Monitor, Settings
from stream_engine.events import Beat, Breath, Epoch, Notice, PhaseMark, Rolling
from stream_engine.settings import HourlySettings, RespSettings, RollingSettings
from stream_engine.signals.derived import BeatAndBreathDetector
from tests.engine.harness import by_kind, monitored
from tests.engine.shaped_ecg import ONE_SHAPE, shaped_ecg

DERIVED = Settings(
    surrogates=0,
    resp=RespSettings(kind="ecg"),
    rolling=RollingSettings(hop_s=20),
    hourly=HourlySettings(beats=160),
)


def derived(ecg, fs):
    return monitored([Chunk("ecg", 0, fs, ecg)], DERIVED)


@pytest.mark.parametrize(("kind", "fs"), list(zip(ONE_SHAPE, cycle([100, 256]))))
def test_beats_of_one_shape_give_no_breathing_and_no_coupling(kind, fs):
    kinds = derived(shaped_ecg(fs, **ONE_SHAPE[kind]), fs)
    assert len(kinds[Rolling]) == 5 and all(window.heart_rate for window in kinds[Rolling])
    assert {(w.breath_rate, w.all.coherence_hf) for w in kinds[Rolling]} == {(None, None)}
    assert {epoch.hf_peak for epoch in kinds[Epoch]} == {None}


@pytest.mark.parametrize(
    ("fs", "heart_rate", "breath_rate"), [(100, 65, 14), (130, 90, 26), (1000, 55, 10)]
)
def test_a_breathing_shape_gives_the_rate_and_the_coupling_but_no_phases(
    fs, heart_rate, breath_rate
):
    rates = {"heart_rate": heart_rate, "breath_rate": breath_rate}
    kinds = derived(shaped_ecg(fs, depth=0.05, arrhythmia=0.05, **rates), fs)
    window = kinds[Rolling][-1]
    assert window.breath_rate == pytest.approx(breath_rate, abs=0.7)
    assert window.all.coherence_breath > 0.6 and "derived_respiration" in window.all.reasons
    assert kinds[Epoch][0].hf_peak > 0.8 or breath_rate > 24
    assert window.ti_s is None and window.ins.coherence_hf is None
    assert not kinds[Breath] + kinds[PhaseMark] + kinds[Notice]


def test_the_rate_does_not_come_from_timing():
    beating = shaped_ecg(128, depth=0.05, arrhythmia=0.1, coupled=False, duration_s=300)
    window = derived(beating, 128)[Rolling][-1]
    assert window.breath_rate == pytest.approx(14, abs=0.7)
    assert window.all.coherence_hf < 0.05


def test_a_breath_in_step_with_the_last_interval_is_not_taken_for_a_leak():
    scenario = Scenario(duration_s=200, ecg_hz=128, resp_hz=128)
    ecg, volume = signal(scenario, "ecg"), signal(scenario, "resp")
    window = derived(ecg * (1 + 0.04 * volume / volume.std()), 128)[Rolling][-1]
    assert window.all.coherence_hf > 0.5


def test_unit_offset_and_sign_do_not_matter():
    ecg = shaped_ecg(128, depth=0.05)
    plain, other = (derived(x, 128)[Rolling][-1] for x in (ecg, 2048 - 700 * ecg))
    assert other.breath_rate == pytest.approx(plain.breath_rate)
    assert other.all.coherence_hf == pytest.approx(plain.all.coherence_hf, abs=1e-4)


def test_a_lead_turned_over_halfway_keeps_the_coupling():
    ecg = shaped_ecg(128, depth=0.05)
    turned = np.where(np.arange(len(ecg)) < len(ecg) / 2, ecg, -ecg)
    plain, other = (derived(x, 128)[Rolling][-1].all.coherence_hf for x in (ecg, turned))
    assert other == pytest.approx(plain, abs=0.1)


def test_a_long_gap_does_not_count_as_breathing():
    ecg = shaped_ecg(128, depth=0.05, duration_s=70)
    windows = monitored([Chunk("ecg", t, 128, ecg) for t in (0, 500)], DERIVED)[Rolling]
    assert {window.breath_rate for window in windows if window.t > 500} == {None}


def test_any_chunking_gives_the_same_events_without_waiting_for_respiration():
    ecg = shaped_ecg(128, depth=0.05, duration_s=260)
    ecg[150 * 128 : 158 * 128] = ecg[::401] = np.nan
    cuts = np.unique(np.random.default_rng(0).integers(1, len(ecg), 1500))
    monitor, events, waits_s = Monitor(DERIVED), [], []
    for first, piece in zip([0, *cuts], np.split(ecg, cuts), strict=True):
        new = monitor.feed(Chunk("ecg", first / 128, 128, piece))
        waits_s += [monitor.t - event.t for event in new if isinstance(event, Rolling)]
        events += new + monitor.feed(Chunk("resp", first / 128, 128, piece))
    kinds, whole = by_kind(events + monitor.finish()), derived(ecg, 128)
    assert all(kinds[kind] == whole[kind] for kind in (Beat, Notice, Rolling, Epoch))
    assert whole[Rolling][-1].all.coherence_hf
    assert len(waits_s) == 7 and max(waits_s) < 6
    assert whole[Beat] == monitored([Chunk("ecg", 0, 128, ecg)], Settings(surrogates=0))[Beat]


def test_the_stage_is_bounded_and_keeps_up_through_silence():
    stage, sizes = BeatAndBreathDetector(100, 0), []
    ecg = np.concatenate([shaped_ecg(100, depth=0.05, duration_s=400), np.zeros(20_000)])
    for count, piece in enumerate(np.split(ecg, 60), 1):
        stage.push(piece)
        sizes.append(len(pickle.dumps(stage)))
        assert 10 * count - stage.settled < 6
    assert max(sizes[20:]) < 1.02 * sizes[20]


@pytest.mark.parametrize("name", ["bidmc05", "bidmc07"])
def test_the_rate_agrees_with_the_annotators(data, name):
    assert np.mean(np.abs(rate_errors(data, name)) <= 2) > 0.9
