"""Spectral Granger causality between respiration and RR (Pernice et al.).

Departures from the paper: the order is chosen by AIC rather than by hand, and HF is centred on the
rate of the detected breaths, since the printed search range excludes the paper's own paced rates.
Its surrogates cut both arms, so the heart's effect on the breath is tested against our own instead.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stream_engine.analyses.blocks import BeatSeries, Block, BlockAnalysis, beat_series
from stream_engine.analyses.common import exceeding, reported
from stream_engine.analyses.later import NO_WORKERS, Workers
from stream_engine.analyses.window import interval_midpoints
from stream_engine.arrays import Floats
from stream_engine.events import Event, Granger
from stream_engine.models.coupling import band_midpoints
from stream_engine.models.hearts import surrogate_intervals
from stream_engine.models.least_squares import solve_each
from stream_engine.models.preprocess import bridge, detrend, sample_at
from stream_engine.models.response import REACH, fit_response
from stream_engine.models.surrogates import BLOCK_ITERATIONS, iaaft, threshold
from stream_engine.models.var import Var, granger_from, log_ratios, strictly_causal
from stream_engine.series import Series
from stream_engine.settings import Settings
from stream_engine.signals.stage import GRID_HZ

STEP_CYCLES_PER_BEAT = 1 / 400
BACKWARD = 2  # the place of `rr_to_resp` among the measures


class GrangerAnalysis(BlockAnalysis):
    result_type = Granger

    def __init__(self, series: Series, settings: Settings, workers: Workers = NO_WORKERS) -> None:
        super().__init__(series, settings, settings.granger.beats, workers)

    def _prepare(self, block: Block) -> Callable[[], list[Event]]:
        beats = beat_series(self._series, block, self._settings.resp.kind)
        first = math.floor(block.t[0] * GRID_HZ) - REACH
        count = math.floor(block.t[-1] * GRID_HZ) + 3 - first
        return partial(self._analyse, block, beats, self._series.flow_on_grid(first, count), first)

    def _analyse(self, block: Block, beats: BeatSeries, grid: Floats, first: int) -> list[Event]:
        """`grid` is the 4 Hz flow around the block, from the index `first` on."""
        settings, doubts = self._settings, beats.doubts.joined(beats.timing)
        if not doubts.withheld:
            flow, rr = beats.values
            models, order = self._fit(flow[None], rr[None])
            doubts.add("singular_fit", withhold=not np.isfinite(models.covariance).all())
        if doubts.withheld:
            return [Granger(*block.span, doubts.status, doubts.reasons)]
        values: list[Any] = reported(self._integrals(models, beats)[0])
        if settings.surrogates:
            scrambled = iaaft(
                rr, settings.surrogates, seed=settings.seed, iterations=BLOCK_ITERATIONS
            )
            models, _ = self._fit(np.tile(flow, (len(scrambled), 1)), scrambled)
            chance = self._integrals(models, beats)
            chance[:, BACKWARD] = np.nan
            if not beats.timing.reasons and (pairs := self._one_armed(block, grid, first)):
                chance[:, BACKWARD] = self._integrals(self._fit(*pairs)[0], beats)[:, BACKWARD]
            thresholds = reported(threshold(chance))
            values += thresholds + exceeding(values, thresholds)
        (breath_rate,) = reported(np.array([beats.breaths.rate]))
        return [Granger(*block.span, doubts.status, doubts.reasons, order, breath_rate, *values)]

    def _one_armed(self, block: Block, grid: Floats, first: int) -> tuple[Floats, Floats] | None:
        """Flow and RR, beat by beat, of hearts that answer the real flow and never act on it."""
        midpoints = interval_midpoints(block.t[1:], block.nn_ms, first)
        if (response := fit_response(grid, midpoints, block.nn_ms)) is None:
            return None
        settings, opening = self._settings, block.t[0] * GRID_HZ - first
        shape = settings.surrogates, len(block.nn_ms)
        rr_ms = surrogate_intervals(response, opening, GRID_HZ, shape, settings.seed, driven=True)
        positions = opening + (rr_ms.cumsum(axis=1) - rr_ms) * GRID_HZ / 1000
        return detrend(sample_at(bridge(grid), positions.ravel()).reshape(shape)), detrend(rr_ms)

    def _fit(self, flows: Floats, targets: Floats) -> tuple[Var, int]:
        """A model for each pair of rows, and the first one's order.

        Each surrogate chooses its own order. AIC favours orders at which coupling happens to look
        strong, and thresholds must have the same advantage.
        """
        granger = self._settings.granger
        by_aic = granger.order == "aic"
        highest = granger.max_order if by_aic else int(granger.order)
        coefficients, residuals, orders = solve_each(flows, targets, highest, by_aic)
        return strictly_causal(coefficients, residuals), int(orders[0])

    def _integrals(self, models: Var, beats: BeatSeries) -> Floats:
        """`2/fs` times the integral over the whole axis, LF and HF, as `[model, measure, band]`."""
        granger = self._settings.granger
        hf_hz = beats.breaths.rate / 60 + np.array([-1, 1]) * granger.hf_half_width_hz
        bands = np.clip(np.array([(0, beats.fs / 2), granger.lf_hz, hf_hz]) / beats.fs, 0, 0.5)
        frequencies, edges = band_midpoints(bands.tolist(), STEP_CYCLES_PER_BEAT)
        g = granger_from(*np.add.reduceat(log_ratios(models, frequencies), edges[:-1], axis=2))
        sums = np.stack([g.total, g.forward, g.backward, g.instantaneous, g.forward_extended], 1)
        widths = np.where(bands[:, 1] > bands[:, 0], bands[:, 1] - bands[:, 0], np.nan)
        integrals: Floats = sums * 2 * widths / np.diff(edges)
        return integrals
