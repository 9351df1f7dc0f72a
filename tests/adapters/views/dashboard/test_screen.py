import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_adapters.simulator import Scenario, simulate
from stream_adapters.views.dashboard.canvas import PAPER
from stream_adapters.views.dashboard.digits import big_number
from stream_adapters.views.dashboard.panels.signals import GUTTER
from stream_adapters.views.dashboard.screen import DISCLAIMER
from stream_adapters.views.dashboard.theme import ASCII, UNICODE, Paper
from stream_engine.events import REASONS, Chunk, Notice, PhaseMark, PhaseResult, Spectrum
from stream_engine.monitor import Monitor
from stream_engine.ports import Batch
from stream_engine.settings import RespSettings, Settings
from tests.adapters.views.dashboard.rig import HOUR, NOON, Display, fit, rolling

PANELS = ["ECG", "RESP", "DIRECTION", "QUALITY", "TRENDS", "SPECTRA", "HOURLY", "EVENTS"]
KEYS = ["1", "2", "3", "4", "tab", "b", "s", "w", "enter", "escape", "x", ""]
KEYS += ["up", "down", "left", "right", "page_up", "page_down", "home", "end"]


@pytest.fixture(scope="module")
def steps():
    """What a real monitor makes of a subject, across the end of an hour."""
    scenario = Scenario(duration_s=1000, start=NOON - 700, pressure_hz=125, heart_rate=60)
    monitor = Monitor(Settings(surrogates=19), start=scenario.start)
    return [(chunk, monitor.feed(chunk)) for chunk in simulate(scenario)]


def filled(steps, subjects=("bed1",)):
    display = Display()
    for subject in subjects:
        for chunk, events in steps:
            display.take(chunk.t_end, *events, subject=subject, start=NOON - 700, chunks=[chunk])
    return display


def shows_big(text, number):
    rows = big_number(number, 1, True)
    lines = text.split("\n")[2:5]
    return any(
        all(line[x:].startswith(r) for line, r in zip(lines, rows, strict=True)) for x in range(80)
    )


def test_a_large_screen_has_every_panel(steps):
    text = filled(steps).text(size=(150, 50))
    for panel in PANELS:
        assert panel in text
    assert re.search(r"Thu 11:00\?? +0\.\d\d", text)
    assert re.search(r"peak: INS .* ALL [01]\.\d\d", text)
    assert re.search(r"breath → heart \d\.\d\d\*", text)
    assert re.search(r"causal gain \d+\.\d ms/mmHg", text)


def test_the_smallest_screen_has_the_same_on_its_pages(steps):
    display = filled(steps)
    pages = [display.text(key) for key in "1234"]
    for panel in PANELS:
        assert any(panel in page for page in pages)
    assert all(DISCLAIMER in page for page in pages)
    assert display.ward.subjects["bed1"].heart_rate == pytest.approx(60, abs=6)
    assert display.ward.subjects["bed1"].breath_rate == pytest.approx(13, abs=3)


def test_beat_marks_stand_under_the_r_waves(steps):
    lines = filled(steps).text(glyphs=ASCII).split("\n")
    top = next(y for y, line in enumerate(lines) if line.startswith("ECG"))
    peaks = [x for x in range(GUTTER, 80) if lines[top][x] != " "]
    marks = [x for x in range(GUTTER, 80) if lines[top + 3][x] == "^"]
    assert len(marks) >= 3
    assert set(marks) <= set(peaks)


def test_scrolling_gives_the_waveforms_of_a_fresh_frame(steps):
    display = filled(steps)
    before, canvas = display.text().split("\n")[8:16], display.canvas()
    display.take(1001, start=NOON - 700, chunks=[Chunk("ecg", 1000, 250, np.zeros(250))])
    display.screen.scroll()
    assert str(canvas).split("\n")[8:16] == display.text().split("\n")[8:16] != before


@pytest.mark.parametrize("invert", [False, True])
def test_inspiration_is_shaded_where_it_happened_and_goes_up(invert):
    t = np.arange(0, 60, 0.04)
    inspiring = (t % 10 < 4).astype(float)
    marks = [PhaseMark(s + d, p) for s in range(0, 60, 10) for d, p in ((0, "ins"), (4, "exp"))]
    display = Display(Settings(resp=RespSettings(kind="flow", invert=invert)))
    display.take(60, *marks, chunks=[Chunk("resp", 0, 25, -inspiring if invert else inspiring)])
    canvas = display.canvas(glyphs=ASCII)
    y = next(y for y in range(24) if canvas.line(y).startswith("RESP"))
    high = np.array([c != " " for c in canvas.line(y)[GUTTER:]])
    shaded = canvas.cells[PAPER, y, GUTTER:] == Paper.INS
    assert np.mean(high == shaded) > 0.93
    assert "INS###" in canvas.line(y + 2)


@settings(max_examples=60)
@given(
    st.integers(1, 260),
    st.integers(1, 80),
    st.lists(st.sampled_from(KEYS), max_size=8),
    st.booleans(),
    st.integers(0, 2),
)
def test_any_size_and_any_keys_can_be_drawn(steps, width, height, keys, unicode, subjects):
    display = filled(steps[-130:], [f"lit é {n}" for n in range(subjects)])
    text = display.text(*keys, size=(width, height), glyphs=UNICODE if unicode else ASCII)
    assert {len(line) for line in text.split("\n")} == {width}
    assert unicode or text.isascii()
    assert DISCLAIMER in text or width < 80 or height < 20


