import json
import shlex
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime
from urllib.request import ProxyHandler, build_opener
from zoneinfo import ZoneInfo

import edfio
import numpy as np
import pytest

import cardioresp
from stream_adapters.cli.app import app
from stream_adapters.files.edf_writer import Track, write_edf
from stream_adapters.files.recorder.archive import Archive
from stream_adapters.files.recorder.volume import Owner
from stream_adapters.programs.view import serving
from stream_adapters.programs.view.visit import Visit
from stream_adapters.results.store import Results
from stream_adapters.simulator import Dropout, Scenario, simulate
from stream_engine.errors import InputError
from stream_engine.events import Beat, Flow, Mark
from tests.adapters.stored import START, table, write
from tests.browser import SHIFT, Browser
from tests.support import wait_until

SCENARIO = Scenario(
    duration_s=200,
    start=START,
    ventricular_share=0.02,
    dropouts=(Dropout("ecg", 150, 160, "flat"),),
)
TRACKS = {"ecg": Track("ECG <b>", 250, -5, 5), "resp": Track("Resp", 25, -5, 5)}
MARKUP = "<img src=x onerror=alert(1)>"


def recording(path, *channels):
    tracks = {channel: TRACKS[channel] for channel in channels or TRACKS}
    write_edf(path, simulate(SCENARIO, chunk_s=100), tracks, datetime.fromtimestamp(START, UTC))
    return path


@pytest.fixture
def results(tmp_path):
    marks = tmp_path / "marks.tsv"
    marks.write_text(f"onset\tduration\ttrial_type\n0\t130\t{MARKUP}\n")
    (tmp_path / "data").mkdir()
    path = recording(tmp_path / "data" / "rest.edf")
    cardioresp.analyze(path, marks=marks, surrogates=0, out=tmp_path / "out")
    return tmp_path / "out"


def window(visit, begin, end, columns=2000):
    asked = {"from": begin, "to": end, "columns": columns}
    return wait_until(lambda: not (s := visit.routes["GET", "window"](asked))["pending"] and s)


def assert_beats_stand_on_peaks(seen):
    ecg, beats = seen["signals"]["ecg"], seen["beats"]
    normal = [t for t, label in zip(beats["t"], beats["label"], strict=True) if label == "normal"]
    assert len(normal) > 2
    assert np.all(np.interp(normal, ecg["x"], ecg["y"]) > 0.8)


def test_a_close_window_holds_the_very_samples_and_the_stored_results(results):
    seen = window(Visit(results), 124, 128)
    ecg, source = seen["signals"]["ecg"], edfio.read_edf(results.parent / "data" / "rest.edf")
    true = source.signals[0].data[np.rint(np.array(ecg["x"]) * 250).astype(int)]
    np.testing.assert_allclose(ecg["y"], true, atol=1e-9)
    assert_beats_stand_on_peaks(seen)
    row = next(row for row in table(results / "rolling.csv") if float(row["t"]) == 125)
    ins = seen["coherence"]["ins"]
    assert ins["y"][ins["x"].index(125)] == pytest.approx(float(row["ins_coherence_hf"]), abs=1e-4)


def test_a_moved_recording_is_found_by_its_content_and_no_other_is_shown(results, tmp_path):
    path = tmp_path / "data" / "rest.edf"
    moved = path.rename(tmp_path / "data" / "renamed.edf")
    seen = window(Visit(results), 20, 30)
    assert f"no longer at {path}" in seen["problem"]
    assert "--recording FILE" in seen["problem"]
    assert (seen["signals"], len(seen["flow"]["x"])) == ({}, 42)
    path.write_bytes(moved.read_bytes()[:-2] + b"\1\2")
    assert "has changed since" in Visit(results).problem
    with pytest.raises(InputError, match=r"the content that rest\.edf had"):
        Visit(results, [path])
    assert_beats_stand_on_peaks(window(Visit(results, [path.parent]), 20, 24))


def test_the_recording_of_a_store_from_the_first_release_is_found_by_its_name(results, tmp_path):
    with closing(sqlite3.connect(results / "results.sqlite")) as db:
        db.executescript("DELETE FROM header WHERE key = 'recording'; DROP TABLE flow")
        db.executescript("DROP TABLE marks; DROP TABLE systoles")
        (text,) = db.execute("SELECT value FROM header WHERE key = 'fingerprint'").fetchone()
        old = json.dumps(json.dumps({"content": json.loads(json.loads(text))["content"]}))
        db.execute("UPDATE header SET value = ? WHERE key = 'fingerprint'", [old])
        db.commit()
    assert "release 0.1.0" in window(Visit(results), 20, 24)["problem"]
    shutil.move(tmp_path / "data" / "rest.edf", tmp_path)
    assert_beats_stand_on_peaks(window(Visit(results), 20, 24))


