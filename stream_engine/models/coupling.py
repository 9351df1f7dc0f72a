"""Coherences, gains and poles of a closed-loop model, as kernels.

With `A(f)` the transform of the coefficients, and leaving out a factor that always cancels:

    S_dd = |1-A_rr|^2 v_d + |A_dr|^2 v_r
    S_rr = |A_rd|^2 v_d + |1-A_dd|^2 v_r
    S_dr = (1-A_rr) conj(A_rd) v_d + A_dr conj(1-A_dd) v_r

A causal coherence is the coherence with the opposite arm cut, which reduces to the share of the
receiver's spectrum that the sender's noise accounts for.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from stream_engine.arrays import Floats, Ints
from stream_engine.jit import kernel, subkernel, summing_kernel, summing_subkernel
from stream_engine.settings import Band

COHERENCE, FORWARD, BACKWARD, FORWARD_GAIN, BACKWARD_GAIN, NONCAUSAL_GAIN = range(6)
COHERENCES, MEASURES = 3, 6  # how many of those are coherences, and how many in all
LAG_RUN = 5  # lags added in one pass over the frequencies
RADIUS_HALVINGS = 16  # locates a pole to 2e-5


def lag_table(cycles_per_sample: Floats, max_order: int) -> Floats:
    """Real and imaginary parts of `exp(-2 pi i f lag)`, as `[lag, part, frequency]`."""
    steps = np.exp(-2j * np.pi * np.ravel(cycles_per_sample))
    delays = np.vander(steps, max_order + 1, increasing=True).T
    table = np.empty((max_order + 1, 2, len(steps)))
    table[:, 0], table[:, 1] = delays.real, delays.imag
    return table


def band_midpoints(bands: Sequence[Band], step: float) -> tuple[Floats, Ints]:
    """Frequencies at most `step` apart that tile each band, and where each band's begin."""
    counts = [max(1, math.ceil((high - low) / step - 1e-9)) for low, high in bands]
    points = [
        low + (high - low) * (np.arange(count) + 0.5) / count
        for (low, high), count in zip(bands, counts, strict=True)
    ]
    return np.concatenate(points), np.array([0, *accumulate(counts)], np.int64)


@summing_subkernel
def transform(coefficients: Floats, table: Floats) -> Floats:
    """`A(f) - I` as `[output, input, part, frequency]`."""
    count, last = table.shape[2], len(coefficients) - 1
    arms, delays = np.empty((2, 2, 2 * count)), table.reshape(len(table), 2 * count)
    weights = np.zeros(last + LAG_RUN)
    for output in range(2):
        for source in range(2):
            for lag in range(last + 1):
                weights[lag] = coefficients[lag, output, source] - (lag == 0 and output == source)
            for a in range(0, last + 1, LAG_RUN):
                b, c, d, e = min(a + 1, last), min(a + 2, last), min(a + 3, last), min(a + 4, last)
                wa, wb, wc, wd, we = weights[a : a + LAG_RUN]
                for k in range(2 * count):
                    early = wa * delays[a, k] + wb * delays[b, k] + wc * delays[c, k]
                    late = wd * delays[d, k] + we * delays[e, k]
                    arms[output, source, k] = (arms[output, source, k] if a else 0.0) + early + late
    return arms.reshape(2, 2, 2, count)


@subkernel
def arm(arms: Floats, output: int, source: int, f: int) -> complex:
    """One value of a `transform`."""
    return complex(arms[output, source, 0, f], arms[output, source, 1, f])


@summing_kernel
def coupling_spectra(
    coefficients: Floats, variances: Floats, table: Floats, measures: int
) -> Floats:
    """So many of the measures at least, as `[measure, frequency]`."""
    a = transform(coefficients, table)
    v_d, v_r, gains = variances[0], variances[1], measures > COHERENCES
    spectra = np.empty((MEASURES if gains else COHERENCES, table.shape[2]))
    for f in range(table.shape[2]):
        dd, dr, rd, rr = arm(a, 0, 0, f), arm(a, 0, 1, f), arm(a, 1, 0, f), arm(a, 1, 1, f)
        forward, backward = _power(rd) * v_d, _power(dr) * v_r
        s_dd, s_rr = _power(rr) * v_d + backward, forward + _power(dd) * v_r
        s_dr, scale = rr * rd.conjugate() * v_d + dr * dd.conjugate() * v_r, 1 / (s_dd * s_rr)
        spectra[COHERENCE, f] = _power(s_dr) * scale
        spectra[FORWARD, f], spectra[BACKWARD, f] = forward * s_dd * scale, backward * s_rr * scale
    for f in range(table.shape[2] if gains else 0):
        dd2, dr2 = _power(arm(a, 0, 0, f)), _power(arm(a, 0, 1, f))
        rd2, rr2 = _power(arm(a, 1, 0, f)), _power(arm(a, 1, 1, f))
        ratio = (rd2 * v_d + dd2 * v_r) / (rr2 * v_d + dr2 * v_r)
        spectra[FORWARD_GAIN, f], spectra[BACKWARD_GAIN, f] = np.sqrt(rd2 / rr2), np.sqrt(dr2 / dd2)
        spectra[NONCAUSAL_GAIN, f] = np.sqrt(spectra[COHERENCE, f] * ratio)
    return spectra


@summing_subkernel
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2


@summing_subkernel
def band_means(spectra: Floats, edges: Ints, means: Floats) -> None:
    """Fill `[measure, band]` with each measure's mean between successive `edges`."""
    for measure in range(len(means)):
        for band in range(len(edges) - 1):
            first, width, total = edges[band], edges[band + 1] - edges[band], 0.0
            for f in range(width):
                total += spectra[measure, np.uint64(first + f)]
            means[measure, band] = total / width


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
    """The largest root of `det(I - A)`."""
    lags = len(coefficients)
    determinant = np.zeros(2 * lags - 1)
    for i in range(lags):
        for j in range(lags):
            own = (coefficients[i, 0, 0] - (i == 0)) * (coefficients[j, 1, 1] - (j == 0))
            determinant[i + j] += own - coefficients[i, 0, 1] * coefficients[j, 1, 0]
    return largest_root(determinant)


@subkernel
def largest_root(polynomial: Floats) -> float:
    """Its size, by bisection: far cheaper than eigenvalues. The highest power comes first."""
    low, high, work = 0.0, 1.25, np.empty(len(polynomial))
    while high < 1e6 and not _roots_within(polynomial, high, work):
        low, high = high, 2 * high
    for _ in range(RADIUS_HALVINGS):
        middle = (low + high) / 2
        if _roots_within(polynomial, middle, work):
            high = middle
        else:
            low = middle
    return (low + high) / 2
