import asyncio
import math
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal as scipy_signal
from scipy.integrate import cumulative_trapezoid

from stream_adapters.simulator import (
    Dropout,
    Scenario,
    SimulatorSource,
    signal,
    simulate,
    truth,
)
from stream_engine.errors import InputError
from stream_engine.events import Hourly, Rolling
from stream_engine.monitor import Monitor
from stream_engine.settings import RespSettings, RollingSettings, Settings

CLEAN = Scenario(duration_s=300, ecg_noise_mv=0, wander_mv=0, resp_noise=0)
EVENTFUL = Scenario(
    duration_s=250,
    ecg_hz=128.5,
    resp_hz=17.857,
    pressure_hz=50,
    resp_kind="piezo",
    ventricular_share=0.05,
    mains_mv=0.1,
    dropouts=(Dropout("ecg", 110, 130), Dropout("resp", 115, 125, "motion")),
)


@settings(max_examples=15)
@given(st.floats(0.05, 400), st.floats(1, 250))
def test_samples_depend_on_neither_chunk_length_nor_duration(chunk_s, duration_s):
    chunks = list(simulate(replace(EVENTFUL, duration_s=duration_s), chunk_s))
    for channel, fs in EVENTFUL.rates.items():
        own = [chunk for chunk in chunks if chunk.channel == channel]
        joined = np.concatenate([chunk.samples for chunk in own])
        assert len(joined) == pytest.approx(duration_s * fs, abs=1)
        np.testing.assert_array_equal(joined, signal(EVENTFUL, channel)[: len(joined)])
        assert [chunk.t for chunk in own] == pytest.approx([0, *(c.t_end for c in own[:-1])])


def test_the_seed_decides_the_body_and_the_sensors_do_not():
    other_sensors = replace(CLEAN, ecg_hz=1000, resp_kind="flow", ecg_noise_mv=0.3)
    np.testing.assert_array_equal(truth(CLEAN).beat_t, truth(other_sensors).beat_t)
    assert truth(CLEAN).beat_t[50] != truth(replace(CLEAN, seed=1)).beat_t[50]


@pytest.mark.parametrize("fs", [100, 130, 250])
def test_r_waves_stand_at_the_true_times_to_a_fraction_of_a_sample(fs):
    scenario = replace(CLEAN, ecg_hz=fs)
    fine = scipy_signal.resample(signal(scenario, "ecg"), 300 * 4000)
    peaks = scipy_signal.find_peaks(fine, height=0.7)[0] / 4000
    error_ms = 1000 * (peaks[2:300] - truth(scenario).beat_t[2:300])
    assert np.abs(error_ms).max() < 0.5


def test_flow_belt_and_piezo_record_the_same_breaths():
    flow, belt, piezo = (
        signal(replace(CLEAN, resp_hz=200, resp_kind=kind), "resp")
        for kind in ("flow", "belt", "piezo")
    )
    t, known = np.arange(len(flow)) / 200, truth(CLEAN)
    assert np.mean((flow > 1e-9) == known.inspiring(t)) > 0.9999
    assert 0.08 < np.mean(np.abs(flow) < 1e-9) < 0.16  # the pause
    assert 0.08 < np.std(known.t_end - known.t_ins) / np.mean(known.t_end - known.t_ins) < 0.2
    assert belt[0] + cumulative_trapezoid(flow, t, initial=0) == pytest.approx(belt, abs=0.001)
    passed = scipy_signal.lfilter(*scipy_signal.butter(1, 0.1, "highpass", fs=200), belt)
    assert passed[4000:] == pytest.approx(piezo[4000:], abs=0.001)


def test_apnoeas_are_still_and_listed():
    scenario = replace(CLEAN, resp_kind="flow", apnoeas=((100, 125),))
    [(start, end)] = truth(scenario).apnoeas
    assert (start, end) == (pytest.approx(102, abs=4), 125)
    assert np.abs(signal(scenario, "resp")[math.ceil(start * 25) : 125 * 25]).max() < 1e-9
    cycles_s = np.diff(
        [end for _, end in truth(replace(CLEAN, periodic_breathing="always")).apnoeas]
    )
    assert 0.03 < 1 / cycles_s.mean() < 0.15


def test_a_ventricular_beat_is_early_with_a_full_pause_and_fibrillation_is_irregular():
    steady = {"rsa_ins_ms": 0, "rsa_exp_ms": 0, "lf_ms": 0, "vlf_ms": 0, "jitter_ms": 0}
    known = truth(
        Scenario(heart_rate=60, ventricular_share=0.1, fibrillation=((400, 600),), **steady)
    )
    t, early = known.beat_t, np.flatnonzero(known.beat_is_ventricular)[:-1]
    assert len(early) > 20
    assert set(known.beat_label[early]) == {"ectopic"}
    assert np.all(t[early] - t[early - 1] < 0.7)
    assert t[early + 1] - t[early - 1] == pytest.approx(2.0)
    rr = np.diff(t[known.beat_label == "irregular"])
    assert rr.std() / rr.mean() > 0.15


