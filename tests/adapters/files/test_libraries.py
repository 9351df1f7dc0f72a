"""The formats that are read through their own libraries: WFDB, BIOPAC and XDF."""

import shutil
import sys
from datetime import UTC, datetime

import bioread
import numpy as np
import pytest
import wfdb

from stream_adapters.files import find_recordings, open_recording, physionet
from stream_engine.errors import InputError

RECORDS = {
    "bidmc/bidmc07": {"ecg": 2, "resp": 0, "pressure": 6},
    "drivedb/drive17a": {"ecg": 0, "resp": 6},
    "wfdb-samples/03700181": {"ecg": 0, "resp": 2, "pressure": 1},
    "wfdb-samples/041s": {"ecg": 0, "resp": 6, "pressure": 3},
    "wfdb-samples/mixedsignals": {"ecg": 0, "resp": 5, "pressure": 3},
    "wfdb-samples/v102s": {"ecg": 0, "resp": 3},
}


@pytest.mark.parametrize("name", RECORDS)
def test_wfdb_in_pieces_equals_the_whole_record(data, samples_of, monkeypatch, name):
    monkeypatch.setattr(physionet, "READ_S", 101.3)
    whole = wfdb.rdrecord(data / name, smooth_frames=False)
    recording = open_recording(data / name)
    assert recording.channels.keys() == RECORDS[name].keys()
    for channel, index in RECORDS[name].items():
        assert recording.channels[channel].fs == whole.fs * whole.samps_per_frame[index]
        np.testing.assert_array_equal(samples_of(recording, channel), whole.e_p_signal[index])


def test_any_file_of_a_record_names_it_once(data):
    folder = data / "wfdb-samples"
    for name in ("mixedsignals", "mixedsignals.hea", "mixedsignals_r.dat"):
        assert open_recording(folder / name).path == folder / "mixedsignals.hea"
    for given in ([folder], sorted(folder.iterdir())):
        stems = [found.path.stem for found in find_recordings(given)]
        assert stems == ["03700181", "041s", "mixedsignals", "v102s"]


def write_record(folder, name, labels, values):
    count = len(labels)
    options = {"fmt": ["16"] * count, "adc_gain": [1] * count, "baseline": [0] * count}
    wfdb.wrsamp(name, 100, ["mV"] * count, labels, values, write_dir=folder, **options)


def test_segments_may_lack_signals_or_be_empty(tmp_path, samples_of):
    ramp = np.arange(200.0)
    write_record(tmp_path, "a", ["II", "RESP"], np.c_[ramp, -ramp])
    write_record(tmp_path, "b", ["RESP"], np.c_[2 * ramp])
    (tmp_path / "lay.hea").write_text(
        "lay 2 100 0\n~ 0 1/mV 16 0 0 0 0 II\n~ 0 1/mV 16 0 0 0 0 RESP\n"
    )
    (tmp_path / "all.hea").write_text("all/4 2 100 500\nlay 0\na 200\n~ 100\nb 200\n")
    recording = open_recording(tmp_path / "all")
    np.testing.assert_array_equal(samples_of(recording, "ecg"), ramp)
    expected = np.r_[-ramp, np.full(100, np.nan), 2 * ramp]
    np.testing.assert_array_equal(samples_of(recording, "resp"), expected)


@pytest.mark.parametrize("rest", ["", " 0", " 200 10:00:00 2006", " 0 10:00:00 00/00/0000"])
def test_a_header_need_not_state_the_length_or_the_day(tmp_path, samples_of, rest):
    write_record(tmp_path, "a", ["II"], np.c_[np.arange(200.0)])
    header = tmp_path / "a.hea"
    header.write_text(header.read_text().replace("100 200", f"100{rest}"))
    recording = open_recording(header)
    np.testing.assert_array_equal(samples_of(recording, "ecg"), np.arange(200))
    assert (recording.start, recording.duration_s) == (None, 2)


def test_a_truncated_or_absent_signal_file_is_named(data, tmp_path, samples_of):
    source = data / "wfdb-samples/03700181"
    header = shutil.copy(source.with_suffix(".hea"), tmp_path)
    with pytest.raises(InputError, match=r"03700181\.dat: No such file"):
        list(open_recording(header).chunks())
    (tmp_path / "03700181.dat").write_bytes(source.with_suffix(".dat").read_bytes()[:100_001])
    recording = open_recording(header)
    resp = samples_of(recording, "resp")
    assert "truncated" in recording.warnings[0]
    assert len(resp) > 11_000
    np.testing.assert_array_equal(resp, samples_of(open_recording(source), "resp")[: len(resp)])


@pytest.mark.parametrize("name", ["physio-5.0.1.acq", "physio-5.0.1-c.acq"])
def test_biopac_keeps_each_channels_rate(data, samples_of, name):
    recording = open_recording(data / "biopac" / name)
    channels = bioread.read(str(data / "biopac" / name)).channels
    assert [signal.fs for signal in recording.channels.values()] == [1000, 3.90625]
    np.testing.assert_allclose(samples_of(recording, "ecg"), channels[1].data)
    np.testing.assert_allclose(samples_of(recording, "resp"), channels[2].data)
    assert recording.start == datetime(2016, 2, 2, 16, 30, 56, 276_000, UTC).timestamp()


def test_xdf_bursts_become_an_even_stream_in_true_time(data):
    recording = open_recording(data / "xdf/polar_h10.xdf")
    chunks = list(recording.chunks(60))
    assert list(recording.channels) == ["ecg"]
    assert chunks[0].t == 0
    assert chunks[-1].t_end == pytest.approx(recording.duration_s)
    # It holds 49,506 samples, and a line through its bursts gives 130.2 of them a second.
    assert sum(len(c.samples) / c.fs for c in chunks) == pytest.approx(49_506 / 130.2, abs=0.3)
    began = datetime(2025, 5, 1, 11, 9, 16, tzinfo=UTC).timestamp()
    assert recording.start == pytest.approx(began, abs=0.5, rel=0)


@pytest.mark.parametrize(
    "name", ["a.hea", "a.acq", "a.xdf", "a.edf", "a.mat", "a.wav", "a.vhdr", "a.ecg"]
)
def test_a_file_of_another_kind_gets_a_message_and_nothing_else(tmp_path, capfd, name):
    (tmp_path / name).write_bytes(np.random.default_rng(1).bytes(5000))
    with pytest.raises(InputError, match=name):
        open_recording(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("a.hea", "wfdb", "wfdb"), ("a.acq", "bioread", "biopac"), ("a.xdf", "pyxdf", "xdf")],
)
def test_an_absent_extra_is_named(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_text("x")
    with pytest.raises(InputError, match=rf"pip install 'cardioresp\[{extra}\]'"):
        open_recording(tmp_path / name)
