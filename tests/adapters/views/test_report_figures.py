import re
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from stream_adapters.files import find_recordings
from stream_adapters.programs.offline.job import Job, run_job
from stream_adapters.programs.report import report_again
from stream_adapters.results.store import Results
from stream_adapters.simulator import Scenario, simulate
from stream_adapters.views.report import write_report
from stream_adapters.views.report.rhythms import flow_spectrum, heart_spectrum, over_the_breath
from stream_adapters.views.report.series import read_piece
from stream_adapters.views.report.strips import choose_strips
from stream_adapters.views.report.timeline import COLUMNS, LEFT, Timeline
from stream_engine.events import CURVE_HZ, Baroreflex, Beat, Breath, Curve, Flow, Granger, Mark
from tests.adapters.stored import SETTINGS, phase, window, write
from tests.adapters.views.made_up import body_of, chart, condition, page_of, words

FLOW = np.random.default_rng(0).normal(size=1200).round(4)


def breathing(uncertainty_s=0.0, ectopic=()):
    """Breaths of 4 s, half of it inflow, in whose middle the heart period is 40 ms short."""
    events, t = [Breath(t, t + 2, t + 4) for t in np.arange(0.0, 300, 4).tolist()], 0.0
    while t < 299:
        rr_s = 0.93
        for _ in range(5):
            rr_s = 0.93 - 0.04 * np.sin(np.pi * (t + rr_s / 2) / 2)
        t += float(rr_s)
        events.append(Beat(t, 1000 * rr_s, "ectopic" if int(t) in ectopic else "normal"))
    blocks = enumerate(FLOW.reshape(10, -1).tolist(), 1)
    return events + [Flow(30.0 * n, tuple(block), uncertainty_s) for n, block in blocks]


def piece_of(folder, events, start=40.0, end=160.0):
    with Results(write(folder, events)) as results:
        return read_piece(results, start, end)


def points(path):
    return np.array(re.findall(r"([\d.]+),([\d.]+)", path.get("d")), float)


def summary_of(page):
    return words(page.find("section"))


def test_the_spectra_hold_the_power_that_is_there(tmp_path):
    piece = piece_of(tmp_path, breathing(ectopic=[90]))
    heart = heart_spectrum(piece)
    assert CURVE_HZ[np.nanargmax(heart)] == 0.25
    assert np.nansum(heart) * CURVE_HZ[1] == pytest.approx(40**2 / 2, rel=0.06)
    taper = signal.windows.hann(480)
    _, expected = signal.periodogram(FLOW[160:640], 4, taper, 800, detrend="linear")
    assert flow_spectrum(piece)[1:] == pytest.approx(expected[1:101])


def test_the_heart_period_over_the_breath_is_the_one_put_in(tmp_path):
    phases, means, _ = over_the_breath([piece_of(tmp_path, breathing())]).T
    assert means == pytest.approx(-40 * np.sin(np.pi * phases), abs=3)


def test_doubtful_pieces_give_no_figure(tmp_path):
    assert over_the_breath([piece_of(tmp_path / "a", breathing(uncertainty_s=0.5))]) is None
    assert heart_spectrum(piece_of(tmp_path / "b", breathing(ectopic=range(0, 300, 8)))) is None
    assert flow_spectrum(piece_of(tmp_path / "c", breathing(), 250.0, 370.0)) is None


def test_the_worst_strip_has_most_rejected_beats_and_is_not_marked_bad(tmp_path):
    events = [*breathing(ectopic=[65, 125, 130, *range(200, 215)]), Mark(195.0, "bad", 30.0)]
    with Results(write(tmp_path, events, 300.0)) as results:
        strips = choose_strips(results, Timeline(results))
    assert strips["The worst stretch"] == 120
    assert strips["A typical stretch"] not in (60, 120, 200)


def test_beat_marks_stand_on_the_recording_s_peaks_until_it_is_gone(tmp_path):
    chunks = list(simulate(Scenario(duration_s=90, resp_hz=250)))
    columns = [
        np.concatenate([c.samples for c in chunks if c.channel == n]) for n in ("ecg", "resp")
    ]
    path = tmp_path / "a.csv"
    rows = np.transpose([np.arange(len(columns[0])) / 250, *columns])
    np.savetxt(path, rows, "%.4f", ",", header="time,ECG,Resp", comments="")
    run_job(Job(find_recordings([path])[0], tmp_path / "out", "a", SETTINGS))
    strip = chart(body_of(report_again(tmp_path / "out")), "A typical stretch")
    ecg = points(strip.find("path[@class='line trace all']"))
    peaks, _ = signal.find_peaks(-ecg[:, 1], prominence=0.6 * np.ptp(ecg[:, 1]))
    marks = points(strip.find("path[@class='line dots hf']"))[:, 0]
    assert max(np.abs(marks - x).min() for x in ecg[peaks, 0]) < 0.5
    assert len(marks) - 1 <= len(peaks) <= len(marks)
    path.unlink()
    assert "is not shown: the recording is no longer at" in words(
        body_of(report_again(tmp_path / "out"))
    )


