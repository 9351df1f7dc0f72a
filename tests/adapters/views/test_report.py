import base64
import os
import re
import shutil
import subprocess
import zlib
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from stream_adapters.simulator import Scenario
from stream_adapters.views.report import write_report
from stream_adapters.views.report.timeline import COLUMNS, LEFT
from stream_engine.events import Beat, Epoch, Granger, Mark, Notice, Spectrum
from stream_engine.signals.stage import gap_notice
from tests.adapters.stored import MARKS, SETTINGS, hour, simulated, window, write
from tests.adapters.views.made_up import chart, condition, headings, page_of, words
from tests.support import cardioresp


def span_of(rect, duration_s):
    left = float(rect.get("x")) - LEFT
    return [x / COLUMNS * duration_s for x in (left, left + float(rect.get("width")))]


def test_a_full_recording_has_every_section_and_needs_nothing_outside(tmp_path):
    page = page_of(tmp_path, simulated(marks=MARKS), 900.0)
    assert len(headings(page)) == 13
    assert "not a medical device" in words(page)
    assert "0.78 ±0.09" in words(page)
    html = (tmp_path / "report.html").read_text("utf-8")
    assert not re.search(
        r'<script|<link|src=|url\(|@import|href="(?!data:)|\b(nan|inf|None)\b', html
    )


@pytest.mark.parametrize(
    ("seconds", "channels", "why"),
    [
        (60, ("ecg", "resp"), "more than 120 s"),
        (200, ("ecg",), "no breathing"),
        (1, (), "no heart"),
    ],
)
def test_a_recording_with_no_coherence_says_why(tmp_path, seconds, channels, why):
    page = page_of(tmp_path, simulated(Scenario(duration_s=seconds), channels), start=None)
    assert not re.search("Coupling|Coherence|Direction", " ".join(headings(page)))
    assert why in words(page)
    assert "Start unknown" in words(page)


def test_lines_stand_at_their_values_and_break_where_a_phase_is_withheld(tmp_path):
    windows = [
        window(t, 0.25, "too_few_rows" if 300 < t <= 400 else 0.75)
        for t in range(120, 1001, 5)
        if not 600 < t <= 800
    ]
    page = page_of(tmp_path, windows)
    svg = chart(page, "Trends of coherence")
    ticks = {t.text: float(t.get("y")) - 3.5 for t in svg.findall("text[@class='end']")[5:10]}
    for name, level, pieces in (("all", "0.25", 2), ("ins", "0.75", 3)):
        path = svg.findall(f"path[@class='line {name}']")[1].get("d")
        assert path.count("M") == pieces
        assert {float(y) for y in re.findall(r",([\d.]+)", path)} == {ticks[level]}
    marks = {tuple(np.round(span_of(rect, 1000), -1)) for rect in svg.findall("rect[@fill]")}
    assert {(300, 400), (600, 800)} <= marks
    assert "too few samples in this phase" in words(page.findall(".//div[@class='legend']")[-1])


def test_the_night_is_shaded_and_the_clock_follows_daylight_saving(tmp_path):
    start = datetime.fromisoformat("2026-03-28T22:00+01:00").timestamp()
    hours = [hour(3600 * n, period="night" if 1 <= n < 8 else "day") for n in range(10)]
    rome = replace(SETTINGS, timezone="Europe/Rome")
    svg = chart(page_of(tmp_path, hours, 36_000.0, start=start, settings=rome), "Peak coherence")
    assert span_of(svg.find("rect[@class='night']"), 10) == pytest.approx([1, 8], abs=0.01)
    assert "23:00 29 Mar 01:00 03:00 04:00" in words(svg)
    assert len(svg.findall("rect[@class='bar hf']")) == 10


