import tracemalloc
from datetime import UTC, datetime

import edfio
import numpy as np
import pyedflib
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_adapters.files import open_recording
from stream_adapters.files.edf_header import EdfHeader, EdfSignal, header_number
from stream_adapters.files.edf_writer import Track, write_edf
from stream_engine.errors import InputError
from stream_engine.events import Chunk

BEGAN = datetime(2024, 7, 1, 22, 30, 5, 250_000, UTC)
RNG = np.random.default_rng(0)
ECG, RESP = RNG.normal(0, 1, 250 * 20), RNG.normal(5, 2, 25 * 20)


def by_edfio(path):
    signal, file = (
        (edfio.BdfSignal, edfio.Bdf) if path.suffix == ".bdf" else (edfio.EdfSignal, edfio.Edf)
    )
    file(
        [signal(RESP, 25, label="Thorax"), signal(ECG, 250, label="EKG")],
        recording=edfio.Recording(startdate=BEGAN.date()),
        starttime=BEGAN.time(),
        annotations=[edfio.EdfAnnotation(1, None, "lights off")],
    ).write(path)
    return path


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.rec"])
def test_samples_and_start_agree_with_pyedflib(tmp_path, samples_of, name):
    path = by_edfio(tmp_path / name)
    recording = open_recording(path, timezone="Europe/Rome")
    with pyedflib.EdfReader(str(path)) as peer:
        np.testing.assert_allclose(samples_of(recording, "resp"), peer.readSignal(0), atol=1e-9)
        np.testing.assert_allclose(samples_of(recording, "ecg", 0.3), peer.readSignal(1), atol=1e-9)
    assert recording.start == BEGAN.timestamp() - 7200
    assert recording.duration_s == 20


def test_real_file_agrees_with_edfio(data, samples_of):
    path = data / "healthy/airflow_10min.edf"
    expected = edfio.read_edf(path, lazy_load_data=False).signals[1].data
    np.testing.assert_allclose(samples_of(open_recording(path), "resp"), expected, atol=1e-9)


def test_gaps_of_a_discontinuous_file_are_kept(tmp_path, samples_of):
    path = by_edfio(tmp_path / "a.edf")
    raw = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(19, 11, -1):
        raw = raw.replace(b"+%d.25\x14\x14" % second, b"+%d.25\x14\x14" % (second + 30))
    path.write_bytes(raw)
    recording = open_recording(path)
    expected = np.insert(ECG, 12 * 250, np.full(30 * 250, np.nan))
    np.testing.assert_allclose(samples_of(recording, "ecg"), expected, atol=1e-3)
    assert recording.duration_s == 50


def test_a_truncated_file_gives_what_it_holds_and_says_so(tmp_path, samples_of):
    path = by_edfio(tmp_path / "a.edf")
    path.write_bytes(path.read_bytes()[:-700])
    recording = open_recording(path)
    np.testing.assert_allclose(samples_of(recording, "ecg"), ECG[: 18 * 250], atol=1e-3)
    assert "18 s of the 20 s" in recording.warnings[0]


def test_an_unclosed_file_is_read_to_its_end(tmp_path):
    path = by_edfio(tmp_path / "a.edf")
    raw = path.read_bytes()
    path.write_bytes(raw[:236] + b"-1      " + raw[244:])
    assert open_recording(path).duration_s == 20


def test_an_anonymised_start_is_unknown(tmp_path):
    edfio.Edf([edfio.EdfSignal(ECG, 250, label="ECG")]).write(tmp_path / "a.edf")
    assert open_recording(tmp_path / "a.edf").start is None


@given(st.integers(0, 1023), st.sampled_from([b"0", b"-1 ", b"x", b"99999", b"1e99", b"\xff", b""]))
def test_a_damaged_header_is_read_or_refused(tmp_path, at, damage):
    path = by_edfio(tmp_path / "a.edf")
    raw = path.read_bytes()
    path.write_bytes(raw[:at] + damage + raw[at + len(damage) :] if damage else raw[:at])
    try:
        assert all(np.isfinite(chunk.samples).all() for chunk in open_recording(path).chunks())
    except InputError as error:
        assert str(path) in str(error)


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(hours):
        chunks = (Chunk("ecg", 0, 250, np.zeros(900_000)) for _ in range(hours))
        write_edf(tmp_path / "a.edf", chunks, {"ecg": Track("ECG", 250, -1, 1)})
        tracemalloc.start()
        count = sum(len(chunk.samples) for chunk in open_recording(tmp_path / "a.edf").chunks())
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count == 900_000 * hours
        return size

    assert peak(10) < 1.1 * peak(1)


def test_written_files_open_in_pyedflib(tmp_path):
    chunks = [Chunk("resp", 0, 25, RESP), *(Chunk("ecg", 0, 250, x) for x in np.split(ECG, 8))]
    tracks = {"ecg": Track("ECG", 250, -5, 5), "resp": Track("Resp", 25, -10 / 3, 20)}
    write_edf(tmp_path / "a.edf", chunks, tracks, BEGAN)
    with pyedflib.EdfReader(str(tmp_path / "a.edf")) as peer:
        np.testing.assert_allclose(peer.readSignal(0), ECG, atol=1e-4)
        np.testing.assert_allclose(peer.readSignal(1), RESP, atol=2e-4)
        assert peer.getStartdatetime() == BEGAN.replace(microsecond=0, tzinfo=None)


@given(st.floats(1e-30, 1e30))
def test_header_numbers_enclose_the_value_and_are_written_exactly(value):
    low, high = header_number(-value, up=False), header_number(value, up=True)
    assert 1 - 1e-9 <= -low / value <= 1.1
    assert 1 - 1e-9 <= high / value <= 1.1
    raw = EdfHeader((EdfSignal("ECG", 1, (low, high)),), 1, None).encode()
    assert (float(raw[360:368]), float(raw[368:376])) == (low, high)
