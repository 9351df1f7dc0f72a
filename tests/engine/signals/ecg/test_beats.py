import numpy as np
import pytest

from benchmarks.detection import detect, pair
from stream_engine.signals.stage import NORMAL
from tests.engine.signals.ecg.heart import (
    FS,
    all_found,
    beat_times,
    draw,
    interval_errors_ms,
    none_invented,
)


@pytest.mark.parametrize("fs", [90, 100, 128.5, 130, 250, 360, 512, 2048, 10_000])
def test_beats_are_timed_far_finer_than_a_sample_with_no_delay(fs):
    times = beat_times(40)
    found = detect(draw(times, fs), fs, t0=100.0)
    assert found.t == pytest.approx(times + 100, abs=0.004)
    assert np.sqrt(np.mean((found.rr_ms[1:] - 1000 * np.diff(times)) ** 2)) < 0.5
    assert (found.label == NORMAL).all()
    assert not found.notices


@pytest.mark.parametrize("bpm", [30, 45, 120, 180, 220])
@pytest.mark.parametrize("form", [{}, {"t": 0.7}, {"width": 2.2, "t": -0.4}, {"p": 0.4}], ids=str)
def test_any_rate_and_form(bpm, form):
    times = beat_times(60, bpm)
    found = detect(draw(times, **form), FS)
    assert all_found(times[times > 3], found) and none_invented(times, found)
    assert (found.label[found.t > 3] == NORMAL).all()


@pytest.mark.parametrize("start_s", [0, 0.6, 0.9])
def test_t_waves_taller_than_the_complex_are_not_beats(start_s):
    times = beat_times(40)
    found = detect(draw(times, t=1.4)[round(start_s * FS) :], FS, t0=start_s)
    assert all_found(times[2:], found) and none_invented(times, found)


def test_a_lock_on_t_waves_is_given_up():
    times = beat_times(60)
    samples = draw(times, t=1.2)
    samples[: 20 * FS] -= draw(times, t=0, p=0, noise=0)[: 20 * FS]
    found = detect(samples, FS)
    assert found.t[found.t > times[32] - 0.1] == pytest.approx(times[32:], abs=0.01)


def test_pacing_spikes_are_not_beats():
    times = beat_times(40, swing=0)
    samples = draw(times, 1000, width=2.2, t=-0.4, p=0)
    for lead_s in (0.22, 0.06):
        samples[np.round((times - lead_s) * 1000).astype(int)] += 4
    found = detect(samples, 1000)
    assert all_found(times[1:], found) and none_invented(times, found)
    assert np.abs(interval_errors_ms(times[1:], found)).max() < 2


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1e-6, 0), (1000, 8e6), (1, -1e5)])
def test_sign_unit_and_offset_change_nothing(gain, offset):
    samples = draw(beat_times(40), ventricular={20})
    plain, changed = detect(samples, FS), detect(gain * samples + offset, FS)
    assert changed.t == pytest.approx(plain.t, abs=1e-6)
    assert (changed.label == plain.label).all()


@pytest.mark.parametrize("s", [0.25, 0.9])
def test_turning_the_lead_over_halfway_gives_the_same_beats(s):
    samples = draw(beat_times(80), s=s)
    plain = detect(samples, FS)
    samples[round((plain.t[45] + 0.55) * FS) :] *= -1
    flipped = detect(samples, FS)
    assert flipped.t == pytest.approx(plain.t, abs=1e-4)
    assert (flipped.label == plain.label).all() and (flipped.label[10:] == NORMAL).all()


@pytest.mark.parametrize("gain", [0.1, 0.3, 4, 20])
def test_a_change_of_gain_is_followed_within_five_seconds(gain):
    times = beat_times(80)
    samples = draw(times)
    samples[40 * FS :] *= gain
    found = detect(samples, FS)
    assert found.t[found.t > 45] == pytest.approx(times[times > 45], abs=0.004)
    assert (found.label[found.t > 47] == NORMAL).all()


def test_the_fiducial_stays_on_one_wave_while_r_and_s_trade_places():
    times = beat_times(90)
    found = detect(draw(times, s=1 + 0.35 * np.sin(1.5 * times)), FS)
    assert np.abs(interval_errors_ms(times[2:], found)).max() < 3


@pytest.mark.parametrize("fs", [100, 125, 130, 250, 1000])
@pytest.mark.parametrize("mains_hz", [50, 60])
def test_mains_ten_times_the_complex(fs, mains_hz):
    times = beat_times(30)
    samples = draw(times, fs)
    samples += 10 * np.sin(2 * np.pi * (mains_hz + 0.05) * np.arange(len(samples)) / fs + 1)
    found = detect(samples, fs)
    assert (pair(times[1:], found.t) >= 0).all() and none_invented(times, found)
    assert np.abs(interval_errors_ms(times[1:], found)).max() < 2


@pytest.mark.parametrize("value", [30, -18_000, 1e30])
@pytest.mark.parametrize(("at_s", "count"), [(0, 1), (0, 5), (0.3, 1), (0.9, 3), (20.1, 1)])
def test_wild_samples_cost_only_seconds(at_s, count, value):
    times = beat_times(40)
    samples = draw(times)
    samples[round(at_s * FS) :][:count] = value
    spared = (times < at_s - 1) | (times > at_s + (6 if at_s else 1))
    assert all_found(times[spared], detect(samples, FS))
