import asyncio
import resource
import subprocess
import sys
from contextlib import contextmanager
from zoneinfo import ZoneInfo

import edfio
import numpy as np
import pyedflib
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_adapters.files import find_recordings, open_recording
from stream_adapters.files.reader import cut, interleave
from stream_adapters.files.recorder import Recorder, archive
from stream_adapters.files.recorder.volume import Owner
from stream_adapters.simulator import Dropout, Scenario, simulate
from stream_engine.errors import InputError
from stream_engine.events import Beat, Chunk, Rolling
from stream_engine.monitor import Monitor
from stream_engine.ports import Batch
from stream_engine.settings import Settings
from tests.support import wait_until

START = 1_767_225_600.123456


def wave(channel, t, fs, seconds, size=1.0, level=0.0):
    times = t + np.arange(round(seconds * fs)) / fs
    return Chunk(channel, t, fs, level + size * np.sin(1.7 * times) * np.cos(0.1 * times) / 2)


def packets(*signals):
    return list(interleave(cut(signal, 0.5) for signal in signals))


def record(folder, chunks, per_write=8):
    writer = archive.Archive(folder, Owner("bed 1", START, ZoneInfo("UTC")))
    for first in range(0, len(chunks), per_write):
        writer.write(chunks[first : first + per_write])
    return sorted(folder.iterdir())


def present(chunks, channel):
    own = [chunk for chunk in chunks if chunk.channel == channel]
    t = np.concatenate([c.t + np.arange(len(c.samples)) / c.fs for c in own])
    x = np.concatenate([c.samples for c in own])
    return t[np.isfinite(x)], x[np.isfinite(x)]


def assert_kept(folder, chunks, error=1e-3):
    """Every sample is there, at its time, and every file is one that other programs open."""
    recording = open_recording(folder)
    assert (recording.start, recording.warnings) == (START, [])
    read = list(recording.chunks(50))
    for channel in {chunk.channel for chunk in chunks}:
        (t, x), (t_read, x_read) = present(chunks, channel), present(read, channel)
        np.testing.assert_allclose(t_read, t, rtol=0, atol=1e-6)
        assert np.all(np.abs(x_read - x) <= (error(t) if callable(error) else error))
    for path in folder.iterdir():
        with pyedflib.EdfReader(str(path)) as peer:
            assert peer.filetype == pyedflib.FILETYPE_EDFPLUS
            assert edfio.read_edf(path.read_bytes()).duration == pytest.approx(peer.file_duration)


def test_other_programs_read_the_signals_the_start_and_the_gaps(tmp_path):
    ecg, resp = wave("ecg", 0, 250, 60), wave("resp", 0, 25, 60)
    resp.samples[500:600] = np.nan
    (path,) = record(tmp_path, packets(ecg, resp))
    assert path.name == "bed 1_20260101T000000.edf"
    edf = edfio.read_edf(path.read_bytes())
    assert [(s.label, s.sampling_frequency) for s in edf.signals] == [("ECG", 250), ("Resp", 25)]
    np.testing.assert_allclose(edf.signals[0].data, ecg.samples, atol=2e-4)
    assert edf.starttime.isoformat() == "00:00:00.123456"
    assert edf.annotations == (edfio.EdfAnnotation(20, 4, "Resp missing"),)


@pytest.mark.parametrize(
    ("size", "level"), [(1e-6, 0), (1e-3, -0.3), (1, 0), (40, 100), (3e4, 8e6), (1e12, 0)]
)
def test_any_unit_is_kept_to_a_thousandth_of_its_swing_in_one_file(tmp_path, size, level):
    chunks = packets(wave("ecg", 0, 250, 200, size, level))
    assert len(record(tmp_path, chunks)) == 1
    assert_kept(tmp_path, chunks, size / 1000)


def test_converter_counts_are_kept_exactly(tmp_path):
    chunks = packets(Chunk("ecg", 0, 250, wave("ecg", 0, 250, 60, 900, 512).samples.round()))
    record(tmp_path, chunks)
    assert_kept(tmp_path, chunks, 0)


