import numpy as np
import pytest

from stream_adapters.files import Mark, Signal, Span, open_recording
from stream_adapters.files.bundle import write_bundle
from stream_engine.errors import InputError

ECG, RESP = np.sin(np.arange(1000) / 3), np.append(np.nan, np.arange(99) / 7)


@pytest.fixture
def path(tmp_path):
    tracks = [(Signal("ECG", 250.0), ECG), (Signal("Resp", 25.0), RESP)]
    return write_bundle(tmp_path / "a.bundle", tracks, 1e9, [Mark(1.0, 0.0, "ü\n")])


def test_nothing_is_rounded(path):
    recording = open_recording(path)
    ecg, resp = recording.chunks(span=Span(0, 2))
    np.testing.assert_array_equal(ecg.samples, ECG[:500])
    np.testing.assert_array_equal(resp.samples, RESP[:50])
    assert (recording.start, recording.marks) == (1e9, [(1, 0, "ü\n")])


@pytest.mark.parametrize("kept", [slice(-1), slice(20), slice(1, None), slice(-800, None)])
def test_a_damaged_file_is_refused(path, kept):
    path.write_bytes(path.read_bytes()[kept])
    with pytest.raises(InputError, match="check that it is whole"):
        open_recording(path)
