"""ISHNE, WAV, BrainVision, MATLAB, and the layouts of XDF."""

import gzip
import struct
import tempfile
import wave
from datetime import UTC, datetime

import numpy as np
import pytest
from scipy.io import savemat

from stream_adapters.files import Span, open_recording, packing
from stream_engine.errors import InputError
from tests.adapters.files.writers import write_xdf

A, B = np.random.default_rng(0).integers(-3000, 3000, (2, 1000)).astype("<i2")
BEGAN = datetime(2024, 3, 14, 22, 30, tzinfo=UTC).timestamp()


def ishne(leads, declared):
    header = bytearray(b"ISHNE1.0".ljust(522, b"\0"))
    struct.pack_into("<4i", header, 10, 6, declared, 522, 528)
    struct.pack_into("<10h", header, 138, 14, 3, 2024, 1, 1, 2025, 22, 30, 0, 2)
    struct.pack_into("<2h", header, 158, 11, 6)
    struct.pack_into("<2h", header, 206, 1000, 2500)
    struct.pack_into("<h", header, 272, 200)
    return bytes(header) + b"a note" + np.transpose(leads).astype("<i2").tobytes()


@pytest.mark.parametrize("declared", [1000, 2000])
def test_ishne_gives_lead_two_in_millivolts(tmp_path, samples_of, declared):
    faulty = np.where(np.arange(1000) == 7, -32768, B)
    (path := tmp_path / "a.ecg").write_bytes(ishne([A, faulty], declared))
    recording = open_recording(tmp_path)
    expected = np.where(faulty == -32768, np.nan, B * 0.0025)
    np.testing.assert_allclose(samples_of(recording, "ecg", 1), expected)
    assert (recording.start, recording.duration_s, recording.warnings) == (BEGAN, 5, [])
    path.write_bytes(path.read_bytes()[:-333])
    assert "truncated" in open_recording(path, ecg="V1").warnings[0]


