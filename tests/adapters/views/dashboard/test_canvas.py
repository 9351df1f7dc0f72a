import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from rich.cells import cell_len

from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.digits import big_number, digit_rows
from stream_adapters.views.dashboard.history import Trace
from stream_adapters.views.dashboard.plots import curve, gauge
from stream_adapters.views.dashboard.terminal import key_names
from stream_adapters.views.dashboard.theme import ASCII, UNICODE, Ink
from stream_engine.events import Chunk


@given(st.text(st.characters(codec=None), max_size=30), st.integers(-3, 14), st.booleans())
@example("\x1b[2J\x9b\u202e\n", 0, True)
@example("病床病床病床病床", 1, True)
@example("e\u0301\ud800", 0, True)
def test_any_text_stays_printable_and_inside_its_row(text, x, unicode):
    canvas = Canvas.blank(12, 1, UNICODE if unicode else ASCII)
    canvas.write(x, 0, text)
    shown = "".join(segment.text for segment in canvas.segments(0))
    assert shown.isprintable()
    assert sum(map(cell_len, shown)) == 12
    assert unicode or shown.isascii()


def test_a_spike_of_one_sample_keeps_its_height_and_a_gap_stays_empty():
    canvas, y = Canvas.blank(10, 3, ASCII), np.zeros(1000)
    y[250], y[595:805] = 1, np.nan
    curve(canvas, np.linspace(0, 1, 1000), y, Ink.TEXT)
    assert str(canvas).split("\n") == ["  |       ", "  |       ", "__|___  __"]


def test_a_level_line_in_braille():
    canvas = Canvas.blank(2, 1, UNICODE)
    curve(canvas, np.array([0.0, 1.0]), np.array([1.0, 1.0]), Ink.TEXT)
    assert str(canvas) == "⠉⠉"


@pytest.mark.parametrize(
    ("value", "threshold", "shown"),
    [
        (0.8, 0.3, "0.80* ###|####.."),
        (0.2, 0.5, "0.20  ##...|...."),
        (0.5, None, "0.50  #####....."),
        (None, 0.3, "  --            "),
    ],
)
def test_a_gauge_tells_coupling_from_chance_without_colour(value, threshold, shown):
    canvas = Canvas.blank(16, 1, ASCII)
    gauge(canvas, value, threshold, Ink.INS)
    assert str(canvas) == shown


@pytest.mark.parametrize("unicode", [True, False])
@pytest.mark.parametrize("scale", [1, 2, 3])
def test_big_digits_all_differ(scale, unicode):
    shapes = {tuple(big_number(digit, scale, unicode)) for digit in "0123456789-."}
    assert len(shapes) == 12
    assert {len(shape) for shape in shapes} == {digit_rows(scale)}


def test_a_trace_keeps_only_its_span_and_marks_lost_samples():
    trace = Trace(10)
    trace.add(Chunk("ecg", 0, 100, np.ones(360_000)))
    trace.add(Chunk("ecg", 3602, 100, np.ones(100)))
    t, values = trace.since(0)
    assert (t[0], len(t)) == (3590, 1101)
    assert t[np.isnan(values)].tolist() == [3600]


def test_keys_are_named_and_an_unknown_sequence_is_not_taken_for_its_letters():
    assert key_names("Q\x1b[A\x1bOB\x1b[6~\r\x1bOQ\x1b") == [
        *("q", "up", "down", "page_down", "enter", "", "escape")
    ]
