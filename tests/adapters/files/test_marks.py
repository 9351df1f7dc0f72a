from datetime import UTC, datetime, timedelta

import edfio
import numpy as np
import pytest

from stream_adapters.files import Span, open_recording
from stream_adapters.files.marks import marks_of, read_marks, within
from stream_engine.errors import InputError
from stream_engine.events import Mark
from stream_engine.settings import ConditionSettings
from tests.adapters.files.writers import write_signals

BEGAN = datetime(2024, 3, 14, 23, 59, tzinfo=UTC)


@pytest.fixture
def read(tmp_path):
    def read_text(text, began=BEGAN):
        (tmp_path / "m.txt").write_text(text)
        return read_marks(tmp_path / "m.txt", began and began.timestamp(), "UTC", 7200)

    return read_text


TABLES = [
    "onset\tduration\ttrial_type\tvalue\n30\t60\tW\t1\nn/a\t1\tx\t2\n90\t30\tN2\t3\n",
    "Study 4\n\nStage;Start (min);End (min)\nW;0,5;1,5\nN2;1,5;2\n",
    "# MNE-Annotations\n# onset, duration, description\n30.0,60.0,W\n90.0,30.0,N2\n",
    "onset_ms duration_ms label\n30000 60000 W\n90000 30000 N2\n",
    "onset,end,label\n0:00:30,0:01:30,W\n0:01:30,0:02:00,N2\n",
    "Time,Duration,Event\n23:59:30,60,W\n00:00:30,30,N2\n",
    "time,length,name\n2024-03-14T23:59:30,1:00,W\n2024-03-15T01:00:30+01:00,0:30,N2\n",
    "Start,Duration,Label\n45365.999652778,60,W\n45366.000347222,30,N2\n",
    "Epoch,Stage\n2,W\n3,W\n4,N2\n",
]


@pytest.mark.parametrize("text", TABLES)
def test_each_form_of_table_gives_the_same_marks(read, text):
    assert read(text) == [(30, 60, "W"), (90, 30, "N2")]


@pytest.mark.parametrize(
    "text", ["W\nW\nN2\n", "Night of 14 March\n\nStage\nW\nW\nN2\n\n", "1\tW\n2\tW\n3\tN2\n"]
)
def test_one_stage_a_line_is_thirty_seconds_each(read, text):
    assert read(text) == [(0, 60, "W"), (60, 30, "N2")]


def test_marks_may_lack_durations_and_a_table_may_lack_marks(read):
    assert read("0,rest\n300,head up\n") == [(0, 0, "rest"), (300, 0, "head up")]
    assert read("onset\tduration\ttrial_type\n5\tn/a\t'=tilt\n") == [(5, 0, "=tilt")]
    assert read("onset\tduration\ttrial_type\n") == []


@pytest.mark.parametrize(
    ("text", "began", "message"),
    [
        ("10\t20\trest\n30\t40\ttilt\n", BEGAN, "not named"),
        ("onset,label\nsoon,rest\n", BEGAN, "line 2 holds 'soon'"),
        ("start,end,label\n50,40,rest\n", BEGAN, "ends before"),
        ("time,label\n2024-03-14 23:59:30,rest\n", None, "give --start"),
        ("time,label\n01/02/2024 23:59:30,rest\n", BEGAN, "not a time"),
        ("time,label\n00:10:00,rest\n", BEGAN, "time of day or"),
        ("W\nW\n\nN2\nN2\n", BEGAN, "blank line"),
        ("".join(f"{i * 7.5}\n" for i in range(50)), BEGAN, "no header"),
    ],
    ids=range(8),
)
def test_marks_in_doubt_are_refused(read, text, began, message):
    with pytest.raises(InputError, match=message):
        read(text, began)


def test_a_hypnogram_lies_at_its_own_start_and_only_bad_marks_outlast_it(tmp_path):
    said = [(0, "Recording starts"), (5, "rest"), (20, "BAD_motion"), (25, "rest")]
    own = [edfio.EdfAnnotation(t, None, label) for t, label in said]
    path = write_signals(
        tmp_path / "a.edf", {"ECG": np.arange(12_000)}, began=BEGAN, annotations=own
    )
    stages = [edfio.EdfAnnotation(0, 60, "Sleep stage W")]
    write_signals(tmp_path / "h.edf", {}, began=BEGAN + timedelta(0, 30), annotations=stages)
    recording = open_recording(path, start=1e9)
    assert marks_of(recording, None, "UTC") == [Mark(t, label) for t, label in said[1:]]
    assert marks_of(recording, tmp_path / "h.edf", "UTC") == [
        Mark(30, "Sleep stage W", 60),
        Mark(20, "BAD_motion", 5),
    ]


def test_marks_are_cut_to_the_part():
    marks = [Mark(0, "a"), Mark(10, "b"), Mark(15, "cough"), Mark(5, "c", 100), Mark(70, "d")]
    cut = within([*marks, Mark(0, "e", 20)], Span(20, 60), ConditionSettings(ignore=("cough",)))
    assert cut == [Mark(20, "b"), Mark(20, "c", 40)]
