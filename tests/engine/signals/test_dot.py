import numba
import numpy as np
import pytest

from stream_engine.signals.dot import dot


def test_every_count_of_terms_gives_the_sum_and_reads_nothing_beyond():
    compiled = numba.njit(lambda weights, values, count: dot(weights, 41, values, 1, count, 0.5))
    rng = np.random.default_rng(0)
    for count in range(40):
        weights, values = np.full((2, 41), np.nan), np.full(42, np.nan)
        weights[1, :count], values[1 : 1 + count] = rng.normal(size=(2, count))
        expected = weights[1, :count] @ (values[1 : 1 + count] - 0.5)
        assert compiled(weights, values, count) == pytest.approx(expected, abs=1e-12)