def test_a_packed_binary_file_is_read_from_a_copy_that_goes_with_it(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    (tmp_path / "a.ecg.gz").write_bytes(gzip.compress(ishne([A, B], 1000)))
    recording = open_recording(tmp_path / "a.ecg.gz")
    np.testing.assert_allclose(next(recording.chunks(span=Span(1, 2))).samples, B[200:400] / 400)
    del recording
    assert not list(scratch.iterdir())


def write_wav(path, columns, fs, size=2):
    with wave.open(str(path), "wb") as file:
        file.setparams((len(columns), size, fs, 0, "NONE", ""))
        frames = np.transpose(columns).ravel().astype("<i4").view(np.uint8).reshape(-1, 4)
        file.writeframes(frames[:, :size].tobytes())
    return path


@pytest.mark.parametrize(("size", "scale"), [(2, 1), (3, 256)])
def test_wav_channels_go_by_index(tmp_path, samples_of, size, scale):
    recording = open_recording(write_wav(tmp_path / "ecg.wav", [A, B], 250, size), ecg="1")
    np.testing.assert_array_equal(samples_of(recording, "ecg", 1) / scale, B)


def test_a_sound_cards_rate_is_averaged_down(tmp_path):
    (chunk,) = open_recording(write_wav(tmp_path / "ecg.wav", [A.repeat(24)], 48_000)).chunks()
    assert chunk.fs == 2000
    np.testing.assert_array_equal(chunk.samples, A)


def test_a_hexoskin_folder_is_one_recording(tmp_path, samples_of):
    write_wav(tmp_path / "ECG_I.wav", [A], 256)
    write_wav(tmp_path / "respiration_thoracic.wav", [B[:500]], 128)
    write_wav(tmp_path / "heart_rate.wav", [B[:4]], 1)
    recording = open_recording(tmp_path)
    np.testing.assert_array_equal(samples_of(recording, "resp"), B[:500])
    assert (list(recording.channels), recording.notes) == (["ecg", "resp"], [])


@pytest.mark.parametrize(("form", "dtype"), [("INT_16", "<i2"), ("IEEE_FLOAT_32", "<f4")])
@pytest.mark.parametrize("orientation", ["MULTIPLEXED", "VECTORIZED"])
def test_brainvision_keeps_its_pauses_and_markers(tmp_path, samples_of, form, dtype, orientation):
    (tmp_path / "a.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=old.eeg\n"
        f"MarkerFile=old.vmrk\nDataOrientation={orientation}\nNumberOfChannels=2\n"
        f"SamplingInterval=10000\n[Binary Infos]\nBinaryFormat={form}\n[Channel Infos]\n"
        "Ch1=Resp,,,ARU\nCh2=ECG,,0.5,µV\n[Comment]\nA m p l i f i e r\n====\n",
        "cp1252",
    )
    (tmp_path / "a.vmrk").write_text(
        "[Marker Infos]\nMk1=New Segment,,1,1,0,20240314223000000000\n"
        "Mk2=New Segment,,401,1,0,20240314223010000000\nMk3=Comment,up\\1 slow,501,200,0\n"
    )
    samples = np.array([A, B], dtype)
    (samples if orientation == "VECTORIZED" else samples.T).tofile(tmp_path / "a.eeg")
    recording = open_recording(tmp_path / "a.eeg")
    np.testing.assert_array_equal(
        samples_of(recording, "ecg"), np.insert(B / 2, 400, [np.nan] * 600)
    )
    assert (recording.start, recording.marks) == (BEGAN, [(11, 2, "up, slow")])


MATLAB = {
    "vectors": {"ECG": A, "resp": B[:, None], "Fs": 200},
    "a time vector": {"ecg": A, "resp": B, "t": np.arange(1000) / 200},
    "labelled matrix": {"x": [A, B], "labels": np.array(["ECG", "Resp"], object), "srate": 200},
    "acqknowledge": {"data": np.c_[A, B], "labels": ["ECG", "RSP"], "isi": 5, "isi_units": "ms"},
    "structs": {"data": {"ekg": {"v": A, "fs": 200}, "resp": {"v": B, "fs": 200}}},
}


@pytest.mark.parametrize("layout", MATLAB)
def test_matlab_arrays(tmp_path, samples_of, layout):
    savemat(tmp_path / "a.mat", MATLAB[layout], do_compression=True)
    recording = open_recording(tmp_path / "a.mat")
    np.testing.assert_array_equal([samples_of(recording, r) for r in ("ecg", "resp")], [A, B])
    assert recording.duration_s == 5


def test_matlab_rates_are_never_guessed(tmp_path, monkeypatch):
    def rates(variables, **flags):
        savemat(tmp_path / "a.mat", variables, do_compression=True)
        return [s.fs for s in open_recording(tmp_path / "a.mat", **flags).channels.values()]

    assert rates({"ecg": A, "resp": B[:100], "fs": 200, "respFs": 20}) == [200, 20]
    assert rates({"ecg": A}, rate=250) == [250]
    assert rates({"x": np.c_[np.arange(1000) / 125, A]}, ecg="0") == [125]
    with pytest.raises(InputError, match="give --rate"):
        rates({"ecg": A, "resp_rate": 15, "heart_rate": 100, "t": np.arange(1000)})
    with pytest.raises(InputError, match="differ in length"):
        rates({"ecg": A, "resp": B[:100], "fs": 200})
    monkeypatch.setattr(packing, "FREE_BYTES", 1000)
    with pytest.raises(InputError, match="past the limit"):
        rates({"ecg": np.zeros(500_000), "fs": 200})


def test_labcharts_matlab_export_keeps_its_blocks(tmp_path, samples_of):
    variables = {
        "data": np.r_[A[:400], B[:40], A[400:]],
        "datastart": [[1, 441], [401, -1]],
        "dataend": [[400, 1040], [440, -1]],
        "samplerate": [[100, 100], [10, 0]],
        "titles": ["ECG", "Resp"],
        "blocktimes": [739325.9375, 739325.9375 + 10 / 86400],
        "tickrate": [100, 100],
        "com": [[-1, 2, 50, 1, 1]],
        "comtext": ["tilt"],
    }
    savemat(tmp_path / "a.mat", variables)
    recording = open_recording(tmp_path / "a.mat")
    expected = np.insert(A * 1.0, 400, [np.nan] * 600)
    np.testing.assert_array_equal(samples_of(recording, "ecg"), expected)
    np.testing.assert_array_equal(samples_of(recording, "resp"), B[:40])
    assert (recording.start, recording.marks) == (BEGAN, [(10.5, 0, "tilt")])


def stream(name, kind, first, samples, described=""):
    return name, kind, 100, described, first + np.arange(len(samples)) / 100, samples


def test_xdf_streams_of_one_name_are_one_signal_only_if_they_follow(tmp_path, samples_of):
    before, after = stream("Strap", "ECG", 50, A, "<channels/>"), stream("Strap", "ECG", 66, B)
    recording = open_recording(write_xdf(tmp_path / "a.xdf", [after, before]))
    np.testing.assert_array_equal(samples_of(recording, "ecg"), np.r_[A, [np.nan] * 600, B])
    beside = stream("Strap", "ECG", 52, B, "<channels> </channels>")
    recording = open_recording(write_xdf(tmp_path / "a.xdf", [before, beside]), ecg="1")
    np.testing.assert_array_equal(samples_of(recording, "ecg"), B)


def test_an_xdf_stream_that_joins_late_is_dated_and_marked_from_its_own_start(tmp_path):
    markers = "Task", "Markers", 0, "", [60.0, 1853.0], ["rest", "tilt"]
    streams = [stream("Amp", "EEG", 50, B), stream("Strap", "ECG", 1850, A), markers]
    recording = open_recording(write_xdf(tmp_path / "a.xdf", streams, "2024-03-14T23:30:00+0100"))
    assert (recording.start, next(recording.chunks()).t) == (BEGAN + 1800, 0)
    assert recording.marks == [(-1790, 0, "rest"), (3, 0, "tilt")]


def test_an_xdf_stream_of_intervals_stands_in_for_the_ecg(tmp_path):
    rr_ms = 800 + A[:12] / 30
    strap = "Strap", "RR", 0, "", 51 + rr_ms.cumsum() / 1000, rr_ms
    recording = open_recording(
        write_xdf(tmp_path / "a.xdf", [stream("Belt", "Resp", 50, B), strap])
    )
    first = next(chunk for chunk in recording.chunks() if chunk.channel == "rr")
    assert (first.t, np.count_nonzero(first.samples)) == (pytest.approx(1), 13)
