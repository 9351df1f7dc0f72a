import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.detection_labels import abrupt_slowing, by_timing
from stream_engine.signals.ecg import TimingLabeller
from stream_engine.signals.stage import ECTOPIC, EXTRA, IRREGULAR, MISSED, NORMAL
from tests.engine.signals.ecg.heart import beat_times


def faulty():
    times = beat_times(120)
    times[20] -= 0.3  # ventricular: the next beat keeps its time
    times[40:] -= 0.2  # atrial: it does not
    return np.insert(np.delete(times, 60), 90, times[90] + 0.35)


def test_early_missed_and_extra_beats():
    labels = by_timing(faulty())
    labels[91] = NORMAL  # the beat after an extra one may go either way
    found = {int(k): labels[k] for k in np.flatnonzero(labels != NORMAL)}
    assert found == {20: ECTOPIC, 40: ECTOPIC, 60: MISSED, 90: EXTRA}


def test_fibrillation_is_irregular_while_it_lasts():
    chaos = 0.7 * np.random.default_rng(0).lognormal(0, 0.2, 200)
    labels = by_timing(np.cumsum([*[0.8] * 60, *chaos, *[0.8] * 60]))
    assert (labels[90:260] == IRREGULAR).all()
    assert (labels[:60] == NORMAL).all() and (labels[280:] == NORMAL).all()


def test_abrupt_slowing_is_kept():
    labels = np.concatenate([by_timing(abrupt_slowing(seed)) for seed in range(10)])
    assert np.mean(labels == NORMAL) > 0.99


@pytest.mark.parametrize("rr_s", [0.45, 1.6])
def test_a_new_pace_after_a_gap_is_soon_normal(rr_s):
    labeller = TimingLabeller()
    labeller.push(beat_times(200))
    assert len(labeller.flush().t) == 1 and labeller.waiting_t == math.inf
    times = 300 + rr_s * np.arange(60)
    found = labeller.push(times)
    assert np.isnan(found.rr_ms[0]) and labeller.waiting_t == times[-1]
    assert (found.label[15:] == NORMAL).all()


@settings(max_examples=30)
@given(st.lists(st.integers(0, 140), max_size=30))
def test_any_chunking_gives_the_same_bits(cuts):
    times, labeller = faulty(), TimingLabeller()
    parts = [*map(labeller.push, np.split(times, sorted(cuts))), labeller.flush()]
    t, rr_ms, label = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("t", "rr_ms", "label")
    )
    assert np.array_equal(t, times) and np.array_equal(label, by_timing(times))
    assert np.array_equal(rr_ms[1:], 1000 * np.diff(times))