def test_a_flat_start_and_a_late_channel_cost_no_second_file(tmp_path):
    ecg = wave("ecg", 0, 250, 200, 1e-3)
    ecg.samples[:5000] = 0
    chunks = packets(ecg, wave("resp", 30.0137, 17.857, 170))
    assert len(record(tmp_path, chunks)) == 1
    assert_kept(tmp_path, chunks, 1e-3)


def test_a_spike_is_not_clipped_and_coarsens_only_its_own_seconds(tmp_path):
    ecg = wave("ecg", 0, 250, 400)
    ecg.samples[[250 * 50, 250 * 300]] = 1e6
    chunks = packets(ecg, wave("resp", 0, 25, 400))
    record(tmp_path, chunks)
    assert_kept(tmp_path, chunks, lambda t: np.where(abs(abs(t - 175) - 125) < 4, 30, 1e-3))


def test_a_signal_that_shrinks_gets_a_finer_scale(tmp_path):
    chunks = packets(wave("resp", 0, 25, 300), wave("resp", 300, 25, 400, 1e-3))
    record(tmp_path, chunks)
    assert_kept(tmp_path, chunks, lambda t: np.where(t < 450, 1e-3, 1e-6))


def test_files_rotate_each_hour_and_join_again(tmp_path):
    chunks = list(interleave(cut(wave(c, 0, 100, 7300), 7) for c in ("ecg", "resp")))
    paths = record(tmp_path, chunks)
    assert [edfio.read_edf(path.read_bytes()).duration for path in paths] == [3600, 3600, 100]
    assert_kept(tmp_path, chunks)
    assert find_recordings(paths[::-1]) == find_recordings([tmp_path])


def test_a_backlog_goes_into_the_file_of_its_time(tmp_path):
    ecg, resp = (list(cut(wave(c, 0, 100, 400), 1)) for c in ("ecg", "resp"))
    chunks = [*ecg[:10], *resp[:10], *ecg[10:], *resp[10:]]
    assert len(record(tmp_path, chunks)) == 1
    assert_kept(tmp_path, chunks)


RUN = st.tuples(
    st.sampled_from([0, 0.0137, 3, 200, 4000, 1e6]),
    st.sampled_from([100, 130.25, 249.89, 3.90625, 1 / 0.056, 25.01]),
    st.sampled_from([0.3, 20, 150]),
    st.sampled_from([1, 30]),
)


@settings(max_examples=30)
@given(st.lists(RUN, min_size=1, max_size=3), st.lists(RUN, max_size=3), st.booleans())
def test_any_stalls_rates_and_offsets_come_back(tmp_path_factory, ecg, resp, in_time_order):
    signals = []
    for channel, runs in (("pressure", [(0, 50, 1, 1)]), ("ecg", ecg), ("resp", resp)):
        t = 0
        for pause, fs, seconds, size in runs:
            fs = max(fs, 90) if channel == "ecg" else fs
            pause = pause if pause != 0.0137 else 0.7 / fs + 1
            signals.append(wave(channel, t + pause, fs, seconds, size))
            t = signals[-1].t_end
    chunks = packets(*signals) if in_time_order else [c for s in signals for c in cut(s, 3)]
    folder = tmp_path_factory.mktemp("any")
    record(folder, chunks)
    read = list(open_recording(folder).chunks())
    for channel in {chunk.channel for chunk in chunks}:
        (t, x), (t_read, x_read) = present(chunks, channel), present(read, channel)
        np.testing.assert_allclose(t_read, t, rtol=0, atol=archive.GRID_TOLERANCE_S)
        np.testing.assert_allclose(x_read, x, atol=0.03)
    for path in folder.iterdir():
        pyedflib.EdfReader(str(path)).close()


def test_a_restart_overwrites_nothing_and_joins_the_same_recording(tmp_path):
    chunks = packets(wave("ecg", 0, 250, 40))
    (first,) = record(tmp_path, chunks[:1])
    before = first.read_bytes()
    assert len(record(tmp_path, chunks[1:])) == 2
    assert first.read_bytes() == before
    assert_kept(tmp_path, chunks)


