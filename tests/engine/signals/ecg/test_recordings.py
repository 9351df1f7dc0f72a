"""Accuracy floors. The full figures come from `python -m benchmarks.detection`."""

import edfio
import numpy as np
import pytest
import wfdb
from scipy.signal import resample_poly

from benchmarks.detection import (
    detect,
    f1,
    percent,
    read_annotated,
    rms_ms,
    score,
    simulated,
    total,
)
from stream_engine.signals.stage import IRREGULAR, NORMAL


def test_mit_bih(data):
    sums = total(score(read_annotated(p.with_suffix(""))) for p in (data / "mitdb").glob("*.atr"))
    assert f1(sums) > 99.7
    assert rms_ms(sums, "used") < 4
    assert percent(sums, "V") > 95
    assert percent(sums, "kept") > 98
    assert percent(sums, "AF") > 90


def test_lone_supraventricular_beats(data):
    sums = total(score(read_annotated(p.with_suffix(""))) for p in (data / "svdb").glob("*.atr"))
    assert percent(sums, "lone") > 96


def test_deep_sinus_arrhythmia(data):
    ecg = edfio.read_edf(data / "marsh" / "4301.edf").get_signal("ECG")
    assert np.mean(detect(ecg.data, ecg.sampling_frequency).label == NORMAL) > 0.99


def test_electrode_motion(data):
    assert f1(score(read_annotated(data / "nstdb" / "118e06"))) > 96


@pytest.mark.parametrize("fs", [100, 2048])
def test_a_record_of_many_ventricular_beats_at_other_rates(data, fs):
    reference = read_annotated(data / "mitdb" / "119")
    samples = resample_poly(reference.samples, fs, 360, padtype="line")
    sums = score(reference._replace(samples=-1000 * samples, fs=fs))
    assert f1(sums) > 99.8 and rms_ms(sums, "nn") < 1.5
    assert percent(sums, "V") > 99 and percent(sums, "kept") > 99


@pytest.mark.parametrize("fs", [100, 130])
def test_simulated_intervals_at_low_rates(fs):
    sums = score(simulated(fs))
    assert f1(sums) > 99.8 and rms_ms(sums, "nn") < 1


def test_healthy_slow_breathers_keep_their_beats(data):
    airflow = edfio.read_edf(data / "healthy" / "airflow_10min.edf").get_signal("ECG").data
    rest = np.genfromtxt(data / "healthy" / "bio_resting_8min_100hz.csv", delimiter=",", names=True)
    for found in (detect(airflow, 1000), detect(rest["ECG"], 100)):
        assert np.mean(found.label == NORMAL) > 0.99
        assert IRREGULAR not in found.label and not found.notices


def test_tall_t_waves_give_one_beat_for_each_pressure_pulse(data):
    record = wfdb.rdrecord(str(data / "bidmc" / "bidmc09"))
    found = detect(record.p_signal[:, record.sig_name.index("II,")], record.fs)
    assert len(found.t) == pytest.approx(615, abs=2)
