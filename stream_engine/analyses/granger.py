"""Spectral Granger causality between respiration and RR (Pernice et al.).

Departures from the paper: the order is chosen by AIC rather than by hand, and HF is centred on the
rate of the detected breaths, since the printed search range excludes the paper's own paced rates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stream_engine.analyses.blocks import BeatSeries, Block, BlockAnalysis, beat_series
from stream_engine.analyses.common import exceeding, reported
from stream_engine.arrays import Floats
from stream_engine.events import Event, Granger
from stream_engine.models.coupling import band_midpoints
from stream_engine.models.least_squares import aic_order, solve, whole_rows
from stream_engine.models.surrogates import iaaft, threshold
from stream_engine.models.var import Var, strictly_causal
from stream_engine.series import Series
from stream_engine.settings import Settings

STEP_CYCLES_PER_BEAT = 1 / 400


class GrangerAnalysis(BlockAnalysis):
    result_type = Granger

    def __init__(self, series: Series, settings: Settings) -> None:
        super().__init__(series, settings, settings.granger.beats)

    def _prepare(self, block: Block) -> Callable[[], list[Event]]:
        return partial(self._analyse, block.span, beat_series(self._series, block))

    def _analyse(self, span: tuple[float, float], beats: BeatSeries) -> list[Event]:
        doubts = beats.doubts
        if not doubts.withheld:
            models, order = self._fit(*beats.values)
            doubts.add("singular_fit", withhold=not np.isfinite(models.covariance[0]).all())
        if doubts.withheld:
            return [Granger(*span, doubts.status, doubts.reasons)]
        measures = self._integrals(models, beats)
        values: list[Any] = reported(measures[0])
        if self._settings.surrogates:
            thresholds = reported(threshold(measures[1:]))
            values += thresholds + exceeding(values, thresholds)
        (breath_rate,) = reported(np.array([beats.breaths.rate]))
        return [Granger(*span, doubts.status, doubts.reasons, order, breath_rate, *values)]

    def _fit(self, flow: Floats, rr: Floats) -> tuple[Var, int]:
        """The block's own model followed by one for each surrogate of RR, and the first's order.

        Each surrogate chooses its own order. AIC favours orders at which coupling happens to look
        strong, and thresholds must have the same advantage.
        """
        settings, granger = self._settings, self._settings.granger
        targets = [rr]
        if settings.surrogates:
            targets += list(iaaft(rr, settings.surrogates, seed=settings.seed))
        rows = partial(whole_rows, np.ones(len(rr), dtype=bool))
        orders = [
            aic_order(flow, target, rows(granger.max_order), granger.max_order)
            if granger.order == "aic"
            else granger.order
            for target in targets
        ]
        coefficients = np.zeros((len(targets), max(orders) + 1, 2, 2))
        residuals = np.empty((len(targets), 2))
        for i, (target, order) in enumerate(zip(targets, orders, strict=True)):
            coefficients[i, : order + 1], residuals[i] = solve(flow, target, rows(order), order)
        return strictly_causal(coefficients, residuals), orders[0]

    def _integrals(self, models: Var, beats: BeatSeries) -> Floats:
        """`2/fs` times the integral over the whole axis, LF and HF, as `[model, measure, band]`."""
        granger = self._settings.granger
        hf_hz = beats.breaths.rate / 60 + np.array([-1, 1]) * granger.hf_half_width_hz
        bands = np.clip(np.array([(0, beats.fs / 2), granger.lf_hz, hf_hz]) / beats.fs, 0, 0.5)
        frequencies, edges = band_midpoints(bands.tolist(), STEP_CYCLES_PER_BEAT)
        g = models.granger(frequencies)
        spectra = np.stack([g.total, g.forward, g.backward, g.instantaneous, g.forward_extended], 1)
        widths = np.where(bands[:, 1] > bands[:, 0], bands[:, 1] - bands[:, 0], np.nan)
        integrals: Floats = (
            np.add.reduceat(spectra, edges[:-1], axis=2) * 2 * widths / np.diff(edges)
        )
        return integrals
