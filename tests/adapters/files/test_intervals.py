from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from stream_adapters.files import open_recording
from stream_adapters.simulator import Scenario, signal
from stream_engine.errors import InputError
from stream_engine.signals.stage import TICKS_A_PERIOD

RNG = np.random.default_rng(0)
RR = (950 + 70 * np.sin(np.arange(200) * 1.3) + RNG.normal(0, 15, 200)).round().astype(int)
BEATS = np.r_[0, RR.cumsum()] / 1000
BEGAN = datetime(2024, 3, 14, 22, 30, tzinfo=UTC)


def beats_of(recording):
    return np.concatenate(
        [
            c.t
            + (np.flatnonzero(c.samples) + (c.samples[c.samples > 0] - 1) / TICKS_A_PERIOD) / c.fs
            for c in recording.chunks(30)
        ]
    )


def listed(tmp_path, header, row, rows=range(200), **flags):
    (tmp_path / "a.txt").write_text("\n".join([*header.splitlines(), *map(row, rows)]) + "\n")
    return open_recording(tmp_path / "a.txt", **flags)


def clock(t):
    return f"{BEGAN + timedelta(seconds=float(t)):%Y-%m-%dT%H:%M:%S.%f}"


LISTS = {
    "milliseconds": ("", lambda i: f"{RR[i]}"),
    "seconds": ("", lambda i: f"{RR[i] / 1000}"),
    "decimal commas": ("", lambda i: f"{RR[i] / 1000:.3f}".replace(".", ",")),
    "named": ("IBI (s)", lambda i: f"{RR[i] / 1000}"),
    "beside a rate": ("HeartRate 25.01.25\nAverage,RRData", lambda i: f"{60000 / RR[i]},{RR[i]}"),
    "with labels": ("Beat;R-R;Type", lambda i: f"{i + 1};{RR[i]};N"),
    "bare with labels": ("", lambda i: f"{RR[i]}\tN"),
    "under statements": ("Start time: 10:00:00\nEnd header", lambda i: f"Q {RR[i] / 1000} N"),
    "polar hrm": ("[Trip]\n87\n1400\n\n[HRData]", lambda i: f"{RR[i]}"),
    "summed": ("", lambda i: f"{BEATS[i + 1]:.3f}\t{RR[i] / 1000}"),
    "opening stamps": ("Phone timestamp;RR-interval [ms]", lambda i: f"{clock(BEATS[i])};{RR[i]}"),
    "whole seconds": ("Time,RR", lambda i: f"{clock(BEATS[i + 1])[11:19]},{RR[i]}"),
    "arrivals": ("timestamp,rr", lambda i: f"{1.7e12 + 1000 * np.ceil(BEATS[i + 1]):.0f},{RR[i]}"),
}


@pytest.mark.parametrize("form", LISTS)
def test_each_form_of_list_gives_the_beats(tmp_path, form):
    np.testing.assert_allclose(beats_of(listed(tmp_path, *LISTS[form])), BEATS, atol=1e-5)


def test_a_list_of_beat_times(tmp_path):
    recording = listed(tmp_path, "", lambda i: f"{BEATS[i] + 0.4:.3f}", range(201))
    np.testing.assert_allclose(beats_of(recording), BEATS + 0.4, atol=1e-5)


@pytest.mark.parametrize("closes", [0, 1])
def test_stamps_give_the_start_and_show_lost_beats(tmp_path, closes):
    rows = [*range(80), *range(82, 200)]
    recording = listed(tmp_path, "time,RR", lambda i: f"{clock(BEATS[i + closes])},{RR[i]}", rows)
    np.testing.assert_allclose(beats_of(recording), np.delete(BEATS, 81), atol=1e-5)
    assert recording.start == pytest.approx(BEGAN.timestamp(), abs=1e-3, rel=0)


def test_a_missing_interval_is_a_gap_and_is_said(tmp_path):
    recording = listed(tmp_path, "RR", lambda i: "NaN" if i == 50 else f"{RR[i]}")
    chunks = list(recording.chunks())
    assert chunks[1].t > chunks[0].t_end
    assert "1 intervals are missing" in recording.warnings[0]


@pytest.mark.parametrize("step_s", [0.25, 1])
def test_intervals_sampled_by_the_clock_are_refused(tmp_path, step_s):
    with pytest.raises(InputError, match="not one row a beat"):
        listed(tmp_path, "time,RR", lambda i: f"{i * step_s},{RR[i]}")


@pytest.mark.parametrize("channel", ["ecg", "resp"])
@pytest.mark.parametrize("fs", [100, 250, 1000])
def test_a_bare_waveform_of_the_size_of_intervals_is_not_taken_for_them(tmp_path, channel, fs):
    samples = signal(Scenario(duration_s=20, ecg_hz=fs, resp_hz=fs), channel)
    counts = (512 + 300 * samples / np.ptp(samples)).round()
    with pytest.raises(InputError, match="give --rate"):
        listed(tmp_path, "", lambda count: f"{count:.0f}", counts)
