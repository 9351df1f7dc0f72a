"""The promises of every stage: any chunking, bounded delay, and nothing revised."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.detection_breaths import detect
from stream_engine.settings import RespSettings
from stream_engine.signals.resp import BreathDetector
from stream_engine.signals.stage import APNOEA, APNOEA_S, EXP, GRID_HZ, INS, MAX_LAG_S
from tests.engine.signals.resp.breathing import SENSORS, breathe

RATES = [3.5, 3.90625, 17.857, 25, 128.5]
fault = st.tuples(
    st.floats(0, 150), st.floats(0, 20), st.sampled_from([np.nan, np.inf, 0.0, 0.2, 50.0, -1e300])
)
faults = st.lists(fault, max_size=5)


def spoilt(kind, fs, faults, rate=15):
    t, samples, _ = breathe(kind, fs, duration_s=150, breath_rate=rate, apnoeas=((60, 85),))
    for start, length_s, value in faults:
        samples[(t >= start) & (t <= start + length_s)] = value
    return samples


@settings(max_examples=40)
@given(st.sampled_from(SENSORS), st.sampled_from(RATES), faults, st.floats(0, 1e5), st.data())
def test_any_chunking_gives_the_same_bits(kind, fs, faults, t0, data):
    samples = spoilt(kind, fs, faults)
    any_cuts = st.lists(st.integers(0, len(samples))).map(sorted)
    cuts = data.draw(any_cuts | st.just(range(len(samples))))
    whole, cut = (detect(samples, fs, t0=t0, cuts=list(c), kind=kind) for c in ((), cuts))
    for one, other in zip(whole[:3], cut[:3], strict=True):
        assert one.tobytes() == other.tobytes()
    assert whole.notices == cut.notices


@settings(max_examples=60)
@given(st.sampled_from(SENSORS), st.sampled_from(RATES), faults, st.sampled_from([4, 15, 50]))
def test_reports_are_prompt_and_what_is_settled_stays(kind, fs, faults, rate):
    t0 = 10.1
    detector = BreathDetector(fs, t0, RespSettings(kind=kind))
    next_flow, last_change, in_gap = 41, -np.inf, False
    samples = spoilt(kind, fs, faults, rate)
    step = max(1, int(fs / 10))
    for i in range(0, len(samples), step):
        before, now = detector.settled, t0 + (min(i + step, len(samples)) - 1) / fs
        found = detector.push(samples[i : i + step])
        assert max(before, now - MAX_LAG_S) <= detector.settled <= now
        assert found.first == next_flow
        next_flow += len(found.flow)
        assert next_flow / GRID_HZ > detector.settled
        for t, phase in zip(found.change_t, found.change_phase, strict=True):
            assert last_change < t <= now
            assert t + APNOEA_S * (phase == APNOEA) > before
            assert phase not in (INS, EXP) or now - t <= 3
            last_change = t
        for notice in found.notices:
            if notice.code.startswith("gap"):
                assert notice.t > before
                assert in_gap == (notice.code == "gap_end")
                in_gap = not in_gap


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_does_not_matter(scale):
    samples = spoilt("belt", 25, [(100, 10, 0.2)])
    plain, scaled = detect(samples, 25), detect(scale * samples, 25)
    assert scaled.t == pytest.approx(plain.t)
    assert scaled.flow / scale == pytest.approx(plain.flow, nan_ok=True)


def test_one_long_push_loses_nothing():
    _, samples, true = breathe(duration_s=3600, breath_rate=40)
    assert len(detect(samples, 25).breaths) == pytest.approx(len(true.t_ins), abs=3)
