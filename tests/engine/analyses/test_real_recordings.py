from dataclasses import replace

import numpy as np
import pytest

from stream_adapters.files import open_recording
from stream_engine import Settings
from stream_engine.events import Rolling
from tests.engine.harness import monitored, night_peaks


def test_strangers_are_seldom_called_coupled(data):
    records = [list(open_recording(p).chunks()) for p in sorted((data / "bidmc").glob("*.hea"))]
    windows = []
    for heart, lungs in zip(records, records[1:] + records[:1], strict=True):
        pair = [c for c in heart if c.channel == "ecg"] + [c for c in lungs if c.channel == "resp"]
        windows += monitored(pair)[Rolling]
    for phase in ("all", "ins", "exp"):
        fits = [getattr(w, phase) for w in windows if getattr(w, phase).status != "withheld"]
        flags = [(fit.coherence_lf_significant, fit.coherence_hf_significant) for fit in fits]
        assert len(fits) > 1000 and np.mean(flags) <= 0.1, phase


def test_the_healthy_belt_recording_is_coupled_until_its_channels_are_parted(data):
    chunks = list(open_recording(data / "healthy/bio_resting_8min_100hz.csv", rate=100).chunks())
    assert all(w.all.coherence_hf_significant for w in monitored(chunks)[Rolling])
    fits = []
    for delay_s in (60, 100, 140):
        parted = [replace(c, t=c.t + delay_s * (c.channel == "resp")) for c in chunks]
        fits += [w.all for w in monitored(parted)[Rolling] if w.all.status != "withheld"]
    assert np.mean([fit.coherence_hf for fit in fits]) < 0.08


def test_the_control_night_has_high_hf_and_the_apnoea_nights_raised_lf(data):
    _, control_lf, control_hf = night_peaks(data / "apnea-nights/c01.csv")
    assert control_hf > 0.75 and control_lf < 0.5
    for night in ("a01", "a03"):
        assert night_peaks(data / f"apnea-nights/{night}.csv")[1] > 0.6


@pytest.mark.parametrize(
    ("name", "ventilated"), [("bidmc/bidmc09.hea", True), ("healthy/airflow_10min.edf", False)]
)
def test_a_ventilator_is_called_regular_and_free_breathing_is_not(data, name, ventilated):
    windows = monitored(open_recording(data / name).chunks(), Settings(surrogates=0))[Rolling]
    usable = [w.all for w in windows if w.all.status != "withheld"]
    assert {"regular_breathing" in fit.reasons for fit in usable} == {ventilated}