def test_a_curve_has_its_peak_at_its_frequency_and_a_lack_is_explained(tmp_path):
    curve = Curve(0.0, "", "ins_coherence", tuple(float(hz == 0.3) for hz in CURVE_HZ))
    svg = chart(page_of(tmp_path / "a", [window(120), curve]), "Coherence and gain")
    line = points(svg.find("path[@class='line ins']"))
    tick = next(text for text in svg.findall("text[@class='middle']") if text.text == "0.3")
    assert line[line[:, 1].argmin(), 0] == pytest.approx(float(tick.get("x")), abs=0.1)
    assert "when an analysis or a run ends" in words(page_of(tmp_path / "b", [window(120)]))


def test_a_trend_never_averages_two_orders(tmp_path):
    fits = {4: phase(0.25), 3: replace(phase(0.75), order=3)}
    windows = [window(t, fits[3 if t % 20 == 0 or t > 3500 else 4]) for t in range(5, 4001, 5)]
    page = page_of(tmp_path, windows)
    svg = chart(page, "Trends of coherence")
    for style in ("line all", "line all faint"):
        assert np.ptp(points(svg.findall(f"path[@class='{style}']")[1])[:, 1]) == 0
    assert "other than 4: not comparable" in words(page)


def test_conditions_are_shaded_and_differing_orders_are_named(tmp_path):
    events = [Mark(0.0, "rest"), Mark(500.0, "paced", 250.0), *breathing()]
    events += [condition("rest", resolved_coherence_breath=0.4)]
    events += [condition("paced", order=3, resolved_coherence_breath=0.9)]
    page = page_of(tmp_path, events, 1000.0)
    left, right = re.match(
        r"M(\d+),\d+H(\d+)", page.find(".//path[@class='bar c1']").get("d")
    ).groups()
    assert [(int(x) - LEFT) / COLUMNS for x in (left, right)] == pytest.approx(
        [0.5, 0.75], abs=0.002
    )
    assert "from 0.40 in rest to 0.90 in paced" in summary_of(page)
    assert "The model orders differ" in words(page)
    assert "Some conditions overlap" in words(page)


@pytest.mark.parametrize(
    ("windows", "share", "verdict"),
    [(60, 0.9, "were coupled."), (60, 0.4, "No coupling"), (1500, 0.4, "part of the time")],
)
def test_the_verdict_on_coupling_allows_for_overlap(tmp_path, windows, share, verdict):
    tested = {"resolved_coherence_breath": 0.8, "resolved_coherence_breath_threshold": 0.7}
    events = [
        window(5 * n + 5, **tested, resolved_coherence_breath_significant=n < share * windows)
        for n in range(windows)
    ]
    assert verdict in summary_of(page_of(tmp_path, events))


@pytest.mark.parametrize("against", [None, "granger", "regular_breathing", "0.1.0"])
def test_the_heart_is_said_to_lead_only_by_both_one_armed_tests(tmp_path, against):
    fit = phase(0.5, rr_to_resp_lf=0.9, rr_to_resp_lf_significant=True)
    if against == "regular_breathing":
        fit = replace(fit, status="caution", reasons=against)
    block = Granger(
        300.0, 0.0, "ok", "", rr_to_resp=0.7, rr_to_resp_significant=against != "granger"
    )
    write(tmp_path, [window(300, fit), block])
    if against == "0.1.0":
        with closing(sqlite3.connect(tmp_path / "results.sqlite")) as db, db:
            db.execute("UPDATE header SET value = '\"0.1.0\"' WHERE key = 'version'")
    page = body_of(write_report(tmp_path))
    assert ("led the breath" in summary_of(page)) == (against is None)
    assert ("0.90 (100%)" in words(page)) == (against != "0.1.0")


@pytest.mark.parametrize("significant", [True, False])
def test_a_baroreflex_gain_leads_only_if_its_arm_is_beyond_chance(tmp_path, significant):
    block = Baroreflex(300.0, 0.0, "ok", "", causal_gain=7.5, sap_to_rr_significant=significant)
    assert ("7.5 ms/mmHg" in summary_of(page_of(tmp_path, [block]))) == significant


def test_the_axis_begins_where_a_part_does(tmp_path):
    events = [event for event in breathing() if event.t > 200]
    with Results(
        write(tmp_path, events, 300.0, recording='{"flags": {"since": "200"}}')
    ) as results:
        timeline = Timeline(results)
    assert (timeline.x(250), timeline.ticks[0]) == (LEFT + COLUMNS / 2, (200, "3:20"))