def test_dropouts_and_mains():
    dropouts = (Dropout("ecg", 10, 12), Dropout("ecg", 119, 121, "flat"))
    ecg = signal(replace(CLEAN, dropouts=dropouts, mains_mv=0.5, mains_hz=60), "ecg")
    assert np.flatnonzero(np.isnan(ecg)).tolist() == list(range(2500, 3000))
    assert np.ptp(ecg[119 * 250 : 121 * 250]) == 0
    assert 2 * abs(np.fft.rfft(ecg[-25_000:])[6000]) / 25_000 == pytest.approx(0.5, abs=0.01)


def test_regression_on_the_recorded_pressure_recovers_the_baroreflex_gain():
    scenario = Scenario(duration_s=3600, ecg_hz=None, pressure_hz=250, baroreflex_gain=8)
    known, pressure = truth(scenario), signal(scenario, "pressure")
    sap = pressure[np.rint(known.systole_t[:-1] * 250).astype(int)]
    assert sap == pytest.approx(known.systole_mmhg[:-1], abs=0.3)
    rr = 1000 * np.diff(known.beat_t)
    past = [series[12 - lag : -lag] for series in (rr, sap) for lag in range(1, 13)]
    design = np.column_stack([sap[12:], *past, np.ones(len(rr) - 12)])
    assert np.linalg.lstsq(design, rr[12:])[0][0] == pytest.approx(8, abs=0.8)


def test_memory_does_not_grow():
    chunks = simulate(Scenario(duration_s=math.inf, ecg_hz=100, resp_hz=None), 600)
    tracemalloc.start()
    held = [tracemalloc.get_traced_memory()[0] for _ in islice(chunks, 12)]
    tracemalloc.stop()
    assert held[-1] < held[1] + 50_000


def test_it_imports_nothing_heavy():
    code = "import sys, stream_adapters.simulator; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_mistake_is_named():
    with pytest.raises(InputError, match="heart_rate"):
        Scenario(heart_rate=0)
    with pytest.raises(InputError, match="no time for outflow"):
        Scenario(hold_share=0.5)
    with pytest.raises(InputError, match="chunk_s"):
        simulate(CLEAN, 0)


def test_the_source_stamps_in_unix_time_and_never_runs_ahead():
    scenario, received = replace(CLEAN, duration_s=70), []

    class Inbox:
        async def put(self, subject, chunk, *, wait=False):
            received.append((subject, chunk, asyncio.get_running_loop().time()))

    async def play():
        began = asyncio.get_running_loop().time()
        await SimulatorSource({"a": scenario, "b": scenario}, 50, 1.0, 60).run(Inbox())
        return began

    began = asyncio.run(play())
    ecg = [(c, at) for subject, c, at in received if subject == "b" and c.channel == "ecg"]
    assert [c.t - scenario.start for c, _ in ecg] == [0, 30, *range(60, 70)]
    np.testing.assert_array_equal(np.hstack([c.samples for c, _ in ecg]), signal(scenario, "ecg"))
    assert ecg[-1][1] - began > 60 / 600 + 10 / 50 - 0.01


def monitored(scenario, kind, hop_s=300):
    resp, rolling = RespSettings(kind=scenario.resp_kind), RollingSettings(hop_s=hop_s)
    monitor = Monitor(Settings(surrogates=0, resp=resp, rolling=rolling), start=scenario.start)
    found = [e for c in simulate(scenario, 600) for e in monitor.feed(c) if isinstance(e, kind)]
    return found + [event for event in monitor.finish() if isinstance(event, kind)]


def test_the_monitor_finds_inspiration_more_coherent_and_the_breath_driving():
    rows = monitored(Scenario(duration_s=1800), Rolling)
    assert np.mean([row.ins.coherence_hf - row.exp.coherence_hf for row in rows]) > 0.2
    assert np.mean([row.all.resp_to_rr_hf - row.all.rr_to_resp_hf for row in rows]) > 0.4


def test_a_piezo_day_has_24_hours_with_hf_higher_at_night_and_lf_raised_by_periodic_breathing():
    day = Scenario(duration_s=86_400, day_night=True, resp_kind="piezo", ecg_hz=125)
    hours = monitored(day, Hourly)
    assert [hour.t for hour in hours] == [3600 * k for k in range(24)]
    assert {hour.status for hour in hours} == {"ok"}
    night = [hour for hour in hours if hour.period == "night"]
    awake = [hour for hour in hours if hour.period == "day"]
    assert len(night) == 8
    assert min(hour.hf_peak for hour in night) > max(hour.hf_peak for hour in awake)
    # Within one SD of the means in Niccolai's first table.
    assert np.mean([hour.hf_peak for hour in night]) == pytest.approx(0.78, abs=0.09)
    assert np.mean([hour.hf_peak for hour in awake]) == pytest.approx(0.57, abs=0.14)

    evening = replace(day, start=day.start + 9 * 3600, duration_s=5 * 3600)
    periodic = monitored(replace(evening, periodic_breathing="night"), Hourly)
    assert [hour.lf_peak > 0.5 for hour in periodic] == [False, False, True, True, True]
    assert max(hour.lf_peak for hour in night) < 0.5
