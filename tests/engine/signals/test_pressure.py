import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.detection import detect
from stream_engine.signals.pressure import SystolicDetector
from stream_engine.signals.stage import MAX_LAG_S

FS = 125


def pulses(fs=FS, bpm=70):
    """A minute of pressure with a dicrotic wave, and the time and height of each top."""
    t, period = np.arange(60 * fs) / fs, 60 / bpm
    top_t = np.arange(0.5, 59.5, period)
    rise = 45 + 8 * np.sin(1.5 * top_t)
    phase = (t[:, None] - top_t) / min(period, 1)
    shape = np.exp(-0.5 * (phase / 0.09) ** 2) + 0.35 * np.exp(-0.5 * ((phase - 0.38) / 0.07) ** 2)
    return 75 + shape @ rise, top_t, 75 + rise


def systoles(samples, fs=FS, cuts=()):
    detector, parts, pushed = SystolicDetector(fs, 0.0), [], 0
    for piece in np.split(np.array(samples, float), cuts):
        settled, pushed = detector.settled, pushed + len(piece)
        parts.append(detector.push(piece))
        assert (parts[-1].t > settled).all()
        assert detector.settled >= max(settled, pushed / fs - MAX_LAG_S)
    parts.append(detector.finish())
    t, mmhg = (np.concatenate([getattr(part, name) for part in parts]) for name in ("t", "mmhg"))
    return t, mmhg, [notice for part in parts for notice in part.notices]


@pytest.mark.parametrize(("fs", "bpm"), [(50, 70), (125, 30), (125, 180), (1000, 70)])
def test_one_value_for_each_pulse_and_none_for_the_dicrotic_wave(fs, bpm):
    samples, top_t, top_mmhg = pulses(fs, bpm)
    t, mmhg, notices = systoles(samples, fs)
    assert t == pytest.approx(top_t, abs=0.012)
    assert mmhg == pytest.approx(top_mmhg, abs=2)
    assert not notices


@pytest.mark.parametrize(
    ("value", "reason"), [(np.nan, "missing"), (0, "flat"), (320, "clipped"), (200, "clipped")]
)
def test_a_fault_is_a_gap(value, reason):
    samples, top_t, _ = pulses()
    samples[20 * FS : 30 * FS] = value
    t, _, notices = systoles(samples)
    assert [(n.code, n.reason) for n in notices] == [("gap_start", reason), ("gap_end", reason)]
    assert not np.any((t > 20.1) & (t < 30))
    assert t[t > 33] == pytest.approx(top_t[top_t > 33], abs=0.012)


@pytest.mark.parametrize("count", [0, 1, 2, 100_000])
def test_noise_has_no_pulses(count):
    assert not len(systoles(80 + 0.5 * np.random.default_rng(0).standard_normal(count))[0])


@settings(max_examples=30)
@given(st.lists(st.integers(0, 60 * FS), max_size=30) | st.just(range(500)))
def test_any_chunking_gives_the_same_bits(cuts):
    samples = pulses()[0]
    samples[300], samples[2000:3000] = np.nan, 80
    whole, pieces = systoles(samples), systoles(samples, cuts=sorted(cuts))
    assert all(np.array_equal(one, other) for one, other in zip(whole, pieces, strict=True))


@pytest.mark.parametrize("name", ["07", "09", "23", "47"])
def test_real_beats_have_one_systole_each_at_the_highest_pressure(data, name):
    record = wfdb.rdrecord(str(data / "bidmc" / f"bidmc{name}"))
    channel = dict(zip(record.sig_name, record.p_signal.T, strict=True))
    pressure = channel.get("ABP,", channel.get("ART,"))
    beat_t = detect(channel["II,"], record.fs).t
    t, mmhg, _ = systoles(pressure, record.fs)
    assert np.mean(np.histogram(t, beat_t)[0] == 1) > 0.94  # the line of 23 is often knocked
    highest = [pressure[max(0, k - 20) : k + 20].max() for k in np.round(t * record.fs).astype(int)]
    assert np.median(highest - mmhg) < 1.5


@pytest.mark.parametrize("wild", [[18_000], [-1e9], [1e9, 0, 0, 0, -1e9]])
def test_wild_first_samples_cost_no_pulse(wild):
    samples, top_t, _ = pulses()
    samples[: len(wild)] = wild
    assert systoles(samples)[0] == pytest.approx(top_t, abs=0.012)


def test_small_pulses_are_found_after_the_line_was_open_to_air():
    samples, top_t, _ = pulses()
    samples = 100 + (samples - 75) / 3
    samples[: 10 * FS] = 0
    t = systoles(samples)[0]
    assert t[t > 15] == pytest.approx(top_t[top_t > 15], abs=0.012)
