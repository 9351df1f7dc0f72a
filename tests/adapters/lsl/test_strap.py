"""Streams of intervals, from a simulated strap whose beats are known."""

import numpy as np
import pytest

from stream_adapters.lsl.strap import Strap

RR_MS = np.random.default_rng(4).uniform(600, 900, 100).round()
BEATS_S = 50 + np.cumsum(RR_MS) / 1000


def read(stamps, values, size=7):
    strap, reports = Strap(), []
    for k in range(0, len(values), size):
        reports += strap.push(stamps[k : k + size], values[k : k + size])
    return strap, reports + strap.finish()


@pytest.mark.parametrize("unit_ms", [1, 1000])
def test_stamps_at_the_beats_are_believed_in_either_unit(unit_ms):
    strap, reports = read(BEATS_S, RR_MS / unit_ms)
    assert strap.stamp_error_s == 0
    assert np.concatenate([report.rr_ms for report in reports]) == pytest.approx(RR_MS)
    assert [report.t for report in reports] == pytest.approx([50, *BEATS_S[:-1]])


def test_stamps_of_arrival_are_doubted_by_as_much_as_they_are_off():
    strap, reports = read(np.ceil(BEATS_S), RR_MS, size=100)
    firsts = np.cumsum([0, *(len(report.rr_ms) for report in reports[:-1])])
    errors_s = [report.t for report in reports] - (BEATS_S - RR_MS / 1000)[firsts]
    assert 0.5 < np.abs(errors_s).max() <= strap.stamp_error_s
    assert np.array_equal(np.concatenate([report.rr_ms for report in reports]), RR_MS)


def test_a_few_intervals_are_released_at_the_end_without_the_fillers():
    _, reports = read(np.arange(4.0), np.array([1400, 0, np.nan, 1500]))
    assert [report.rr_ms.tolist() for report in reports] == [[1400], [1500]]


def test_a_value_that_is_held_between_beats_is_not_taken_for_beats():
    stamps = np.arange(51, 110, 0.25)
    strap, reports = read(stamps, RR_MS[np.searchsorted(BEATS_S, stamps) - 1])
    assert strap.repeats and not reports
