from dataclasses import replace

import pytest

from stream_adapters.results.store import Results
from stream_adapters.results.summary import summarise
from stream_adapters.simulator import Scenario
from stream_adapters.views.summary_text import summary_lines
from stream_engine import __version__
from stream_engine.events import Beat, Breath, Notice
from tests.adapters.stored import hour, phase, simulated, window, write


def summary_of(folder, events, *args, **header):
    with Results(write(folder, events, *args, **header)) as results:
        return summarise(results)


def test_means_are_over_the_windows_that_have_a_value(tmp_path):
    windows = [
        window(120, phase(0.2, coherence_hf_significant=False), 0.9, 0.1),
        window(125, phase(0.4, coherence_hf_significant=True), "too_few_rows", 0.7),
        window(130, phase(0.9), 0.5, 0.1, ins_exp_difference_hf=0.25),
        window(135, *["no_ecg;poor_signal"] * 3),
    ]
    rolling = summary_of(tmp_path, windows)["rolling"]
    assert (rolling["windows"], rolling["all"]["usable"], rolling["ins"]["usable"]) == (4, 3, 2)
    assert [rolling[p]["coherence_hf"] for p in ("all", "ins", "exp")] == [0.5, 0.7, 0.3]
    assert rolling["all"]["coherence_hf_significant_share"] == 0.5
    assert rolling["exp"]["coherence_hf_significant_share"] is None
    assert (rolling["ins_exp_raw_difference_hf"], rolling["ins_exp_difference_hf"]) == (0.6, 0.25)
    assert rolling["ins"]["withheld"] == {"too_few_rows": 1, "no_ecg": 1, "poor_signal": 1}


def test_night_and_day_cover_the_whole_recording_however_long(tmp_path):
    hours = [hour(3600 * n, 0.5) for n in range(30)] + [hour(-3600, 0.81, "night")]
    summary = summary_of(tmp_path, hours)
    assert [summary[p]["hf_peak"] for p in ("night", "day", "whole")] == [0.81, 0.5, 0.51]
    assert (summary["coverage"], summary["version"]) == (0.9, __version__)
    assert summary["settings"]["hourly"]["order"] == 12


def test_a_missed_beat_does_not_slow_the_heart_rate(tmp_path):
    beats = [Beat(1.0, None, "normal"), Beat(2.0, 1000.0, "normal"), Beat(4.0, 2000.0, "missed")]
    summary = summary_of(tmp_path, [*beats, Breath(0.0, 2.0, 5.0)])
    assert summary["beats"] == {"count": 3, "normal_share": 0.6666667, "heart_rate": 60}
    assert summary["breaths"] == {"count": 1, "breath_rate": 12}


@pytest.mark.parametrize(
    ("seconds", "channels", "why"),
    [
        (200, ("ecg",), "no breathing was found"),
        (200, ("resp",), "no heartbeats were found"),
        (60, ("ecg", "resp"), "the first window needs more than 120 s of signal"),
    ],
)
def test_it_says_why_there_is_no_coherence(tmp_path, seconds, channels, why):
    summary = summary_of(tmp_path, simulated(Scenario(duration_s=seconds), channels))
    assert summary["no_coherence"] == why
    assert f"No coherence: {why}." in summary_lines(summary)


def test_the_lines_fit_a_terminal_and_carry_no_control_code(tmp_path):
    warning = Notice(0.0, "label", "\x1b[2J" + "long " * 40, "warning")
    summary = summary_of(tmp_path, [*simulated(), warning], 900.0)
    lines = summary_lines(summary)
    assert all(len(line) <= 80 and line.isprintable() for line in lines)
    assert lines[0].startswith("15 min 00 s")
    assert lines[3].split()[:3] == [
        "INS",
        *(f"{summary['rolling']['ins'][f'coherence_{band}']:.2f}" for band in ("lf", "hf")),
    ]
    assert any(line.startswith(r"Warning: \x1b[2J") for line in lines)


def test_a_withheld_phase_shows_its_reason(tmp_path):
    lines = summary_lines(summary_of(tmp_path, [window(120, ins="too_few_rows")]))
    assert "withheld: too few samples in this phase" in lines[3]


def test_a_common_caution_is_passed_on(tmp_path):
    paced = replace(phase(0.5), status="caution", reasons="warming_up;low_variability")
    summary = summary_of(tmp_path, [window(120, paced), window(125)])
    assert summary["rolling"]["all"]["caution"] == {"warming_up": 1, "low_variability": 1}
    text = " ".join(summary_lines(summary))
    assert text.count("Caution") == 1
    assert "hardly varies, as with a pacemaker, in 50%" in text


def test_the_phases_means_take_the_commonest_order_alone_and_say_so(tmp_path):
    lower = replace(phase(0.9), order=3)
    rows = [window(120), window(125), window(130, lower, lower, lower)]
    with Results(write(tmp_path, rows)) as results:
        summary = summarise(results)
    rolling = summary["rolling"]
    assert (rolling["order"], rolling["orders"]) == (4, {"3": 1, "4": 2})
    assert rolling["ins"]["coherence_hf"] == 0.6
    assert "the 2 windows at order 4" in " ".join(summary_lines(summary))
