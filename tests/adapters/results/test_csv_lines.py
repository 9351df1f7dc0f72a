import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_adapters.results.csv_lines import Cells, csv_lines


def printed(values, **style):
    return csv_lines([[Cells(np.array(values, float), **style)]]).decode().split("\n")[:-1]


def test_numbers_are_short_and_plain():
    values = [0, -0.0, 120, 0.1 + 0.2, -0.0012, 0.99999999999, 1.5e-9, -2e12, math.nan, math.inf]
    assert printed(values) == ["0", "0", "120", "0.3", "-0.0012", "1", "1.5e-9", "-2e12", "", ""]
    assert printed([86399.1234567, -1e-9], decimals=6) == ["86399.123457", "0"]


@given(st.lists(st.floats(-1e308, 1e308), min_size=1))
def test_any_number_is_read_back_to_ten_digits(values):
    assert list(map(float, printed(values))) == pytest.approx(values, rel=5.1e-10, abs=1e-300)


@given(st.integers(-(10**8), 10**8), st.integers(-20, 8))
def test_a_rounded_number_is_read_back_exactly(digits, exponent):
    value = float(f"{digits}e{exponent}")
    assert float(*printed([value])) == value


def test_parts_are_joined_and_empty_columns_keep_their_commas():
    codes = np.array([1.0, 0.0, math.nan])
    words = Cells(codes, words=["é" * 100, "b"])
    lines = csv_lines([[Cells(codes)], [], [words, Cells(codes, words=["x", "y"])], [], []])
    assert lines.decode() == f"1,,by,,\n0,,{'é' * 100}x,,\n,,,,\n"
