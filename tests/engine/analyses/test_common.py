"""The rounding of reported numbers."""

import numpy as np

from stream_engine.analyses.common import reported, rounded


def test_numbers_keep_seven_digits_in_kernels_and_outside():
    rng = np.random.default_rng(0)
    values = rng.normal(size=500) * 10.0 ** rng.integers(-12, 6, 500)
    assert reported(values) == list(map(rounded, values)) == [float(f"{x:.7g}") for x in values]


def test_the_smallest_numbers_become_zero_and_what_is_no_number_none():
    assert reported(np.array([5e-324, 0.0, np.nan, np.inf])) == [0.0, 0.0, None, None]
