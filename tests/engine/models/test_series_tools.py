import numpy as np
import pytest
from scipy import interpolate, signal

from stream_engine.models import highpass, hrv, iaaft
from stream_engine.models.coupling import lag_table
from stream_engine.models.least_squares import regress, whole_rows
from stream_engine.models.preprocess import bridge, sample_at, spline_on_grid
from stream_engine.models.surrogates import circular_shifts, shifted_band_means, threshold
from tests.oracles import PORTA, closed_loop_series, plain_coherence


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def test_highpass_is_scipys_filtfilt(rng):
    x = 800 + rng.normal(size=1200).cumsum()
    expected = signal.filtfilt(*signal.butter(2, 0.05, "highpass", fs=4), x)
    np.testing.assert_allclose(highpass(x), expected, atol=1e-8)


def test_highpass_bridges_a_gap_and_masks_it_again(rng):
    x = 800 + np.sin(np.arange(1200) * 0.4)
    gapped = np.where(abs(np.arange(1200) - 600) < 4, np.nan, x)
    assert np.array_equal(np.isnan(highpass(gapped)), np.isnan(gapped))
    assert np.nanmax(abs(highpass(gapped) - highpass(x))) < 0.2


def test_each_run_of_intervals_gets_its_own_natural_spline(rng):
    t, y = rng.uniform(0.6, 1.1, 40).cumsum(), rng.normal(800, 50, 40)
    y[20] = np.nan
    grid = np.arange(3, 143) / 4
    expected = np.full(len(grid), np.nan)
    for run in (slice(0, 20), slice(21, 40)):
        spline = interpolate.CubicSpline(t[run], y[run], bc_type="natural", extrapolate=False)
        expected = np.fmax(expected, spline(grid))
    np.testing.assert_allclose(spline_on_grid(t, y, 3, 140, 4.0), expected)


def test_sampling_between_points_is_exact_for_a_cubic(rng):
    positions = rng.uniform(1, 17, 30)
    assert sample_at(np.arange(20.0) ** 3, positions) == pytest.approx(positions**3)


def test_no_successive_difference_spans_a_bad_interval():
    nn_ms = np.array([800, 830, np.nan, 700, 740])
    expected = np.nanmean(nn_ms), np.nanstd(nn_ms, ddof=1), np.sqrt((30**2 + 40**2) / 2)
    assert hrv.time_domain(nn_ms) == pytest.approx(expected)


@pytest.mark.parametrize(("gap", "tolerance"), [(0, 0.001), (100, 0.05)])
def test_band_power_is_half_the_squared_amplitude(gap, tolerance):
    t = np.arange(1200) / 4
    rr = 900 + 40 * np.sin(2 * np.pi * 0.093 * t) + 20 * np.sin(2 * np.pi * 0.257 * t)
    rr[400 : 400 + gap] = np.nan
    powers = hrv.band_powers(rr, bridge(rr), 900, hrv.periodogram_plan(len(rr), 4.0))
    assert powers == pytest.approx((800, 200), rel=tolerance)


def test_iaaft_keeps_values_and_spectrum_but_not_timing(rng):
    x = np.exp(0.3 * signal.lfilter([1], [1, -1.2, 0.7], rng.normal(size=255)))
    surrogates = iaaft(x, 50)
    assert np.array_equal(np.sort(surrogates), np.tile(np.sort(x), (50, 1)))
    wanted, found = abs(np.fft.rfft(x))[1:], abs(np.fft.rfft(surrogates))[:, 1:]
    assert np.sqrt(((found - wanted) ** 2).mean() / (wanted**2).mean()) < 0.12
    assert abs(np.corrcoef(x, surrogates)[0, 1:].mean()) < 0.05
    assert np.array_equal(surrogates, iaaft(x, 50))
    assert not np.array_equal(surrogates, iaaft(x, 50, seed=1))


@pytest.mark.parametrize(
    ("count", "offset", "size"), [(255, 0, 1), (256, 800, 30), (3000, 0, 1e-9)]
)
def test_iaaft_is_the_plain_iteration(rng, count, offset, size):
    x = offset + size * rng.normal(size=count).cumsum()
    expected = np.random.default_rng(7).permuted(np.tile(x, (5, 1)), axis=1)
    for _ in range(3):
        spectra = np.abs(np.fft.rfft(x)) * np.exp(1j * np.angle(np.fft.rfft(expected)))
        expected = np.sort(x)[np.fft.irfft(spectra, count).argsort().argsort()]
    np.testing.assert_array_equal(iaaft(x, 5, seed=7, iterations=3), expected)


def test_shifts_keep_their_distance_both_ways():
    shifts = circular_shifts(1200, 120, 100, seed=0)
    assert 120 <= shifts.min() < 130 and 1070 < shifts.max() <= 1080


def test_a_shifted_fit_never_joins_the_ends_of_the_target(rng):
    d, r = closed_loop_series(*PORTA, 400, rng)
    rows, frequencies = whole_rows(np.ones(400, bool), 4), np.array([0.1])
    model = 4, lag_table(frequencies, 4), np.arange(2)
    found = shifted_band_means(d, r, rows, rows, np.array([150]), True, *model, measures=5)
    parted = np.insert([d, np.roll(r, -150)], 250, np.nan, axis=1)
    np.testing.assert_allclose(found[0, :5], plain_coherence(*parted, frequencies)[0])


@pytest.mark.parametrize("order", [1, 2, 4, 5, 7, 16])
def test_a_shifted_fit_has_the_rows_that_both_gapped_series_allow(rng, order):
    d, r = closed_loop_series(*PORTA, 900, rng)
    has_d, has_r = rng.random((2, 900)) > 0.01
    frequencies, shifts = np.array([0.1, 0.3]), rng.integers(1, 900, 5)
    rows = whole_rows(has_d, order), whole_rows(has_r, order)
    model = order, lag_table(frequencies, order), np.arange(3)
    d_seen, r_seen = np.where([has_d, has_r], [d, r], np.nan)
    for shift, found in zip(
        shifts, shifted_band_means(d, r, *rows, shifts, True, *model), strict=True
    ):
        parted = np.insert([d_seen, np.roll(r_seen, -shift)], 900 - shift, np.nan, axis=1)
        expected = plain_coherence(*parted, frequencies, order)[0][:3]
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("count", [19, 40, 100])
def test_chance_passes_the_threshold_at_most_one_time_in_20(rng, count):
    draws = rng.random((count + 1, 40_000))
    assert 0.045 < (draws[0] > threshold(draws[1:])).mean() < 0.053


def test_a_stricter_level_takes_a_later_surrogate_and_at_most_the_largest():
    assert threshold(np.arange(1.0, 101), 0.98) == 99
    assert threshold(np.arange(1.0, 20), 0.98) == 19


def test_a_penalised_regression_is_least_squares_with_added_rows(rng):
    x, y, bends = rng.normal(size=(5, 80)), rng.normal(size=(2, 80)), np.diff(np.eye(5), axis=0)
    design = np.vstack([x.T, np.sqrt((x**2).sum() / 5) * bends])
    expected = np.linalg.lstsq(design, np.vstack([y.T, np.zeros((4, 2))]))[0]
    np.testing.assert_allclose(regress(np.vstack([x, y]), bends.T @ bends), expected.T)
    assert np.isnan(regress(np.vstack([x[[0, 0]], y]), np.zeros((2, 2)))).all()
