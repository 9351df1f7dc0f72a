"""Causal coherence and baroreflex gain between systolic pressure and RR (Faes et al.).

Departure from the paper: bad beats are left out as gaps, not corrected by hand. Each surrogate
picks its own frequency of highest coherence, so the thresholds allow for that choice.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stream_engine.analyses.blocks import MARGIN_S, Block, BlockAnalysis
from stream_engine.analyses.common import exceeding, reported
from stream_engine.analyses.epochs import PEAK_STEP_HZ
from stream_engine.analyses.later import NO_WORKERS, Workers
from stream_engine.analyses.pulses import EARLIEST_PULSE_S, paired
from stream_engine.arrays import Flags, Floats
from stream_engine.events import CURVE_HZ, Baroreflex, Channel, Curve, Event
from stream_engine.models import coupling
from stream_engine.models.least_squares import aic_order, whole_rows
from stream_engine.models.preprocess import bridge, detrend
from stream_engine.models.surrogates import circular_shifts, shifted_band_means, threshold
from stream_engine.series import Series
from stream_engine.settings import ROWS_PER_LAG, Settings

BAD_SHARE = (0.05, 0.2)  # of a block's intervals or pulses, for (caution, withheld)
FEWEST_ROWS = 100
LEAST_SHIFT_BEATS = 30  # beyond the reach of the reflex
COLUMNS = {
    "coherence": coupling.COHERENCE,
    "sap_to_rr": coupling.FORWARD,
    "rr_to_sap": coupling.BACKWARD,
    "gain": coupling.NONCAUSAL_GAIN,
    "causal_gain": coupling.FORWARD_GAIN,
}


class BaroreflexAnalysis(BlockAnalysis):
    needs: tuple[Channel, ...] = ("ecg", "pressure")
    result_type = Baroreflex

    def __init__(
        self,
        series: Series,
        settings: Settings,
        workers: Workers = NO_WORKERS,
        *,
        curves: bool = False,
    ) -> None:
        """With `curves`, each block also gives its measures and thresholds by frequency."""
        super().__init__(series, settings, settings.baroreflex.beats, workers)
        self._curves = curves

    def _prepare(self, block: Block) -> Callable[[], list[Event]]:
        if self._series.next_signal(block.t[0], ("pressure",)) > block.t[-1]:
            return list
        t, mmhg = self._series.systoles.between(block.t[0], block.t[-1] + MARGIN_S)
        sap_mmhg = paired(block.t, t, mmhg)[:-1]
        uncertainty_s = self._series.uncertainty_s(block.t[0], block.t[-1])
        return partial(self._analyse, block, sap_mmhg, uncertainty_s)

    def _analyse(self, block: Block, sap_mmhg: Floats, uncertainty_s: float) -> list[Event]:
        doubts, _ = block.screen()
        doubts.add("alignment_unknown", withhold=uncertainty_s > EARLIEST_PULSE_S)
        doubts.add("no_pressure", withhold=not np.isfinite(sap_mmhg).any())
        for reason, points in (("too_many_bad_beats", block.nn_ms), ("poor_signal", sap_mmhg)):
            if not doubts.withheld:
                doubts.grade(reason, float(np.isnan(points).mean()), BAD_SHARE)
        series = detrend(np.array([bridge(sap_mmhg), bridge(block.nn_ms)]))
        usable = np.isfinite([sap_mmhg, block.nn_ms])
        order = None if doubts.withheld else self._order(series, usable[0] & usable[1])
        doubts.add("too_few_rows", withhold=order is None and not doubts.withheld)
        if order is not None:
            fs = 1000 / float(np.nanmean(block.nn_ms))
            frequency, measures = self._at_peaks(series, usable, order, fs)
            doubts.add("singular_fit", withhold=not np.isfinite(measures[0]).all())
        if doubts.withheld:
            return [Baroreflex(*block.span, doubts.status, doubts.reasons)]
        values: list[Any] = reported(measures[0])
        if self._settings.surrogates:
            thresholds = reported(threshold(measures[1:, :3]))
            significant = exceeding(values, thresholds)
            doubts.add("not_significant", caution=not (significant[0] and significant[1]))
            values += thresholds + significant
        values[:0] = reported(np.array([np.nanmean(sap_mmhg), frequency]))
        row = Baroreflex(*block.span, doubts.status, doubts.reasons, order, *values)
        assert order is not None
        return [row, *(self._by_frequency(series, usable, order, fs) if self._curves else ())]

    def _order(self, series: Floats, usable: Flags) -> int | None:
        """The order to fit, among those that the gaps leave enough rows for."""
        settings = self._settings.baroreflex
        orders = range(settings.max_order, 0, -1) if settings.order == "aic" else [settings.order]
        for order in orders:
            rows = whole_rows(usable, order)
            if rows.sum() >= max(ROWS_PER_LAG * order, min(FEWEST_ROWS, settings.beats / 3)):
                chosen = settings.order == "aic"
                return aic_order(series[0], series[1], rows, order) if chosen else order
        return None

    def _at_peaks(
        self, series: Floats, usable: Flags, order: int, fs: float
    ) -> tuple[float, Floats]:
        """The peak's frequency, and `COLUMNS` at its own peak for the block and each surrogate."""
        band = np.minimum(self._settings.baroreflex.band_hz, fs / 2)
        frequencies, _ = coupling.band_midpoints([band.tolist()], PEAK_STEP_HZ)
        spectra = self._spectra(series, usable, order, frequencies / fs)
        peak = spectra[:, 0].argmax(axis=1)
        return float(frequencies[peak[0]]), spectra[np.arange(len(peak)), :, peak]

    def _by_frequency(self, series: Floats, usable: Flags, order: int, fs: float) -> list[Curve]:
        cycles = np.array(CURVE_HZ) / fs
        spectra = np.where(cycles <= 0.5, self._spectra(series, usable, order, cycles), np.nan)
        curves = dict(zip(COLUMNS, spectra[0], strict=True))
        if self._settings.surrogates:
            names = (f"{name}_threshold" for name in COLUMNS)
            curves |= zip(names, threshold(spectra[1:, :3]), strict=False)
        return [Curve(0.0, "", f"baroreflex_{n}", tuple(reported(v))) for n, v in curves.items()]

    def _spectra(self, series: Floats, usable: Flags, order: int, cycles: Floats) -> Floats:
        """`COLUMNS` by frequency, for the block and then for each surrogate."""
        settings, length = self._settings, series.shape[1]
        shifts = circular_shifts(length, LEAST_SHIFT_BEATS, settings.surrogates, settings.seed)
        spectra = shifted_band_means(
            series[0],
            series[1],
            whole_rows(usable[0], order),
            whole_rows(usable[1], order),
            np.append(0, shifts),
            True,
            order,
            coupling.lag_table(cycles, order),
            np.arange(len(cycles) + 1),
            measures=coupling.MEASURES,
        )
        return spectra[:, list(COLUMNS.values())]
