"""Coherences, gains and poles of a closed-loop model, as kernels.

With `A(f)` the transform of the coefficients, and leaving out a factor that always cancels:

    S_dd = |1-A_rr|^2 v_d + |A_dr|^2 v_r
    S_rr = |A_rd|^2 v_d + |1-A_dd|^2 v_r
    S_dr = (1-A_rr) conj(A_rd) v_d + A_dr conj(1-A_dd) v_r

A causal coherence is the coherence with the opposite arm cut, which reduces to the share of the
receiver's spectrum that the sender's noise accounts for.
"""

from collections.abc import Sequence

import numpy as np

from stream_engine.arrays import Floats, Ints
from stream_engine.jit import kernel, subkernel, summing_kernel, summing_subkernel
from stream_engine.settings import Band

COHERENCE, FORWARD, BACKWARD, FORWARD_GAIN, BACKWARD_GAIN, NONCAUSAL_GAIN = range(6)
MEASURES = 6
RADIUS_HALVINGS = 16  # locates a pole to 2e-5


def lag_table(cycles_per_sample: Floats, max_order: int) -> Floats:
    """Real and imaginary parts of `exp(-2 pi i f lag)`, as `[lag, part, frequency]`."""
    angle = -2 * np.pi * np.outer(np.arange(max_order + 1), cycles_per_sample)
    return np.stack([np.cos(angle), np.sin(angle)], axis=1)


def band_midpoints(bands: Sequence[Band], step: float) -> tuple[Floats, Ints]:
    """Frequencies at most `step` apart that tile each band, and where each band's begin."""
    counts = [max(1, int(np.ceil((high - low) / step - 1e-9))) for low, high in bands]
    points = [
        low + (high - low) * (np.arange(count) + 0.5) / count
        for (low, high), count in zip(bands, counts, strict=True)
    ]
    return np.concatenate(points), np.cumsum([0, *counts], dtype=np.int64)


@summing_subkernel
def transform(coefficients: Floats, table: Floats) -> Floats:
    """`A(f) - I` as `[output, input, part, frequency]`."""
    count = table.shape[2]
    arms, delays = np.zeros((2, 2, 2 * count)), table.reshape(len(table), 2 * count)
    for output in range(2):
        for source in range(2):
            for lag in range(len(coefficients)):
                weight = coefficients[lag, output, source] - (lag == 0 and output == source)
                if weight != 0:
                    for k in range(2 * count):
                        arms[output, source, k] += weight * delays[lag, k]
    return arms.reshape(2, 2, 2, count)


@subkernel
def arm(arms: Floats, output: int, source: int, f: int) -> complex:
    """One value of a `transform`."""
    return complex(arms[output, source, 0, f], arms[output, source, 1, f])


@summing_kernel
def coupling_spectra(coefficients: Floats, variances: Floats, table: Floats) -> Floats:
    """Every measure at every frequency of the table, as `[measure, frequency]`."""
    a = transform(coefficients, table)
    v_d, v_r = variances[0], variances[1]
    spectra = np.empty((MEASURES, table.shape[2]))
    for f in range(table.shape[2]):
        dd, dr, rd, rr = arm(a, 0, 0, f), arm(a, 0, 1, f), arm(a, 1, 0, f), arm(a, 1, 1, f)
        dd2, dr2 = dd.real**2 + dd.imag**2, dr.real**2 + dr.imag**2
        rd2, rr2 = rd.real**2 + rd.imag**2, rr.real**2 + rr.imag**2
        s_dd, s_rr = rr2 * v_d + dr2 * v_r, rd2 * v_d + dd2 * v_r
        s_dr = rr * rd.conjugate() * v_d + dr * dd.conjugate() * v_r
        cross = s_dr.real**2 + s_dr.imag**2
        spectra[COHERENCE, f] = cross / (s_dd * s_rr)
        spectra[FORWARD, f] = rd2 * v_d / s_rr
        spectra[BACKWARD, f] = dr2 * v_r / s_dd
        spectra[FORWARD_GAIN, f] = np.sqrt(rd2 / rr2)
        spectra[BACKWARD_GAIN, f] = np.sqrt(dr2 / dd2)
        spectra[NONCAUSAL_GAIN, f] = np.sqrt(cross) / s_dd
    return spectra


@summing_subkernel
def band_means(coefficients: Floats, variances: Floats, table: Floats, edges: Ints) -> Floats:
    """Each measure's mean between successive `edges` of the table, as `[measure, band]`."""
    spectra = coupling_spectra(coefficients, variances, table)
    means = np.empty((MEASURES, len(edges) - 1))
    for measure in range(MEASURES):
        for band in range(len(edges) - 1):
            total = 0.0
            for f in range(edges[band], edges[band + 1]):
                total += spectra[measure, f]
            means[measure, band] = total / (edges[band + 1] - edges[band])
    return means


@subkernel
def _roots_within(polynomial: Floats, radius: float, work: Floats) -> bool:
    """The Schur-Cohn test, on the polynomial scaled so that `radius` becomes the unit circle."""
    scale, step = 1.0, 1 / radius
    for k in range(len(polynomial)):
        work[k] = polynomial[k] * scale
        scale *= step
    for degree in range(len(polynomial) - 1, 0, -1):
        reflection = work[degree] / work[0]
        if not abs(reflection) < 1:
            return False
        for k in range(degree // 2 + 1):
            low, high = work[k], work[degree - k]
            work[k], work[degree - k] = low - reflection * high, high - reflection * low
    return True


@kernel
def pole_radius(coefficients: Floats) -> float:
    """The largest root of `det(I - A)`, by bisection: far cheaper than eigenvalues."""
    lags = len(coefficients)
    determinant, work = np.zeros(2 * lags - 1), np.empty(2 * lags - 1)
    for i in range(lags):
        for j in range(lags):
            own = (coefficients[i, 0, 0] - (i == 0)) * (coefficients[j, 1, 1] - (j == 0))
            determinant[i + j] += own - coefficients[i, 0, 1] * coefficients[j, 1, 0]
    low, high = 0.0, 1.25
    while high < 1e6 and not _roots_within(determinant, high, work):
        low, high = high, 2 * high
    for _ in range(RADIUS_HALVINGS):
        middle = (low + high) / 2
        if _roots_within(determinant, middle, work):
            high = middle
        else:
            low = middle
    return (low + high) / 2
