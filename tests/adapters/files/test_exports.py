"""Text that programs export under a header of their own."""

import gzip
import json
from datetime import UTC, datetime

import numpy as np
import pytest

from stream_adapters.files import Span, find_recordings, open_recording, packing
from stream_adapters.files.delimited import rows
from stream_engine.errors import InputError

A, B, C = np.random.default_rng(0).normal(0, 1, (3, 600)).round(3)
BEGAN = datetime(2024, 3, 14, 22, 30, tzinfo=UTC).timestamp()


def written(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = text.encode(encoding)
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


def body(*columns, separator="\t"):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def labchart(columns, late_s=0, fs=100, lead=("seconds",), comments=()):
    t = 0.5 + np.arange(600) / fs
    leading = {
        "seconds": t.round(4),
        "clock": [f"22:30:{s:06.3f}" for s in t],
        "date": ["3/14/2024"] * 600,
    }
    lines = body(*(leading[name] for name in lead), *columns.values()).splitlines()
    for row, text in comments:
        lines[row] += f"\t{text} "
    return "\n".join(
        [
            f"Interval=\t{1 / fs} s",
            f"ExcelDateTime=\t{45365.9375 + late_s / 86400:.16e}\t03/14/24 22:30:00",
            "TimeFormat=\tStartOfBlock",
            "ChannelTitle=\t" + "\t".join(columns),
            "Range=" + "\t10.000 V" * len(columns),
            "UnitName=" + "".join("\tmmHg" if name == "Pressure" else "\t*" for name in columns),
            *lines,
            "",
        ]
    )


@pytest.mark.parametrize("lead", [(), ("seconds",), ("clock",), ("clock", "date")])
@pytest.mark.parametrize("mark", [".", ","])
def test_labchart_names_belong_to_the_last_columns(tmp_path, samples_of, lead, mark):
    text = labchart({"ECG": A, "Thorax": B, "Pressure": C}, lead=lead).replace(".", mark)
    recording = open_recording(written(tmp_path / "a.txt", text))
    for role, samples in {"ecg": A, "resp": B, "pressure": C}.items():
        np.testing.assert_array_equal(samples_of(recording, role), samples)
    assert [(s.fs, s.unit) for s in recording.channels.values()][1:] == [(100, "V"), (100, "mmHg")]
    assert recording.start == BEGAN


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_labchart_blocks_keep_their_times_channels_and_comments(tmp_path, samples_of, encoding):
    first = labchart({"ECG": A, "Resp": B}, comments=[(100, '#* 5" tilt #2 a=1')])
    second = labchart({"Resp": C, "EMG": A}, late_s=20, comments=[(0, "#1 rest")])
    text = (first + second).replace("\n", "\r\n")
    recording = open_recording(written(tmp_path / "a.txt", text, encoding))
    np.testing.assert_array_equal(samples_of(recording, "resp"), np.r_[B, [np.nan] * 1400, C])
    np.testing.assert_array_equal(samples_of(recording, "ecg"), A)
    assert recording.marks == [(1, 0, '5" tilt'), (1, 0, "a=1"), (20, 0, "rest")]
    assert recording.warnings == []


def test_labchart_blocks_without_starts_of_their_own_are_never_joined(tmp_path):
    text = labchart({"ECG": A}) + labchart({"ECG": B}, fs=200)
    recording = open_recording(written(tmp_path / "a.txt", text))
    assert [(chunk.t, chunk.fs) for chunk in recording.chunks()] == [(0, 100), (16, 200)]
    assert "do not say when" in recording.warnings[0]


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("counts", ["600", "600 samples", None])
@pytest.mark.parametrize("timed", [True, False])
def test_acqknowledge_counts_are_no_samples(tmp_path, samples_of, separator, counts, timed):
    lines = [["min", "CH1", "CH13", ""], *([["", counts, counts, ""]] if counts else [])]
    lines += [[f"{i / 12000:g}", A[i], B[i], ""] for i in range(600)]
    text = "a.acq\nRecording on: 2024-03-14 22:30:00.000\n5 msec/sample\n2 channels\n"
    text += "ECG (.05 - 35 Hz)\nmV\nRSP, X, RSPEC-R\nVolts\n"
    text += "".join(separator.join(map(str, line[not timed :])) + "\n" for line in lines)
    for flags in ({}, {"ecg": "CH1", "resp": "CH13"}):
        recording = open_recording(written(tmp_path / "a.txt", text), **flags)
        np.testing.assert_array_equal(samples_of(recording, "ecg"), A)
        np.testing.assert_array_equal(samples_of(recording, "resp"), B)
        assert (recording.channels["ecg"].fs, recording.start) == (200, BEGAN)


def test_acqknowledge_counts_are_no_samples_without_the_header_either(tmp_path, samples_of):
    text = "sec\tCH1\n\t600\n" + body(np.arange(600) / 200, A)
    recording = open_recording(written(tmp_path / "a.txt", text), ecg="CH1")
    np.testing.assert_array_equal(samples_of(recording, "ecg"), A)


@pytest.mark.parametrize(
    ("title", "header", "digital", "size"),
    [
        (
            "OpenSignals",
            {"a": {"sensor": ["ECG"], "label": ["CH1"], "sampling rate": 100}},
            0,
            128,
        ),
        ("OpenSignals", {"a": {"sensor": ["ECG"], "label": ["A3"], "sampling rate": 100}}, 4, 16),
        ("JSON", {"SamplingFrequency": "100", "ColumnLabels": ["SeqN", "Digital0", "ECG"]}, 1, 16),
    ],
)
def test_older_opensignals(tmp_path, samples_of, title, header, digital, size):
    counter = (np.arange(600) + 3 * (np.arange(600) >= 127)) % size
    text = f"# {title} Text File Format\n# {json.dumps(header)}\n# EndOfHeader\n"
    text += body(counter, *[[1] * 600] * digital, A, [""] * 600)
    recording = open_recording(written(tmp_path / "a.txt", text))
    np.testing.assert_array_equal(samples_of(recording, "ecg"), np.insert(A, 127, [np.nan] * 3))


def test_bids_takes_inherited_sidecars_and_times_events_from_its_first_sample(tmp_path, samples_of):
    run = tmp_path / "sub-01/func/sub-01_task-rest"
    table = written(run.with_name(f"{run.name}_physio.tsv.gz"), body(A, B))
    with pytest.raises(InputError, match="sidecar is missing"):
        open_recording(table)
    general = {"SamplingFrequency": 100, "StartTime": 0, "Columns": ["respiratory", "cardiac"]}
    written(tmp_path / "task-rest_physio.json", json.dumps(general))
    written(tmp_path / "task-other_physio.json", json.dumps({"SamplingFrequency": 5}))
    own = written(run.with_name(f"{run.name}_physio.json"), '{"StartTime": -2.5}')
    written(run.with_name(f"{run.name}_events.tsv"), "onset\tduration\ttrial_type\n1\tn/a\tgo\n")
    for given in (table, own, table.parent):
        recording = open_recording(given)
        np.testing.assert_array_equal(samples_of(recording, "ecg"), B)
        assert (recording.duration_s, recording.marks) == (6, [(3.5, 0, "go")])
    before = find_recordings([table])[0].checksum()
    written(own, '{"StartTime": -2.6}')
    assert find_recordings([table])[0].checksum() != before


@pytest.mark.parametrize(
    ("first", "per_s", "start"),
    [
        (BEGAN - 946_684_800, 10**9, BEGAN),
        (BEGAN, 10**9, BEGAN),
        (599_616_100, 10**9, None),
        (BEGAN - 978_307_200, 1000, None),
    ],
)
def test_an_epoch_is_taken_only_where_it_is_sure(tmp_path, first, per_s, start):
    stamps = [int(first) * per_s + i * per_s // 125 for i in range(600)]
    recording = open_recording(written(tmp_path / "a.csv", "timeStamp\tecg\n" + body(stamps, A)))
    assert (recording.channels["ecg"].fs, recording.start) == (125, start)
    assert ["--start" in warning for warning in recording.warnings] == [True] * (start is None)


def test_a_title_or_the_files_name_names_only_a_lone_nameless_signal(tmp_path):
    table = body(np.arange(600) / 200, A)
    for name, head in (("a.csv", "   ECG   25.01.25\nTimestamp\tSample\n"), ("s1_ecg.csv", "")):
        recording = open_recording(written(tmp_path / name, head + table))
        assert (list(recording.channels), len(recording.notes)) == (["ecg"], 1)
    with pytest.raises(InputError, match="no channel is named"):
        open_recording(written(tmp_path / "ecg.csv", "time\tPPG\n" + table))


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz"])
def test_a_span_of_a_table_is_read_without_the_rows_before_it(tmp_path, monkeypatch, name):
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 500)
    t = (np.arange(600) + 50 * (np.arange(600) >= 200)) / 100
    recording = open_recording(written(tmp_path / name, "time\tECG\n" + body(t, A), "utf-16"))
    parsed, parse = [], np.loadtxt
    monkeypatch.setattr(np, "loadtxt", lambda *a, **k: parsed.append(1) or parse(*a, **k))
    chunks = list(recording.chunks(span=Span(5, 5.5)))
    np.testing.assert_array_equal(np.concatenate([chunk.samples for chunk in chunks]), A[450:500])
    assert len(parsed) <= 3


def test_gzip_past_the_limit_or_cut_short_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(packing, "FREE_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 200 times"):
        open_recording(written(tmp_path / "a.csv.gz", "0\n" * 2_000_000), rate=100)
    path = written(tmp_path / "a.csv.gz", "ECG\n" + body(A))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        open_recording(path, rate=100)
