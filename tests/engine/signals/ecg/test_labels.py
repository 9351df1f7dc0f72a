import numpy as np
import pytest

from benchmarks.detection import detect, pair
from benchmarks.detection_labels import abrupt_slowing
from stream_engine.signals.stage import ECTOPIC, EXTRA, IRREGULAR, MISSED, NORMAL
from tests.engine import subjects
from tests.engine.signals.ecg.heart import FS, beat_times, draw


def unusual(times, **form):
    """The label of each drawn beat that is not normal, by its index."""
    found = detect(draw(times, **form), FS)
    assert len(found.t) == len(times)
    return {int(k): found.label[k] for k in np.flatnonzero(found.label != NORMAL)}


@pytest.mark.parametrize("early_s", [0, 0.1, 0.3])
def test_a_ventricular_beat_is_ectopic_even_on_time(early_s):
    times = beat_times(60)
    times[30] -= early_s
    assert unusual(times, ventricular={30}) == {30: ECTOPIC}


@pytest.mark.parametrize("early_s", [0.14, 0.25])
def test_an_atrial_premature_beat_is_ectopic_by_its_timing_alone(early_s):
    times = beat_times(60)
    times[50:] -= early_s
    assert unusual(times) == {50: ECTOPIC}


@pytest.mark.parametrize("is_ventricular", [False, True])
def test_an_ectopic_at_the_very_end(is_ventricular):
    times = beat_times(60)
    times[-1] -= 0.3
    last = len(times) - 1
    assert unusual(times, ventricular={last} if is_ventricular else (), tail_s=0.15) == {
        last: ECTOPIC
    }


@pytest.mark.parametrize("swing", [0.02, 0.15])
def test_the_beat_after_a_dropped_one_is_marked_missed(swing):
    assert unusual(np.delete(beat_times(60, swing=swing, breath_hz=0.1), 30)) == {30: MISSED}


def test_a_beat_between_two_that_keep_time_is_extra():
    times = beat_times(60)
    labels = unusual(np.insert(times, 30, times[29] + 0.4))
    assert labels[30] == EXTRA and set(labels) <= {30, 31}


@pytest.mark.parametrize("first", [0, 1])
def test_bigeminy_from_the_start_does_not_make_the_ventricular_beat_normal(first):
    times = beat_times(200) + 0.3
    times[first::2] -= 0.3
    found = detect(draw(times, ventricular=range(first, len(times), 2)), FS)
    labels = found.label[pair(times, found.t)]
    assert (labels[16 + first :: 2] == ECTOPIC).all() and (labels[17 - first :: 2] == NORMAL).all()


@pytest.mark.parametrize("rr_s", [0.38, 0.5, 0.6])
def test_a_run_of_ventricular_tachycardia_is_ectopic_throughout(rr_s):
    times = 0.5 + np.cumsum([0] + [0.85] * 60 + [rr_s] * 20 + [1.1] + [0.85] * 20)
    found = detect(draw(times, ventricular=range(61, 81)), FS)
    in_run = found.label[(found.t > times[60] + 0.1) & (found.t < times[80] + 0.1)]
    assert len(in_run) >= 19 and NORMAL not in in_run
    assert (found.label[-18:] == NORMAL).all()


def test_a_bundle_branch_block_that_comes_to_stay_becomes_normal():
    times = beat_times(120)
    cut = round((times[59] + 0.55) * FS)
    labels = detect(np.r_[draw(times)[:cut], draw(times, width=2.2, s=0.7)[cut:]], FS).label
    assert 60 in np.flatnonzero(labels != NORMAL) and (labels[67:] == NORMAL).all()


def test_atrial_bigeminy_leaves_no_normal_interval():
    times = beat_times(80)
    times[1::2] -= 0.25
    assert set(range(3, len(times), 2)) <= set(unusual(times))


@pytest.mark.parametrize(("bpm", "breath_hz"), [(55, 0.1), (70, 0.08), (60, 0.16), (65, 0.25)])
def test_deep_sinus_arrhythmia_is_neither_ectopy_nor_fibrillation(bpm, breath_hz):
    assert unusual(beat_times(200, bpm, swing=0.2, breath_hz=breath_hz)) == {}


@pytest.mark.parametrize(("spread", "p"), [(0.12, 0), (0.25, 0), (0.25, 0.15)])
def test_fibrillation_is_irregular_while_it_lasts(spread, p):
    chaos = np.clip(0.75 * (1 + spread * np.random.default_rng(1).standard_normal(200)), 0.35, 2)
    times = 0.5 + np.cumsum([0, *[0.8] * 60, *chaos, *[0.8] * 80])
    labels = detect(draw(times, p=p, noise=0.02), FS).label
    assert np.mean(labels[100:260] == IRREGULAR) > 0.8
    assert (labels[:60] == NORMAL).all() and (labels[290:] == NORMAL).all()


@pytest.mark.parametrize(("rsa_ms", "inflow_gain"), [(30, 1), (60, 2), (90, 1)])
def test_sinus_arrhythmia_needs_no_p_wave_to_be_kept(rsa_ms, inflow_gain):
    labels = []
    for seed, rate in enumerate([6, 12, 15, 18, 24]):
        heart = subjects.simulated(seed, rate=rate, rsa_ms=rsa_ms, inflow_gain=inflow_gain)
        ecg = heart.chunks()[0]
        labels.extend(detect(ecg.samples, ecg.fs).label)
    assert np.mean(np.equal(labels, NORMAL)) > 0.99


@pytest.mark.parametrize("seed", range(3))
def test_abrupt_slowing_in_expiration_is_no_missed_beat(seed):
    assert unusual(abrupt_slowing(seed, 90)) == {}


def test_an_ectopic_and_a_missed_beat_show_within_deep_sinus_arrhythmia():
    times = beat_times(120, 62, swing=0.2, breath_hz=0.1)
    times[50:] -= 0.35 * (times[50] - times[49])
    assert unusual(np.delete(times, 90)) == {50: ECTOPIC, 90: MISSED}


def test_atrial_trigeminy_that_is_only_a_little_early_is_found_within_a_dozen_rounds():
    rr_s = np.tile([0.85, 0.83, 0.71], 50) * np.random.default_rng(0).normal(1, 0.008, 150)
    labels = unusual(0.5 + np.cumsum([0, *rr_s, 0.85]))
    assert set(labels) <= set(range(3, 151, 3))
    assert np.mean([k in labels for k in range(36, 151, 3)]) > 0.9


def test_sinus_beats_among_many_ectopics_are_kept():
    rng, rr_s, early = np.random.default_rng(0), [0.8] * 5, set()
    while len(rr_s) < 300:
        if rng.random() < 0.3:
            early.add(len(rr_s) + 1)
            rr_s.append(rng.uniform(0.45, 0.65))
        rr_s.append(rng.uniform(0.85, 1.05) if len(rr_s) in early else rng.normal(0.8, 0.015))
    labels = unusual(0.5 + np.cumsum([0, *rr_s]))
    assert early <= set(labels) and len(labels) - len(early) <= 4


def test_the_sinus_beat_after_an_interpolated_one_of_another_shape_is_normal():
    times = beat_times(60, 55)
    times = np.insert(times, 30, times[29] + 0.55)
    assert unusual(times, s=np.where(np.arange(len(times)) == 30, 1.5, 0.25)) == {30: EXTRA}
