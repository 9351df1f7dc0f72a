"""What holds for every format: joined files, parts, delays, leads, and opening it again."""

from datetime import UTC, datetime, timedelta

import edfio
import numpy as np
import pytest

from stream_adapters.files import Signal, Span, find_recordings, open_recording, read_recipe
from stream_adapters.files.likeness import Likeness
from stream_adapters.simulator import Scenario, signal
from stream_engine.errors import InputError
from stream_engine.events import Chunk
from tests.adapters.files.writers import write_signals

RAMP = np.arange(12_000.0)
BEGAN = datetime(2024, 3, 14, 23, 59, tzinfo=UTC)


def joined(first, *others, **flags):
    return open_recording(first, others=tuple(find_recordings(others)), **flags)


def firsts(recording):
    """Each channel's first time and its doubt."""
    return {c.channel: (round(c.t, 6), c.uncertainty_s) for c in list(recording.chunks())[::-1]}


def table(path, label, first):
    path.write_text(f"time,{label}\n" + "".join(f"{first + i / 100:.2f},1\n" for i in range(900)))
    return path


def test_files_lie_where_their_times_say(tmp_path):
    for first in (BEGAN.timestamp(), 8000):
        ecg, resp = (
            table(tmp_path / "a.csv", "ECG", first + 2.5),
            table(tmp_path / "b.csv", "Resp", first),
        )
        recording = joined(ecg, resp)
        assert firsts(recording) == {"ecg": (2.5, 0), "resp": (0, 0)}
        assert recording.start == (first if first > 1e9 else None)


def test_files_without_a_start_begin_together_with_a_note(tmp_path):
    resp = write_signals(tmp_path / "a.edf", {"Resp": RAMP}, began=BEGAN)
    (tmp_path / "rr.txt").write_text("800\n850\n790\n" * 9)
    (tmp_path / "bp.csv").write_text("ABP\n" + "90\n" * 500)
    recording = joined(resp, tmp_path / "rr.txt", tmp_path / "bp.csv", rate=50)
    assert firsts(recording) == {"resp": (0, 0), "rr": (0, 0), "pressure": (0, 0)}
    assert (recording.start, recording.warnings) == (BEGAN.timestamp(), [])
    assert "begin together" in recording.notes[-1]


def test_starts_in_whole_seconds_leave_a_doubt_unless_equal_or_vouched_for(tmp_path):
    ecg = write_signals(tmp_path / "a.edf", {"ECG": RAMP}, began=BEGAN)

    def later(seconds):
        return write_signals(
            tmp_path / "b.edf", {"Resp": RAMP}, began=BEGAN + timedelta(0, seconds)
        )

    assert firsts(joined(ecg, later(0)))["resp"] == (0, 0)
    assert firsts(joined(ecg, later(7), resp_delay=0.25))["resp"] == (6.75, 0)
    assert firsts(recording := joined(ecg, later(7)))["resp"] == (7, 1)
    assert "--resp-delay" in recording.warnings[0]
    with pytest.raises(InputError, match=r"do not overlap.*3600 s apart"):
        joined(ecg, later(3600))


def test_an_error_names_the_file_that_has_it(tmp_path):
    (tmp_path / "b.csv").write_text("Resp\n1\n2\n")
    with pytest.raises(InputError, match=r"^\S*b\.csv: it has no time column"):
        joined(table(tmp_path / "a.csv", "ECG", 0), tmp_path / "b.csv")


@pytest.fixture
def ramps(tmp_path):
    signals = {"ECG": RAMP, "Resp": RAMP, "Ref": -RAMP}
    marks = [edfio.EdfAnnotation(3.5, 60, "tilt"), edfio.EdfAnnotation(70, None, "ré")]
    return write_signals(tmp_path / "a.edf", signals, began=BEGAN, annotations=marks)


def held(recording, role, span=None):
    chunks = [chunk for chunk in recording.chunks(7, span) if chunk.channel == role]
    return round(chunks[0].t, 6), round(chunks[0].samples[0]), round(chunks[-1].t_end, 6)