def test_each_phase_shows_its_value_against_its_chance_level():
    display = Display().take(300, rolling(300))
    text = display.text()
    assert all(shows_big(text, number) for number in ("71", "14", "0.67", "0.28", "0.52"))
    assert re.search(r"> chance 0.30 \* +< chance 0.30 +> chance 0.30 \*", text)
    assert shows_big(display.text("b"), "0.73")
    assert display.text().count("not tested") == 3


@pytest.mark.parametrize("code", REASONS)
def test_a_withheld_value_gives_its_whole_reason_instead(code):
    text = Display().take(300, rolling(300, ins=PhaseResult("withheld", code, 0))).text()
    assert "INS withheld" in text
    assert REASONS[code] in " ".join(text.split())


def test_a_caution_is_spelled_out():
    doubtful = fit(0.4, status="caution", reasons="warming_up;from_a_newer_service")
    text = Display().take(300, rolling(300, exp=doubtful)).text()
    assert f"{REASONS['warming_up']}; from_a_newer_service" in text


def test_before_the_first_sample_the_whole_of_a_notice_is_shown():
    message = "no LSL stream is called 'Polar'. " + "Check that its sender is running. " * 3
    text = Display().take(0, Notice(0, "x", message, "warning"), start=None).text()
    assert "waiting for data" in text
    assert message.strip() in " ".join(text.split())


def test_slow_breathing_points_to_the_band_that_holds_it():
    assert "press b for LF" in Display().take(300, rolling(300, breath_rate=6)).text()


def test_warming_up_counts_down():
    display = Display()
    assert "first result in 83 s" in display.take(37, state="warming_up", warmup_s=83).text()
    assert "first result in 82 s" in display.take(38, state="warming_up", warmup_s=82).text()


@pytest.mark.parametrize(
    ("wait_s", "t", "state", "said"),
    [
        (30, 300, "running", "STALE: no data for 30 s"),
        (1, 300, "stalled", "STALE: no data for 1 s"),
        (1, 301, "offline", "STALE: offline"),
        (1, 360, "running", "The last result is 60 s old"),
    ],
)
def test_a_stale_value_is_taken_off_the_screen(wait_s, t, state, said):
    display = Display().take(300, rolling(300), Spectrum(300, "ins", (0.67,) * 51))
    assert "peak: INS 0.67" in display.text("2")
    display.now += wait_s
    text = display.take(t, state=state).text()
    assert said in text
    assert not re.search(r"0\.\d\d", text)
    assert not any(shows_big(text, number) for number in ("71", "14", "0.67"))
    assert shows_big(display.take(365, rolling(365)).text(), "0.67")


def test_a_channel_in_a_gap_has_no_rate(steps):
    text = filled(steps).take(1001, start=NOON - 700, ecg="lead_off").text()
    assert "the sensor seems detached" in text
    assert text.split("\n")[3].startswith(big_number("--", 1, True)[1])


def test_a_new_recording_under_the_same_name_starts_clean():
    display = Display().take(4000, HOUR, rolling(4000))
    assert "0.78" in display.text()
    assert "0.78" not in display.take(5, start=NOON + 9000).text()


def test_hours_are_listed_newest_first_replaced_and_scrolled():
    hours = [replace(HOUR, t=3600.0 * k) for k in range(24)]
    withheld = replace(hours[-1], status="withheld", reasons="low_coverage")
    display = Display().take(86_400, *hours, withheld)
    rows = [line for line in display.text("3").split("\n") if re.match(r"\w+ \d\d:00", line)]
    assert rows[0].startswith("Fri 11:00") and REASONS["low_coverage"] in rows[0]
    assert re.match(r"Fri 10:00 .*0\.36.*0\.41.*0\.78.*97%", rows[1])
    assert "Thu 12:00" in display.text("end")


def test_messages_are_only_text_and_the_newest_comes_first():
    display = Display().take(10, Notice(9, "x", "[bold red]a[/] \x1b]0;title\x07"))
    assert r"[bold red]a[/] \x1b]0;title\x07" in display.text()
    display.ward.take(Batch("", None, [Notice(0, "broker_lost", "it has gone", "warning")]), 1)
    lines = display.text().split("\n")
    assert "broker lost" in lines[0] and "! it has gone" in lines[-2]


def test_a_ward_of_200_can_be_paged_sorted_and_opened():
    display = Display()
    for n in range(200, 0, -1):
        display.take(300, rolling(300), subject=f"bed{n}", ecg="flat" if n == 137 else "ok")
    text = display.text()
    assert "200 subjects  1 with problems" in text
    assert re.findall(r"bed(\d+) ", text)[:11] == [str(n) for n in range(1, 12)]
    assert re.search(r"▸ bed1 +71 +14 +0.67\* +0.28 +0.52\* +ok", text)
    assert "▸ bed19 " in display.text("page_down")
    assert display.text("end", "up", "enter").startswith(" bed199 ")
    assert display.text("right", "right").startswith(" bed1 ")
    assert re.search("▸ bed137 .*ECG: the signal is flat", display.text("w", "s"))
    display.now += 60
    assert not re.search(r"0\.\d\d", display.text())