def test_a_live_run_shows_its_recorded_files_or_says_that_it_has_none(results, tmp_path):
    with Results(results) as stored:
        live = write(tmp_path / "ward" / "bed", [*stored.events(Beat), *stored.events(Flow)])
    visit = Visit(live)
    assert "only with --record" in visit.problem
    assert visit.routes["POST", "add"]({"from": 1, "to": 2, "label": "bad"})["command"] is None
    Archive(live, Owner("bed", START, ZoneInfo("UTC"))).write(list(simulate(SCENARIO, chunk_s=50)))
    assert_beats_stand_on_peaks(window(visit := Visit(live), 20, 24))
    app(shlex.split(visit.routes["GET", "marks"]({})["command"])[1:], standalone_mode=False)
    assert [row["label"] for row in table(live / "marked-1" / "marks.csv")] == ["bad"]
    write(tmp_path / "ward" / "cot", [])
    with pytest.raises(InputError, match=r"several subjects \(bed, cot\)"), serving(live.parent):
        pass


def test_the_offered_command_changes_nothing_but_the_marks(tmp_path):
    config = tmp_path / "own.toml"
    config.write_text("[analysis]\nseed = 3\nrolling = {hop_s = 10.0, lf_hz = [0.04, 0.15]}\n")
    out, belt = tmp_path / "it's out", recording(tmp_path / "belt.edf", "resp")
    options = {"config": config, "surrogates": 0, "order": 3, "timezone": "Asia/Kolkata"}
    options |= {"with_": [belt], "ecg_delay": 0.4, "from_": 5, "start": "2026-03-14T22:30:00"}
    cardioresp.analyze(recording(tmp_path / "ecg.edf", "ecg"), out=out, invert_resp=True, **options)
    assert_beats_stand_on_peaks(window(visit := Visit(out), 20, 24))
    visit.routes["POST", "add"]({"from": 10, "to": 140, "label": "rest"})
    command = Visit(out).routes["GET", "marks"]({})["command"]  # as on a later day
    app(shlex.split(command)[1:], standalone_mode=False)
    with Results(out) as first, Results(out / "marked-1") as second:
        for name in ("settings", "start", "recording"):
            assert getattr(first.header, name) == getattr(second.header, name)
        assert list(second.events(Mark)) == [Mark(10, "rest", 130)]


@pytest.mark.parametrize(
    "asked", [{}, {"to": "nan"}, {"to": -1}, {"to": 1e300}, {"columns": 1e6}, {"band": "x"}]
)
def test_a_senseless_window_is_refused(tmp_path, asked):
    visit = Visit(write(tmp_path / "bed", []))
    assert window(visit, 0, 1)["beats"]["t"] == []
    with pytest.raises(InputError):
        visit.routes["GET", "window"](asked and {"from": 0, "to": 1, "columns": 9} | asked)


def test_the_command_prints_its_address_loads_no_compiler_and_stops_at_ctrl_c(results):
    command = [sys.executable, "-X", "importtime", "-m", "stream_adapters", "view", results]
    with (results / "imports").open("w") as imports:
        server = subprocess.Popen(
            [*command, "--no-browser"], stdout=subprocess.PIPE, stderr=imports, text=True
        )
    with server:
        try:
            url = server.stdout.readline().removeprefix("View: ").strip()
            with build_opener(ProxyHandler({})).open(f"{url}window?from=0&to=9&columns=99") as got:
                assert json.load(got)["beats"]["t"]
        finally:
            server.send_signal(signal.SIGINT)
    assert server.returncode == 0
    assert "numba" not in (results / "imports").read_text()


def test_in_chromium_a_user_finds_a_gap_marks_it_and_analyses_again(results):
    if not Browser.program():
        pytest.skip("Chromium is not installed")
    source = results.parent / "data" / "rest.edf"
    before = source.read_bytes()
    with serving(results) as (url, _), Browser() as page:
        page.open(url)
        page.wait_for("range", "0:00 to 3:20")
        assert MARKUP in page.text("marks")
        drawn = page.value("plot.textContent")
        assert MARKUP in drawn
        assert "ECG <b>" in drawn
        page.press("b")
        page.wait_for("status", "1 ectopic")
        page.wait_for("range", "12 s")
        page.press("w")
        page.wait_for("status", "ECG: the signal is flat")
        page.wait_for("range", "30 s")
        area = page.box(".nsewdrag")
        page.drag(area["x"] + area["width"] / 4, area["x"] + 3 * area["width"] / 4, 300, SHIFT)
        page.click("#bad")
        page.wait_for("command", "edited_marks.tsv")
        page.click("#analyse")
        page.wait_for("progress", "The new results are in")
        page.click("#switch")
        wait_until(lambda: page.value("window.facts?.title.endsWith('marked-1')"))
        page.wait_for("marks", "bad")
        assert all(request.startswith((url, "data:")) for request in page.requests)
    first, bad = table(results / "marked-1" / "marks.csv")
    assert (first["label"], bad["label"]) == (MARKUP, "bad")
    assert float(bad["t"]) == pytest.approx(147.5, abs=1.5)
    assert float(bad["duration_s"]) == pytest.approx(15, abs=0.1)
    assert source.read_bytes() == before
