import csv
import http.client
import json
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_adapters.files.marks import read_marks
from stream_adapters.views.browser.marks import MarkBook
from stream_adapters.views.browser.server import Server
from stream_adapters.views.browser.traces import Trace, Window, mean_line
from stream_adapters.views.browser.waves import Signals, Waves
from stream_engine.errors import InputError
from stream_engine.events import Chunk, Mark
from stream_engine.settings import ConditionSettings


def stretches(line):
    x, y = np.array(line["x"]), np.array(line["y"], float)
    cuts = np.flatnonzero(np.isnan(y))
    parts = zip(np.split(x, cuts), np.split(y, cuts), strict=True)
    return [(t[np.isfinite(values)], values[np.isfinite(values)]) for t, values in parts]


@settings(max_examples=40)
@given(st.integers(0, 2**16), st.integers(40, 3000))
def test_thinning_keeps_the_extremes_on_each_side_of_a_gap(seed, columns):
    values = np.random.default_rng(seed).standard_cauchy(5000)
    values[2000:2600] = np.nan
    line = Trace.of(np.arange(5000) / 100, values, 0.015).seen_in(Window(0, 50, columns)).line()
    (_, before), (t, after) = stretches(line)
    assert len(line["x"]) <= 2 * columns + 5
    assert t.min() == 26
    for drawn, true in ((before, values[:2000]), (after, values[2600:])):
        assert (drawn.min(), drawn.max()) == (true.min(), true.max())


def test_a_mean_is_not_drawn_where_most_windows_were_withheld():
    values = np.array([0.2, 0.4, 0.3, np.nan, np.nan, np.nan, np.nan, 0.9])
    line = mean_line(np.arange(8.0), values, Window(0, 8, 2), 1)
    assert line == {"x": [1.5, 5.5], "y": [0.3, None]}


def test_a_wide_window_reads_nothing_and_a_close_one_only_itself():
    asked = []

    def read(begin, end):
        asked.append((begin, end))
        t = np.arange(max(begin, 0) * 100, min(end, 4000) * 100) / 100
        yield Chunk("ecg", t[0], 100, np.where(t == 3210.99, 7.0, 0.0))

    waves = Waves(lambda: Signals({"ecg": "II"}, read), 4000)
    while (wide := waves.seen_in(Window(0, 4000, 1000)))["pending"]:
        pass
    close = waves.seen_in(Window(3210, 3212, 1000))["signals"]["ecg"]
    assert max(wide["signals"]["ecg"]["y"]) == 7
    assert close["x"][np.argmax(close["y"])] == 3210.99
    assert asked[1:] == [(3209.5, 3212.5)]


def test_a_recording_that_cannot_be_opened_is_a_remark():
    def opening():
        raise InputError("it needs an extra")

    waves = Waves(opening, 10)
    while (seen := waves.seen_in(Window(0, 10, 100)))["pending"]:
        pass
    assert (seen["signals"], seen["problem"]) == ({}, "it needs an extra")


def book(tmp_path, *marks, labels=()):
    return MarkBook(tmp_path / "m.tsv", marks, None, ConditionSettings(labels=labels), 100.0)


@pytest.mark.parametrize("label", ["tilt", "=1+1", "-10°", '"a", b; c', "<b>", "1", "NA", "# x"])
def test_saved_marks_read_back_as_they_were_made(tmp_path, label):
    marks = book(tmp_path, Mark(0.0, "rest"), Mark(30.0, "end"), Mark(40.0, "Sleep stage 2", 30.0))
    marks.add(90.12345, 200, f" {label} ")
    read = [Mark(t, text, length_s or None) for t, length_s, text in read_marks(marks.path)]
    assert read == marks.marks
    assert read[-1] == Mark(90.123, label, 9.877)
    with marks.path.open(encoding="utf-8") as file:
        assert list(csv.DictReader(file, delimiter="\t"))[-1]["trial_type"][0] not in "=-"
    marks.revert()
    assert not marks.is_edited
    assert not marks.path.exists()


@pytest.mark.parametrize(
    ("begin", "end", "label"),
    [(1, 2, " "), (1, 2, "End"), (1, 2, "a\tb"), (1, 2, "x" * 81), (2, 1, "a"), (101, 102, "a")],
)
def test_a_senseless_mark_is_refused(tmp_path, begin, end, label):
    with pytest.raises(InputError):
        book(tmp_path).add(begin, end, label)
    assert not list(tmp_path.iterdir())


def test_a_new_label_joins_the_chosen_conditions_and_a_removed_one_leaves(tmp_path):
    marks = book(tmp_path, Mark(0.0, "rest"), Mark(50.0, "cough"), labels=("rest",))
    marks.add(60, 70, "tilt")
    marks.add(80, 90, "bad")
    assert marks.settings.labels == ("rest", "tilt")
    marks.remove(0.0, "rest")
    assert marks.shown()["conditions"] == [("tilt", [(60, 70)])]


@pytest.fixture(scope="module")
def server():
    with Server({("POST", "echo"): lambda posted: posted}) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def ask(server, path, body=None, **headers):
    connection = http.client.HTTPConnection(*server.server_address)
    try:
        connection.request("POST" if body else "GET", path, body, headers)
        response = connection.getresponse()
        return response.status, response.read(), response.headers
    finally:
        connection.close()


def test_only_the_page_itself_is_answered(server):
    root, own = f"/{server.token}/", f"http://{server.hosts[0]}"
    assert server.server_address[0] == "127.0.0.1"
    status, page, headers = ask(server, root)
    assert (status, page[:9]) == (200, b"<!doctype")
    assert "default-src 'none'; script-src 'self'" in headers["Content-Security-Policy"]
    assert json.loads(ask(server, root + "echo", '{"a": 1}', Origin=own)[1]) == {"a": 1}
    for refused in (
        ask(server, "/"),
        ask(server, "/view.js"),
        ask(server, f"/{server.token[:-1]}/"),
        ask(server, root, Host=f"other.example:{server.server_address[1]}"),
        ask(server, root, Origin="http://other.example"),
        ask(server, root + "echo", "{}"),
        ask(server, root + "echo", "{}", Origin="null"),
        ask(server, root + "echo", "{}", Origin="http://127.0.0.1:1"),
    ):
        assert refused[0] == 403
        assert server.token.encode() not in refused[1]


def test_no_path_leads_to_a_file_and_no_body_to_a_crash(server):
    root, own = f"/{server.token}/", f"http://{server.hosts[0]}"
    for name in ("../server.py", "%2e%2e/server.py", "page/view.js", __file__, "echo"):
        assert ask(server, root + name)[0] == 404
    for body in ("[1]", "{", "[" * 5000, b"\xff"):
        assert ask(server, root + "echo", body, Origin=own)[0] == 400


def test_a_port_in_use_is_named(server):
    with pytest.raises(InputError, match="Choose another --port"):
        Server({}, server.server_address[1])