@pytest.mark.parametrize(
    ("since", "until"),
    [
        ("70.5", "90"),
        ("0:01:10.5", "0:01:30"),
        ("T00:00:10.5", "T00:00:30"),
        ("2024-03-15T00:00:10.5", "2024-03-15T01:00:30+01:00"),
    ],
)
def test_a_part_keeps_the_times_of_the_whole(ramps, since, until):
    assert held(open_recording(ramps, since=since, until=until), "resp") == (70.5, 7050, 90)


def test_a_time_of_day_is_its_next_coming(ramps):
    assert open_recording(ramps, since="23:59:30", until="00:00").part == (30, 60)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"since": "200"}, "recording of 120 s"),
        ({"since": "50", "until": "40"}, "after 50 s"),
        ({"until": "1:30"}, "time of day outside"),
        ({"since": "noon"}, "not a time"),
        ({"since": "nan"}, "not a time"),
    ],
)
def test_a_part_that_cannot_be_is_refused(ramps, flags, message):
    with pytest.raises(InputError, match=message):
        open_recording(ramps, **flags)


def test_a_late_sensor_is_moved_earlier(ramps):
    recording = open_recording(ramps, resp_delay=1.5, ecg_delay=-0.5)
    assert (held(recording, "resp"), held(recording, "ecg")) == ((0, 150, 118.5), (0.5, 0, 120.5))


def test_a_recipe_opens_the_same_samples_from_anywhere(ramps, monkeypatch):
    monkeypatch.chdir(ramps.parent)
    recipe = open_recording(ramps.name, ecg="ECG-Ref", ecg_delay=1, start=5.0).recipe
    monkeypatch.chdir("/")
    (files,), flags = read_recipe(recipe)
    recording = open_recording(files, **flags)
    assert (held(recording, "ecg", Span(10, 12)), recording.start) == ((10, 2200, 12), 5)
    assert recording.marks == [(3.5, 60, "tilt"), (70, 0, "ré")]


SCENARIO = Scenario(duration_s=60, ecg_hz=100, resp_hz=100)


@pytest.mark.parametrize(("common", "lead"), [(0, "ECG1"), (1, "ECG1-ECG2")])
def test_electrodes_are_subtracted_only_if_that_brings_out_the_beats(tmp_path, common, lead):
    ecg, noise = signal(SCENARIO, "ecg"), np.random.default_rng(0).normal(0, common, 6000)
    path = write_signals(tmp_path / "a.edf", {"ECG1": noise + ecg, "ECG2": noise - ecg / 2})
    assert open_recording(path).channels["ecg"].label == lead


@pytest.mark.parametrize(("level", "roles"), [(8, ["ecg"]), (90, ["ecg", "pressure"])])
def test_a_pressure_with_no_unit_is_arterial_only_if_its_values_are(tmp_path, level, roles):
    path = write_signals(tmp_path / "a.edf", {"ECG": RAMP, "Pressure": level + np.sin(RAMP)})
    assert list(open_recording(path).channels) == roles


def test_a_channel_that_is_plainly_something_else_is_told():
    t = np.arange(6000) / 100
    pulse = np.sin(7 * t) + 0.4 * np.sin(14 * t) + 0.4 * np.sin(1.5 * t)
    shapes = {"ecg": signal(SCENARIO, "ecg"), "resp": signal(SCENARIO, "resp"), "pulse": pulse}
    shapes["panting"] = np.sin(3.2 * t) + 1.1 * np.sin(6.4 * t) + 0.6 * np.sin(9.6 * t)
    told = set()
    for name, samples in shapes.items():
        likeness = Likeness(dict.fromkeys(["ecg", "resp"], Signal(name, 100)), 60)
        for role in ("ecg", "resp"):
            for first in range(0, 6000, 700):
                likeness.watch(Chunk(role, first / 100, 100, samples[first : first + 700]))
        told |= {f"{name} as {role}" for role, _ in likeness.complaints()}
    assert told == {"ecg as resp", "pulse as resp", "pulse as ecg", "resp as ecg", "panting as ecg"}
