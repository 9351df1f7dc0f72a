"""False-positive rates and power on known truth. The benchmark of the same name has more seeds."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from stream_engine import Settings
from stream_engine.analyses.granger import GrangerAnalysis
from stream_engine.analyses.pooling import Estimate, pool
from stream_engine.analyses.rolling import RollingAnalysis
from stream_engine.events import DayNight, Epoch, Granger, Hourly, Rolling
from stream_engine.models.response import fit_response
from stream_engine.settings import RespSettings, RollingSettings
from stream_engine.table import spread
from tests.engine import subjects
from tests.engine.harness import monitored

ONE_WINDOW = Settings(resp=subjects.FLOW, surrogates=39, rolling=RollingSettings(hop_s=305))
UNTESTED = replace(ONE_WINDOW, surrogates=0)
VENTILATOR = {"rate": 15, "variation": 0.001}
PACED = {"rate": 6, "variation": 0.02, "paced": True}


def window_of(subject, settings=ONE_WINDOW):
    return spread(RollingAnalysis(subject.series(), settings, spectra=False).advance(math.inf, []))[
        0
    ]


@cache
def windows(count, settings=ONE_WINDOW, **truth):
    return [window_of(subjects.simulated(1000 + seed, **truth), settings) for seed in range(count)]


def share(results, name):
    return np.mean([bool(getattr(result, f"{name}_significant")) for result in results])


def test_the_response_model_recovers_a_known_asymmetry():
    rng = np.random.default_rng(0)
    flow = np.convolve(rng.normal(size=8000), np.hanning(7), "same")
    flow -= flow.mean()
    kernel = np.exp(-np.arange(16) / 4) * np.arange(16)
    drive = np.convolve(flow + 0.25 * np.abs(flow), kernel)[:8000]
    midpoints = np.arange(40, 7990, 3)
    nn_ms = 900 - drive[midpoints] + np.convolve(rng.normal(size=len(midpoints)), [2, 1], "same")
    nn_ms[100], flow[2000:2010] = np.nan, np.nan
    response = fit_response(flow, midpoints.astype(float), nn_ms)
    assert response.asymmetry == pytest.approx(0.25, abs=0.02)
    assert np.corrcoef(response.driven_ms[2100:-9], -drive[2100:-9])[0, 1] > 0.999
    assert fit_response(flow, midpoints[:50].astype(float), nn_ms[:50]) is None


def test_asymmetry_is_seldom_flagged_for_a_constant_response_and_found_for_a_doubled_one():
    assert share(windows(100, UNTESTED), "asymmetry") <= 0.1
    doubled = windows(100, UNTESTED, inflow_gain=2)
    assert share(doubled, "asymmetry") >= 0.4
    assert np.median([w.asymmetry for w in doubled]) == pytest.approx(1 / 3, abs=0.07)


def test_the_same_holds_for_hybrids_of_real_signals(data):
    flows, periods = subjects.patients(data)
    constant, doubled = (
        [
            window_of(subjects.hybrid(1000 + seed, flows, periods, inflow_gain=gain), UNTESTED)
            for seed in range(50)
        ]
        for gain in (1, 2)
    )
    assert share(constant, "asymmetry") <= 0.1
    assert share(doubled, "asymmetry") >= 0.7


def test_a_heart_that_does_not_answer_the_breath_has_no_asymmetry():
    reasons = [w.asymmetry_reasons for w in windows(20, UNTESTED, rsa_ms=0) if w.asymmetry is None]
    assert reasons.count("weak_response") >= 19


def test_the_heart_is_said_to_lead_only_where_it_does():
    for band in ("lf", "hf"):
        assert share([w.all for w in windows(40)], f"rr_to_resp_{band}") <= 0.1
    assert share([w.all for w in windows(15, path=0.2)], "rr_to_resp_lf") >= 0.65


def test_gaps_in_the_flow_do_not_make_the_heart_lead(data):
    flows, periods = subjects.patients(data)
    alone, leading = (
        [
            window_of(subjects.hybrid(1000 + seed, flows, periods, gaps=5, path=path)).all
            for seed in range(40)
        ]
        for path in (0, 0.2)
    )
    assert all(fit.rr_to_resp_lf_threshold for fit in alone)
    assert share(alone, "rr_to_resp_lf") <= 0.1 and share(alone, "rr_to_resp_hf") <= 0.1
    assert share(leading, "rr_to_resp_lf") >= 0.4


def test_granger_too_says_that_the_heart_leads_only_where_it_does():
    def blocks(count, **truth):
        made = (subjects.simulated(1000 + seed, **truth).series() for seed in range(count))
        return [GrangerAnalysis(series, ONE_WINDOW).advance(math.inf, [])[0] for series in made]

    assert share(blocks(40), "rr_to_resp") <= 0.1
    assert share(blocks(10, path=0.2), "rr_to_resp") >= 0.65


def test_a_ventilator_has_no_resolved_lf_coherence_and_its_bands_carry_a_caution():
    found = windows(10, **VENTILATOR)
    assert np.mean([w.resolved_coherence_lf for w in found]) < 0.08
    assert {(w.all.status, w.all.reasons) for w in found} == {("caution", "regular_breathing")}
    assert {w.asymmetry_reasons for w in found} == {"breaths_alike"}
    assert share([w.all for w in found], "coherence_lf") <= 0.1
    assert share(found, "resolved_coherence_breath") == 1


def test_early_beats_do_not_couple_a_ventilator_s_other_band():
    def window(seed):
        subject = subjects.simulated(seed, **VENTILATOR)
        for i in np.random.default_rng(seed).integers(20, len(subject.beat_t) - 20, 10):
            subject.beat_t[i] -= 0.3 * (subject.beat_t[i] - subject.beat_t[i - 1])
        return monitored(subject.chunks(), ONE_WINDOW)[Rolling][0].all

    assert share([window(1000 + seed) for seed in range(60)], "coherence_lf") <= 0.1


def test_coupling_is_found_in_slow_paced_breathing_only_where_it_is():
    assert share([w.all for w in windows(10, **PACED)], "coherence_breath") >= 0.9
    assert share([w.all for w in windows(30, rsa_ms=0, **PACED)], "coherence_breath") <= 0.1


def test_independent_estimates_pool_as_textbooks_say_and_copies_add_nothing():
    apart = [Estimate(300 * i, 300 * i + 300, 0.2, 1.0) for i in range(4)]
    assert pool(apart)["asymmetry_se"] == pytest.approx(0.5, abs=0.04)
    assert pool(apart[:1] * 4)["asymmetry_se"] == pytest.approx(1.0)
    scattered = [e._replace(value=4.0 * (-1) ** i) for i, e in enumerate(apart)]
    textbook = np.std([4, -4, 4, -4], ddof=1) / 2
    assert pool(scattered)["asymmetry_se"] == pytest.approx(textbook, abs=0.02)
    assert pool([]) == dict.fromkeys(["asymmetry", "asymmetry_se", "asymmetry_significant"])


def test_an_hour_and_the_whole_recording_pool_their_windows():
    subject = subjects.simulated(1000, duration_s=1200, inflow_gain=2)
    kinds = monitored(subject.chunks(), Settings(resp=subjects.FLOW, surrogates=0))
    (hour,), whole = kinds[Hourly], kinds[DayNight][-1].whole
    assert hour.asymmetry == whole.asymmetry == pytest.approx(1 / 3, abs=0.2)
    assert hour.asymmetry_se < min(w.asymmetry_se for w in kinds[Rolling] if w.asymmetry_se)
    resolved = np.mean([w.resolved_coherence_hf for w in kinds[Rolling]])
    assert hour.resolved_coherence_hf == whole.resolved_coherence_hf == pytest.approx(resolved)


@pytest.mark.parametrize(
    ("uncertainty_s", "whole", "phases"),
    [(0.1, "ok", "ok"), (1.0, "caution", "withheld"), (3.0, "withheld", "withheld")],
)
def test_what_depends_on_a_guessed_alignment_is_withheld(uncertainty_s, whole, phases):
    ecg, resp = subjects.simulated(1000, rate=12, rsa_ms=60).chunks()
    kinds = monitored([replace(ecg, uncertainty_s=uncertainty_s), resp], ONE_WINDOW)
    window, epoch, granger = kinds[Rolling][0], kinds[Epoch][0], kinds[Granger][0]
    assert window.all.status == epoch.status == whole
    assert window.ins.status == window.asymmetry_status == granger.status == phases
    assert (window.all.resp_to_rr_hf is None) == (phases == "withheld")
    assert ("alignment_unknown" in window.ins.reasons) == (phases == "withheld")
    assert window.sdnn_ms is not None


def test_a_thermistor_s_phases_carry_a_caution_and_its_lag_is_not_called_the_heart_leading():
    settings = replace(ONE_WINDOW, resp=RespSettings(kind="thermistor"))
    window = window_of(subjects.simulated(1000, rate=12, rsa_ms=60), settings)
    assert (window.all.status, window.all.rr_to_resp_lf_significant) == ("ok", None)
    assert window.ins.reasons == window.asymmetry_reasons == "sensor_lag"


def test_the_direction_holds_its_rate_between_two_tests_too(data):
    flows, periods = subjects.patients(data)
    settings = Settings(
        resp=subjects.FLOW, surrogates=39, rolling=RollingSettings(hop_s=15, warmup_s=285)
    )
    # One subject's windows overlap, so they count as little more than one trial.
    made = (subjects.hybrid(1000 + seed, flows, periods, duration_s=360) for seed in range(100))
    fits = [
        window.all
        for subject in made
        for window in spread(
            RollingAnalysis(subject.series(), settings, spectra=False).advance(360, [])
        )
    ]
    assert share(fits, "rr_to_resp_lf") <= 0.1 and share(fits, "rr_to_resp_hf") <= 0.1