def test_the_map_puts_a_peak_at_its_time_and_frequency(tmp_path):
    events = []
    for t, peak in ((250.0, 10), (1000.0, 40)):
        spectrum = tuple(float(index in (peak, peak + 1)) for index in range(46))
        events += [Epoch(t, t - 250, "ok", ""), Spectrum(t, "epoch", spectrum)]
    image = chart(page_of(tmp_path, events), "Map of coherence").find("image")
    png = base64.b64decode(image.get("href").partition(",")[2])
    scanlines = zlib.decompressobj().decompress(png.partition(b"IDAT")[2])
    by_frequency = np.frombuffer(scanlines, np.uint8).reshape(-1, COLUMNS + 1)[::-1, 1:]
    assert (by_frequency[:, 10].argmax(), by_frequency[:, -10].argmax()) == (10, 40)
    assert not by_frequency[:, COLUMNS // 2].any()
    assert not by_frequency[45:].any()


def test_gaps_have_their_reason_and_length_even_if_a_kill_left_one_open(tmp_path):
    events = [
        gap_notice("resp", 10.0, "flat", starts=True),
        gap_notice("resp", 40.0, "flat", starts=False),
        gap_notice("ecg", 100.0, "clipped", starts=True),
        Beat(145.0, None, "normal"),
    ]
    text = words(page_of(tmp_path, events, 600.0))
    assert "0:10 30 s Respiration: the signal is flat" in text
    assert "1:40 45 s ECG: the signal is clipped" in text


def test_withheld_blocks_give_their_reason(tmp_path):
    epochs = [Epoch(250.0, 0.0, "ok", "", hf_peak=0.7), Epoch(500.0, 250.0, "withheld", "no_ecg")]
    page = page_of(tmp_path, [window(120), *epochs, Granger(9.0, 0.0, "withheld", "singular_fit")])
    mark = chart(page, "Peak coherence").find("rect[@fill]")
    assert span_of(mark, 500) == pytest.approx([250, 500])
    assert "no heartbeats were found" in words(page)
    assert "Direction of coupling Withheld: the model could not be fitted." in words(page)


def test_users_text_stays_text(tmp_path):
    hostile = '</title><script>alert("&")</script>'
    notices = [Notice(1.0, f"{hostile}_start", hostile), Notice(1.0, "x", hostile, "warning")]
    header = {"subject": hostile, "source": hostile + "\udce9", "channels": {"ecg": hostile}}
    marks = [Mark(0.0, hostile), condition(hostile, "too_short")]
    page = page_of(tmp_path, [*notices, *marks], 9.0, **header)
    assert page.find(".//h1").text == hostile
    assert "<script" not in (tmp_path / "report.html").read_text("utf-8")


def test_the_size_does_not_grow_with_the_length(tmp_path):
    rng, sizes = np.random.default_rng(0), []
    for days in (7, 100):
        events = []
        for t in range(3600, days * 86_400, 3600):
            events += [window(t, *rng.random(3)), hour(t, rng.random())]
            events += [Epoch(t, t - 250, "ok", ""), Spectrum(t, "epoch", tuple(rng.random(51)))]
            events += [gap_notice("ecg", t + s, "flat", starts=not s) for s in (0, 9)]
            events += [Mark(t + s, f"stage {(t + s) % 11}") for s in range(0, 3600, 900)]
        sizes.append(write_report(write(tmp_path / str(days), events)).stat().st_size)
    assert sizes[1] < 1.5 * sizes[0] < 1_000_000


def test_chromium_prints_it_with_its_pictures(tmp_path):
    browser = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    folder = write(tmp_path / "bed", simulated(), 900.0)
    assert str(folder / "report.html") in cardioresp("report", tmp_path).stdout
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync enable-logging=stderr"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", f"--print-to-pdf={tmp_path / 'r.pdf'}"]
    uri = (folder / "report.html").as_uri()
    done = subprocess.run([*command, uri], capture_output=True, text=True, timeout=240, check=True)
    assert "CONSOLE" not in done.stderr  # a bad shape or a blocked request would be logged so
    pdf = (tmp_path / "r.pdf").read_bytes()
    assert 3 <= len(re.findall(rb"/Type /Page\b", pdf)) <= 8
    assert f"/Width {COLUMNS}".encode() in pdf
