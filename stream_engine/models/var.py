"""Strictly causal vector autoregression: `x[t] = sum(k=1..p) A[k] x[t-k] + u[t]`.

Everything here works on stacks: leading axes are independent models, so that a recording and all
its surrogates are measured at once.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stream_engine.arrays import Floats
from stream_engine.errors import InputError
from stream_engine.jit import summing_kernel
from stream_engine.models.closed_loop import fit_gapped_ar
from stream_engine.models.coupling import arm, lag_table, transform
from stream_engine.models.nuttall_strand import pair_recursion, recursion


@dataclass(frozen=True, eq=False)
class GrangerSpectra:
    """Pernice et al.'s equations 1-3 by frequency, unclipped. 'Forward' is channel 0 to 1.

    The mean over frequencies from 0 to half the sampling rate is the time-domain measure.
    """

    total: Floats
    forward: Floats
    backward: Floats
    instantaneous: Floats
    forward_extended: Floats


@dataclass(frozen=True, eq=False)
class Var:
    """A fitted model. `coefficients` is `[..., lag - 1, output, input]`."""

    coefficients: Floats
    covariance: Floats

    @property
    def order(self) -> int:
        return int(self.coefficients.shape[-3])

    def coherence(self, frequencies: ArrayLike, fs: float = 1.0) -> Floats:
        """Squared coherence of a two-channel model."""
        coherence: Floats = _spectra(self, np.asarray(frequencies, dtype=float) / fs)[0]
        return coherence

    def granger(self, frequencies: ArrayLike, fs: float = 1.0) -> GrangerSpectra:
        """Spectral Granger causality of a two-channel model."""
        return granger_from(*log_ratios(self, np.asarray(frequencies, dtype=float) / fs))


def log_ratios(model: Var, cycles_per_sample: Floats) -> Floats:
    """Geweke's total, backward and forward measure, as `[measure, ..., frequency]`."""
    spectra = _spectra(model, cycles_per_sample)
    spectra[0] = -np.log1p(-spectra[0])
    np.log(spectra[1:], out=spectra[1:])
    return spectra


def granger_from(total: Floats, backward: Floats, forward: Floats) -> GrangerSpectra:
    """All measures follow from `log_ratios` by sums, and so do their integrals from those of it."""
    return GrangerSpectra(total, forward, backward, total - forward - backward, total - backward)


def _spectra(model: Var, cycles_per_sample: Floats) -> Floats:
    """Coherence, and each channel's spectrum over the part that its own noise drives."""
    if model.covariance.shape[-1] != 2:
        raise InputError("coherence and Granger causality need a model of two channels")
    table = lag_table(cycles_per_sample, model.order)
    lagged = np.reshape(model.coefficients, (-1, model.order, 2, 2))
    coefficients = np.zeros((len(lagged), model.order + 1, 2, 2))
    coefficients[:, 1:] = lagged
    covariances = np.array(model.covariance, float, order="C").reshape(-1, 2, 2)
    spectra = _spectra_of_each(coefficients, covariances, table)
    return spectra.reshape(3, *model.covariance.shape[:-2], table.shape[2])


@summing_kernel
def _spectra_of_each(coefficients: Floats, covariances: Floats, table: Floats) -> Floats:
    """`_spectra` as `[measure, model, frequency]`, from coefficients that begin at lag 0."""
    spectra = np.empty((3, len(coefficients), table.shape[2]))
    for i in range(len(coefficients)):
        a = transform(coefficients[i], table)
        v0, c, v1 = covariances[i, 0, 0], covariances[i, 0, 1], covariances[i, 1, 1]
        for f in range(table.shape[2]):
            # The transfer matrix is the adjugate of I - A(f), over a determinant that cancels.
            h00, h01 = -arm(a, 1, 1, f), arm(a, 0, 1, f)
            h10, h11 = arm(a, 1, 0, f), -arm(a, 0, 0, f)
            row0, row1 = h00 * v0 + h01 * c, h00 * c + h01 * v1
            s00 = (row0 * h00.conjugate() + row1 * h01.conjugate()).real
            s01 = row0 * h10.conjugate() + row1 * h11.conjugate()
            own0, own1 = v0 * (h00.real**2 + h00.imag**2), v1 * (h11.real**2 + h11.imag**2)
            s11 = v0 * (h10.real**2 + h10.imag**2) + 2 * c * (h10 * h11.conjugate()).real + own1
            spectra[0, i, f] = (s01.real**2 + s01.imag**2) / (s00 * s11)
            spectra[1, i, f], spectra[2, i, f] = s00 / own0, s11 / own1
    return spectra


def strictly_causal(coefficients: Floats, variances: Floats) -> Var:
    """A closed-loop model with its lag-0 arm moved into the noise covariance."""
    mixing = np.eye(2) + coefficients[..., 0, :, :]
    covariance = (mixing * variances[..., None, :]) @ mixing.mT
    lagged = coefficients[..., 1:, :, :].copy()
    lagged[..., 1, :] += mixing[..., None, 1, :1] * lagged[..., 0, :]
    return Var(lagged, covariance)


def fit_var(series: ArrayLike, order: int | Literal["aic"] = "aic", *, max_order: int = 12) -> Var:
    """Fit two zero-mean series, given as `[channel, time]`, by least squares."""
    x = np.asarray(series, dtype=float)
    if x.ndim != 2 or len(x) != 2:
        raise InputError(f"series must be [channel, time] with two channels, not {x.shape}")
    loop = fit_gapped_ar(x[0], x[1], order, max_order=max_order)
    return strictly_causal(loop.coefficients, loop.variances)


def fit_nuttall_strand(series: ArrayLike, order: int = 12) -> Var:
    """Fit zero-mean series, given as `[..., channel, time]`, by the multichannel Burg method."""
    x = np.atleast_2d(np.array(series, dtype=float, order="C"))
    *stack, channels, length = x.shape
    if not np.isfinite(x).all():
        raise InputError("the Nuttall-Strand recursion cannot take gaps: interpolate them first")
    if not 1 <= order < length / (channels + 1):
        raise InputError(f"order {order} does not suit {channels} series of {length} samples")
    square, fit = (channels, channels), pair_recursion if channels == 2 else recursion
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        lagged, residuals = fit(x.reshape(-1, channels, length), order)
        if np.isfinite(residuals).all():
            covariance = residuals.reshape(*stack, *square) / length
            return Var(lagged.reshape(*stack, order, *square), covariance)
    raise InputError("the fit is singular: a series is constant, noiseless or a copy")
