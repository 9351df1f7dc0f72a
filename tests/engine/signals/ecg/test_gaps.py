import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.detection import detect
from stream_engine.signals.ecg import BeatDetector
from stream_engine.signals.stage import MAX_LAG_S, NORMAL
from tests.engine.signals.ecg.heart import FS, all_found, beat_times, draw, none_invented


def noise(count):
    return np.random.default_rng(2).standard_normal(count)


def mains(count):
    return np.sin(2 * np.pi * 50.02 * np.arange(count) / FS)


FAULTS = {
    "missing": ("missing", lambda count: np.nan),
    "overflow": ("missing", lambda count: 1e300),
    "flat": ("flat", lambda count: 0.0),
    "rail": ("clipped", lambda count: 5.0),
    "faint noise": ("lead_off", lambda count: 0.005 * noise(count)),
    "mains alone": ("lead_off", lambda count: 3 * mains(count)),
    "loud noise": ("motion", lambda count: 3 * noise(count)),
}


def edges(found):
    return [(notice.code, notice.reason) for notice in found.notices]


@pytest.mark.parametrize("length_s", [6, 40])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_one_gap_with_no_beats_in_it(fault, length_s):
    (reason, make), times, end_s = FAULTS[fault], beat_times(90), 30 + length_s
    samples = draw(times)
    samples[30 * FS : end_s * FS] = make(length_s * FS)
    found = detect(samples, FS)
    assert edges(found) == [("gap_start", reason), ("gap_end", reason)]
    assert 29 < found.notices[0].t < 30.3 and end_s - 0.2 < found.notices[1].t < end_s + 4
    assert not np.any((found.t > 30.1) & (found.t < end_s - 0.1))
    assert all_found(times[(times < 29.5) | (times > end_s + 4)], found)
    assert np.flatnonzero(np.isnan(found.rr_ms)).tolist() == [0, np.sum(found.t < 30.1)]
    assert (found.label[found.t > end_s + 4] == NORMAL).all()


def test_jolts_larger_than_the_beats_are_marked_as_motion():
    times = beat_times(80)
    samples = draw(times)
    samples[30 * FS : 50 * FS] += 2 * np.interp(np.arange(20 * FS), 20 * np.arange(FS), noise(FS))
    found = detect(samples, FS)
    assert {notice.reason for notice in found.notices} == {"motion"}
    assert 29 < found.notices[0].t < 33 and 48 < found.notices[-1].t < 55
    assert np.sum(found.label[(found.t > 30) & (found.t < 50)] == NORMAL) < 4
    assert all_found(times[times > 55], found)


def test_one_missing_sample_is_a_gap_that_costs_one_interval():
    times = beat_times(40)
    samples, where = draw(times), round((times[20] + 0.45) * FS)
    samples[where] = np.nan
    found = detect(samples, FS)
    assert [notice.t for notice in found.notices] == [where / FS, (where + 1) / FS]
    assert found.t == pytest.approx(times, abs=0.004)
    assert np.flatnonzero(np.isnan(found.rr_ms)).tolist() == [0, 21]


@pytest.mark.parametrize("flat_s", [1, 20])
def test_a_flat_start(flat_s):
    times = beat_times(30)
    found = detect(np.r_[np.zeros(flat_s * FS), 500 + draw(times)], FS)
    assert all_found(times[2:] + flat_s, found) and none_invented(times + flat_s, found)


@pytest.mark.parametrize(
    "make",
    [
        noise,
        mains,
        np.zeros,
        lambda count: np.cumsum(noise(count)),
        lambda count: np.round(0.17 * noise(count)),
        lambda count: np.sin(np.arange(count) / 30),
        lambda count: np.arange(count) // 200 % 2,
    ],
    ids=["white", "mains", "zeros", "drift", "last bit", "sine", "square"],
)
def test_half_an_hour_without_a_heart_has_no_beats(make):
    found = detect(make(1800 * FS), FS)
    assert not len(found.t)
    assert [notice.code for notice in found.notices] == ["gap_start"] and found.notices[0].t < 1


def test_p_waves_going_on_alone_are_not_beats():
    times = beat_times(60)
    samples = draw(times, noise=0.002)
    samples[30 * FS :] -= draw(times, p=0, noise=0)[30 * FS :]
    assert detect(samples, FS).t.max() < 30.1


@pytest.mark.parametrize("samples", [[], [0.1], [0.1, 0.2], [np.nan], [np.inf, 1.0]], ids=str)
def test_the_shortest_streams(samples):
    found = detect(samples, FS)
    assert not len(found.t)
    assert [notice.code for notice in found.notices] == ["gap_start"] * bool(samples)


@st.composite
def troubled(draw_from):
    samples = draw(beat_times(40, draw_from(st.integers(30, 200))), ventricular={5, 12})
    where = st.integers(0, len(samples) - 1)
    for _ in range(draw_from(st.integers(0, 5))):
        stretch = samples[draw_from(where) :][: draw_from(st.sampled_from([1, 40, 300, 2000]))]
        stretch[:] = FAULTS[draw_from(st.sampled_from(list(FAULTS)))][1](len(stretch))
    return samples


@settings(max_examples=25)
@given(troubled(), st.lists(st.integers(0, 40 * FS), max_size=30) | st.just(range(1500)))
def test_any_chunking_gives_the_same_bits(samples, cuts):
    whole, pieces = detect(samples, FS), detect(samples, FS, cuts=sorted(cuts))
    assert [column.tobytes() for column in pieces[:3]] == [column.tobytes() for column in whole[:3]]
    assert pieces.notices == whole.notices


@settings(max_examples=40)
@given(troubled())
def test_reports_are_prompt_and_never_behind_what_was_settled(samples):
    detector, marks, beats, notices = BeatDetector(FS, 0.0), [], [], []
    for start in range(0, len(samples), 10):
        settled, now = detector.settled, (start + 10) / FS
        found = detector.push(samples[start : start + 10])
        assert now - MAX_LAG_S <= detector.settled >= settled
        assert all(t > settled for t in [*found.t, *(notice.t for notice in found.notices)])
        assert all(now - t < 1.5 for t in found.marks)
        marks, beats, notices = [*marks, *found.marks], [*beats, *found.t], notices + found.notices
        assert len(marks) - len(beats) <= 1
    last = detector.finish()
    assert [*marks, *last.marks] == [*beats, *last.t]
    assert all(n.code == ("gap_start", "gap_end")[k % 2] for k, n in enumerate(notices))
    edge_t = [notice.t for notice in notices]
    assert edge_t == sorted(edge_t)
    assert not np.any(np.searchsorted(edge_t, beats) % 2)