def test_a_file_that_another_program_resampled_is_read_by_its_header(tmp_path):
    (path,) = record(tmp_path, packets(wave("ecg", 0, 250, 10)))
    edf = edfio.read_edf(path.read_bytes())
    edf.signals[0].update_data(edf.signals[0].data[::2], sampling_frequency=125)
    edf.write(path)
    assert open_recording(path).channels["ecg"].fs == 125


def test_recording_goes_on_when_the_open_file_is_moved_away(tmp_path):
    chunks = packets(wave("ecg", 0, 250, 40))
    writer = archive.Archive(tmp_path, Owner("bed 1", START, ZoneInfo("UTC")))
    writer.write(chunks[:40])
    next(tmp_path.iterdir()).unlink()
    writer.write(chunks[40:])
    assert_kept(tmp_path, chunks[40:])


def run_sink(out, batches):
    notices = []
    asyncio.run(Recorder(out, "UTC", lambda *notice: notices.append(notice)).run(batches(notices)))
    return notices


def test_the_recording_gives_the_live_results_again(tmp_path):
    dropouts = (Dropout("ecg", 100, 103, "missing"), Dropout("resp", 200, 230, "missing"))
    chunks = list(simulate(Scenario(duration_s=400, resp_hz=17.857, dropouts=dropouts), 0.5))

    async def batches(_):
        for chunk in chunks:
            yield Batch("bed1", START, chunks=[chunk])

    def results(chunks):
        monitor = Monitor(Settings(surrogates=0), start=START)
        events = [event for chunk in chunks for event in monitor.feed(chunk)] + monitor.finish()
        rolling = [e for e in events if isinstance(e, Rolling)]
        values = [(e.t, e.ins.coherence_hf, e.exp.coherence_lf) for e in rolling]
        return [e.t for e in events if isinstance(e, Beat)], np.array(values, float)

    assert run_sink(tmp_path, batches) == []
    (live_beats, live), (beats, again) = results(chunks), results(open_recording(tmp_path).chunks())
    assert np.isfinite(live).all(axis=1).sum() > 30
    np.testing.assert_allclose(beats, live_beats, rtol=0, atol=1e-4)
    np.testing.assert_allclose(again, live, rtol=0, atol=0.005)


@contextmanager
def disk_with_room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_is_reported_once_and_recording_resumes(tmp_path):
    chunks = list(cut(wave("ecg", 0, 250, 600), 10))

    async def batches(notices):
        with disk_with_room_for(100_000):
            for chunk in chunks[:40]:
                yield Batch("bed1", START, chunks=[chunk])
            await asyncio.to_thread(wait_until, lambda: notices)
        (path,) = (tmp_path / "bed1").iterdir()
        pyedflib.EdfReader(str(path)).close()
        yield Batch("bed1", START, chunks=chunks[40:])

    notices = run_sink(tmp_path, batches)
    assert [notice[:2] for notice in notices] == [
        ("bed1", "record_failed"),
        ("bed1", "record_resumed"),
    ]
    t, _ = present(list(open_recording(tmp_path / "bed1").chunks()), "ecg")
    assert (np.sum(t < 150), np.sum(t >= 400)) == (150 * 250, 200 * 250)


SENDER = """
import asyncio, sys
import numpy as np
from stream_adapters.files.recorder import Recorder
from stream_engine.events import Chunk
from stream_engine.ports import Batch

async def batches():
    for second in range(34):
        yield Batch("bed1", 1e9, chunks=[Chunk("ecg", second, 250, np.arange(250.0))])
        await asyncio.sleep(0.01)
    await asyncio.sleep(120)

asyncio.run(Recorder(sys.argv[1], "UTC", print).run(batches()))
"""


def test_all_is_on_disk_without_a_clean_stop(tmp_path):
    def is_written():
        try:
            return sum(len(c.samples) for c in open_recording(tmp_path).chunks()) == 34 * 250
        except InputError:
            return False

    with subprocess.Popen([sys.executable, "-c", SENDER, tmp_path]) as process:
        try:
            wait_until(is_written)
        finally:
            process.kill()
    (path,) = tmp_path.glob("bed1/*.edf")
    with pyedflib.EdfReader(str(path)) as peer:
        np.testing.assert_array_equal(peer.readSignal(0), np.tile(np.arange(250), 34))
