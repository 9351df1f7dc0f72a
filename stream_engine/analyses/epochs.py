"""Nuttall-Strand coherence in VLF, LF and HF for each epoch of beats (Niccolai et al.).

The paper does not say whether a band's value is its mean or its peak. Peaks match its tables, so
they are the headline. A peak is biased upward, and so each value gets its own chance level. That
comes from IAAFT surrogates: circular shifts, which put a seam in RR, set it too low on real pairs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stream_engine.analyses.blocks import BeatSeries, Block, BlockAnalysis, beat_series
from stream_engine.analyses.common import reported
from stream_engine.analyses.later import NO_WORKERS, Workers
from stream_engine.arrays import Floats
from stream_engine.errors import InputError
from stream_engine.events import SPECTRUM_POINTS, SPECTRUM_STEP_HZ, Epoch, Event, Spectrum
from stream_engine.models.coupling import band_midpoints
from stream_engine.models.surrogates import BLOCK_ITERATIONS, iaaft, threshold
from stream_engine.models.var import Var, fit_nuttall_strand
from stream_engine.series import Series
from stream_engine.settings import Settings

PEAK_STEP_HZ = 0.002  # half the resolution of a four-minute epoch


class EpochAnalysis(BlockAnalysis):
    result_type = Epoch

    def __init__(self, series: Series, settings: Settings, workers: Workers = NO_WORKERS) -> None:
        super().__init__(series, settings, settings.hourly.beats, workers)

    def _prepare(self, block: Block) -> Callable[[], list[Event]]:
        beats = beat_series(self._series, block, self._settings.resp.kind)
        return partial(self._analyse, block.span, beats)

    def _analyse(self, span: tuple[float, float], beats: BeatSeries) -> list[Event]:
        doubts, settings = beats.doubts, self._settings
        values: list[Any] = reported(np.array([beats.heart_rate]))
        rate_hz = beats.breaths.rate / 60
        doubts.add("breathing_outside_band", caution=rate_hz > settings.hourly.hf_hz[1])
        try:
            models = None if doubts.withheld else self._fit(beats.values)
        except InputError:
            doubts.add("singular_fit", withhold=True)
            models = None
        if models is None:
            return [Epoch(*span, doubts.status, doubts.reasons, *values)]
        measures = self._measures(models, beats.fs)
        values += reported(measures[0])
        if settings.surrogates:
            values += reported(measures[1:].mean(axis=0)) + reported(threshold(measures[1:]))
        frequencies = np.arange(SPECTRUM_POINTS) * SPECTRUM_STEP_HZ
        own = Var(models.coefficients[0], models.covariance[0])
        coherence = own.coherence(frequencies[frequencies <= beats.fs / 2], beats.fs)
        return [
            Epoch(*span, doubts.status, doubts.reasons, *values),
            Spectrum(span[0], "epoch", tuple(coherence.round(3).tolist())),
        ]

    def _fit(self, series: Floats) -> Var:
        """The epoch's own model, followed by one for each surrogate of RR."""
        settings = self._settings
        stack = np.repeat(series[None], settings.surrogates + 1, axis=0)
        if settings.surrogates:
            stack[1:, 1] = iaaft(
                series[1], settings.surrogates, seed=settings.seed, iterations=BLOCK_ITERATIONS
            )
        return fit_nuttall_strand(stack, settings.hourly.order)

    def _measures(self, models: Var, fs: float) -> Floats:
        """Three peaks and three means for each model. A band ends at half the heart rate."""
        hourly = self._settings.hourly
        bands = np.minimum([hourly.vlf_hz, hourly.lf_hz, hourly.hf_hz], fs / 2)
        frequencies, edges = band_midpoints(bands.tolist(), PEAK_STEP_HZ)
        coherence = models.coherence(frequencies, fs)
        peaks = np.maximum.reduceat(coherence, edges[:-1], axis=1)
        means = np.add.reduceat(coherence, edges[:-1], axis=1) / np.diff(edges)
        return np.where(np.tile(bands[:, 0] < bands[:, 1], 2), np.hstack([peaks, means]), np.nan)
