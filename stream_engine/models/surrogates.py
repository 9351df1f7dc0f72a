"""Surrogate data: each series keeps its own character, and the link between them is broken."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_engine.arrays import Flags, Floats, Ints
from stream_engine.jit import kernel, subkernel
from stream_engine.models.coupling import COHERENCES, band_means, coupling_spectra
from stream_engine.models.least_squares import solution
from stream_engine.models.products import common_runs, products_by_lag, runs_of

LEVEL = 0.95
# Enough for a block of intervals: on real ones, ten move a threshold by a third of what another
# seed does, and by about 1% on average.
BLOCK_ITERATIONS = 4


def iaaft(series: ArrayLike, count: int = 100, *, seed: int = 0, iterations: int = 10) -> Floats:
    """Surrogates, as `[surrogate, time]`, with the series' values and nearly its spectrum.

    The iterative amplitude-adjusted Fourier transform of Schreiber and Schmitz.
    """
    x = np.asarray(series, dtype=float)
    values, amplitudes = np.sort(x), np.abs(np.fft.rfft(x))
    surrogates = x[_shuffles(len(x), count, seed)]
    for _ in range(iterations):
        spectra = np.fft.rfft(surrogates)
        _impose_amplitudes(spectra, amplitudes)
        keys = _keys(np.fft.irfft(spectra, len(x)), 2 * amplitudes.sum() / len(x))
        keys.sort()
        _impose_values(surrogates, keys, values)
    return surrogates


@lru_cache(maxsize=2)  # those of epochs and of Granger blocks
def _shuffles(length: int, count: int, seed: int) -> Ints:
    return np.random.default_rng(seed).permuted(np.tile(np.arange(length), (count, 1)), axis=1)


@kernel
def _impose_amplitudes(spectra: NDArray[np.complex128], amplitudes: Floats) -> None:
    for i in range(len(spectra)):
        for f in range(len(amplitudes)):
            real, imaginary = spectra[i, f].real, spectra[i, f].imag
            size = np.sqrt(real**2 + imaginary**2)
            scale = amplitudes[f] / size if size > 0 else 0.0
            spectra[i, f] = complex(real * scale, imaginary * scale)


@kernel
def _keys(series: Floats, largest: float) -> Ints:
    """Each value as an integer that ends in its place: they sort in a third of argsort's time."""
    keys, bits = np.empty(series.shape, np.int64), _bits_for(series.shape[1])
    scale = 2.0 ** (61 - bits) / largest if largest > 0 else 0.0
    for i in range(len(series)):
        for t in range(series.shape[1]):
            level = series[i, t] * scale
            keys[i, t] = (int(level if np.isfinite(level) else 0.0) << bits) + t
    return keys


@kernel
def _impose_values(surrogates: Floats, keys: Ints, values: Floats) -> None:
    places = (1 << _bits_for(len(values))) - 1
    for i in range(len(surrogates)):
        for rank in range(len(values)):
            surrogates[i, np.uint64(keys[i, rank] & places)] = values[rank]


@subkernel
def _bits_for(count: int) -> int:
    return int(np.log2(count)) + 1


@lru_cache(maxsize=16)
def circular_shifts(length: int, least: int, count: int, seed: int) -> Ints:
    """Random shifts of `least` or more either way, one from each of `count` equal strata."""
    least = min(least, length // 4)
    spread = (np.arange(count) + np.random.default_rng(seed).random(count)) / count
    return least + (spread * (length - 2 * least + 1)).astype(np.int64)


def shifted_band_means(
    driver: Floats,
    target: Floats,
    fixed_rows: Flags,
    moving_rows: Flags,
    shifts: Ints,
    move_target: bool,
    order: int,
    table: Floats,
    edges: Ints,
    *,
    measures: int = COHERENCES,
) -> Floats:
    """`band_means` for each circular shift of `moving_rows`, and of the target with them if asked.

    Rows that would span the seam drop out by themselves, as a series' first rows are never whole.
    """
    shifts, model = np.ascontiguousarray(shifts), (order, table, edges, measures)
    return _band_means(driver, target[None], fixed_rows, moving_rows, shifts, move_target, *model)


def band_means_of_each(
    driver: Floats, targets: Floats, rows: Flags, order: int, table: Floats, edges: Ints
) -> Floats:
    """`band_means` for the driver with each row of `targets`."""
    shifts, model = np.zeros(len(targets), np.int64), (order, table, edges, COHERENCES)
    return _band_means(driver, np.ascontiguousarray(targets), rows, rows, shifts, False, *model)


@kernel
def _band_means(
    driver: Floats,
    targets: Floats,
    fixed_rows: Flags,
    moving_rows: Flags,
    shifts: Ints,
    move_target: bool,
    order: int,
    table: Floats,
    edges: Ints,
    measures: int,
) -> Floats:
    """A fit for each shift. There is a target for each, or one for all, which alone can move."""
    means, count = np.empty((len(shifts), measures, len(edges) - 1)), len(driver)
    rows, rows_twice = np.empty(count, np.bool_), np.empty(2 * count, np.bool_)
    twice = np.empty(2 * count)
    for t in range(count):
        twice[t] = twice[count + t] = targets[0, t]
        rows_twice[t] = rows_twice[count + t] = moving_rows[t]
    fixed_runs, moving_runs = runs_of(fixed_rows[order:]), runs_of(rows_twice)
    for index, shift in enumerate(shifts):
        target = twice[shift:] if move_target else targets[index % len(targets)]
        moved_rows = rows_twice[shift:]
        for t in range(count):
            rows[t] = fixed_rows[t] & moved_rows[t]
        runs = common_runs(fixed_runs, moving_runs, shift + order)
        coefficients, residuals = solution(products_by_lag(driver, target, rows, runs, order))
        band_means(coupling_spectra(coefficients, residuals, table, measures), edges, means[index])
    return means


def threshold(surrogates: Floats, level: float = LEVEL) -> Floats:
    """The order statistic along axis 0 that chance stays under with this probability at least,
    or the largest if they are too few for that.

    A surrogate that could not be fitted counts as larger than any, so it never lowers the level.
    """
    rank = min(math.ceil(level * (len(surrogates) + 1) - 1e-9), len(surrogates))
    statistic: Floats = np.sort(surrogates, axis=0)[rank - 1]
    return statistic
