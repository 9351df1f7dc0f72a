import numpy as np
import pytest

from stream_adapters.files.delimited.timeline import Stamps
from stream_engine.errors import InputError

ROWS = 60_000


def timeline(stamps):
    return Stamps(np.array_split(stamps, 3)).timeline(1.0)


def noise(t):
    return np.random.default_rng(0).uniform(size=len(t))


BLURS = {
    "exact": lambda t, fs: t,
    "milliseconds": lambda t, fs: t.round(3),
    "centiseconds": lambda t, fs: t.round(2),
    "whole seconds": lambda t, fs: np.floor(t),
    "six digits": lambda t, fs: np.where(t < 100, t.round(4), t.round(3)),
    "single precision": lambda t, fs: (t + 5000).astype(np.float32).astype(float),
    "unix": lambda t, fs: t + 1.7e9,
    "slight jitter": lambda t, fs: t + noise(t) * 0.3 / fs,
    "heavy jitter": lambda t, fs: t + noise(t) * 3 / fs,
    "late stamps": lambda t, fs: np.maximum.accumulate(t + (noise(t) > 0.9995) * 20 / fs),
    "packets": lambda t, fs: np.ceil(np.rint(t * fs + 1) / 20) * 20 / fs,
}


@pytest.mark.parametrize("fs", [100, 128, 250, 256, 360, 480, 512, 800, 980, 1000, 1024, 130.25])
@pytest.mark.parametrize("blur", BLURS)
def test_blurred_stamps_give_the_rate_and_only_the_true_gap(fs, blur):
    rows = np.arange(ROWS)
    lost = 20 * round(fs / 2)
    found = timeline(BLURS[blur]((rows + lost * (rows >= 25_000)) / fs, fs))
    is_coarse = blur == "whole seconds"
    assert found.fs == pytest.approx(fs, rel=0.003 if is_coarse else 1e-4)
    assert [row for row, _ in found.runs] == [0, 25_000]
    assert found.runs[1][1] == pytest.approx((25_000 + lost) / fs, abs=0.5 if is_coarse else 0.03)


@pytest.mark.parametrize("share", [1e-4, 0.002, 0.02])
@pytest.mark.parametrize("fs", [100, 250, 360, 1000])
def test_single_lost_rows_are_gaps_and_not_a_slower_rate(fs, share):
    kept = np.flatnonzero(noise(range(ROWS)) > share)
    found = timeline((kept / fs).round(3))
    assert found.fs == pytest.approx(fs, rel=1e-5)
    assert len(found.runs) > 0.9 * np.sum(np.diff(kept) > 1)
    assert all(round(t * found.fs) == kept[row] - kept[0] for row, t in found.runs)


@pytest.mark.parametrize("within_s", [0, 1e-7, 1e-4, 1e-3])
@pytest.mark.parametrize(("fs", "size"), [(130, 73), (125, 16), (100, 10)])
def test_rows_stamped_as_their_burst_arrived_give_the_rate_and_a_lost_burst(fs, size, within_s):
    bursts = np.delete(np.arange(ROWS // size), [300, 301])
    arrivals = (bursts + 1 + 0.3 * noise(bursts)) * size / fs
    found = timeline((8000 + arrivals[:, None] + np.arange(size) * within_s).ravel())
    assert found.fs == pytest.approx(fs, rel=1e-4)
    assert found.runs == [(0, 0), (300 * size, pytest.approx(302 * size / fs, rel=1e-4))]


@pytest.mark.parametrize(
    ("jump_s", "cause"), [(-120, "starts again"), (-3600, "summer time"), (-50, "clock is set")]
)
def test_a_step_back_is_refused_with_its_own_cause(jump_s, cause):
    with pytest.raises(InputError, match=cause):
        timeline(np.arange(ROWS) / 250 + jump_s * (np.arange(ROWS) >= 30_000))


def test_a_stray_or_missing_stamp_leaves_no_trace():
    stamps = np.arange(ROWS) / 250
    stamps[[0, 700, 30_000, 41_000]] = np.nan, 0, 9e9, np.nan
    found = timeline(stamps)
    assert (found.fs, found.runs) == (250, [(0, 0)])


@pytest.mark.parametrize("later_hz", [240, 200, 500])
def test_a_change_of_rate_is_refused(later_hz):
    steps = np.where(np.arange(ROWS) < 35_000, 1 / 250, 1 / later_hz)
    with pytest.raises(InputError, match="not steady"):
        timeline(np.cumsum(steps))
