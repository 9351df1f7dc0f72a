from dataclasses import replace

import numpy as np
import pytest

from stream_adapters.simulator import Scenario, simulate
from stream_engine import Settings
from stream_engine.events import Beat, Breath, Notice, Rolling
from stream_engine.signals.holes import HoleMender
from tests.engine.harness import monitored

UNTESTED = Settings(surrogates=0)


def mended(pieces, channel="ecg", fs=250):
    mender = HoleMender(channel, fs)
    parts = [mender.push(piece, is_whole=not np.isnan(piece).any()) for piece in pieces]
    return np.concatenate([*parts, mender.finish()])


def test_a_cubic_is_restored_and_longer_or_crowded_holes_stay_open():
    whole = np.polyval([1e-4, -0.03, 2, 5], np.arange(200.0))
    holed, left_open = whole.copy(), [0, *range(80, 84), *range(120, 130), 199]
    holed[[20, 22, 50, 51, 52, *left_open]] = np.nan
    whole[left_open] = np.nan
    np.testing.assert_allclose(mended([holed]), whole)
    halved = np.where(np.arange(200) % 2, np.nan, 1.0)
    np.testing.assert_array_equal(mended([halved], fs=100), halved)


def test_the_train_of_beats_is_never_mended():
    train = np.where(np.arange(40) == 20, np.nan, 0.0)
    np.testing.assert_array_equal(mended([train], "rr", 8), train)


@pytest.mark.parametrize("share", [0.02, 0.2, 0.6])
def test_the_cuts_change_no_bit(share):
    rng = np.random.default_rng(0)
    samples = np.where(rng.random(2000) < share, np.nan, rng.normal(size=2000))
    for cuts in (np.arange(2000), np.sort(rng.integers(0, 2000, 150))):
        np.testing.assert_array_equal(mended(np.split(samples, cuts)), mended([samples]))


@pytest.mark.parametrize(("ecg_hz", "width"), [(100, 1), (250, 3), (1000, 12)])
def test_sparse_loss_moves_no_beat_and_changes_no_result(ecg_hz, width):
    whole = list(simulate(Scenario(duration_s=130, ecg_hz=ecg_hz, pressure_hz=100), 130))
    blanked, left_out = [], []
    for chunk in whole:
        size, every = (width if chunk.channel == "ecg" else 1), round(1.03 * chunk.fs)
        lost = np.arange(len(chunk.samples)) % every >= every - size
        lost[-every:] = False
        blanked.append(replace(chunk, samples=np.where(lost, np.nan, chunk.samples)))
        kept = np.flatnonzero(~lost)
        for run in np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1):
            left_out.append(replace(chunk, t=run[0] / chunk.fs, samples=chunk.samples[run]))
    expected, got = monitored(whole, UNTESTED), monitored(blanked, UNTESTED)
    assert got == monitored(left_out, UNTESTED)
    assert got[Notice] == expected[Notice]
    for kind, tolerance_s in ((Beat, 0.002), (Breath, 1 / 25)):
        times = [event.t for event in expected[kind]]
        assert [event.t for event in got[kind]] == pytest.approx(times, abs=tolerance_s)
    coherence = expected[Rolling][-1].all.coherence_hf
    assert got[Rolling][-1].all.coherence_hf == pytest.approx(coherence, abs=0.01)
