"""Chance levels of the rolling coherences.

Fewer rows mean more bias, so each phase gets its own levels. Each question has its own surrogates:

    is the heart coupled to the breath?    RR shifted in time, with the mask left on respiration
      ... to a regular breath?             hearts with their own variation only, since a shifted
                                           copy of a metronome is the same metronome
    does the heart lead the breath?        hearts that answer the real flow and never act on it
    is a regular breath's other band       those too, since they show how much a low order
      coupled?                             spreads there from the breathing peak
    do INS and EXP coherence differ?       the mask shifted against both signals
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stream_engine.analyses.common import round_significant
from stream_engine.analyses.later import Later
from stream_engine.analyses.phase_fits import (
    ANY_PHASE,
    BANDS,
    FITTED_PHASES,
    RESOLVED_ORDER,
    Fitter,
    PhaseFit,
)
from stream_engine.analyses.survey import Survey
from stream_engine.analyses.window import Window
from stream_engine.arrays import Codes, Flags, Floats
from stream_engine.jit import kernel
from stream_engine.models.coupling import BACKWARD, COHERENCE, COHERENCES
from stream_engine.models.hearts import on_grid, surrogate_intervals
from stream_engine.models.least_squares import whole_rows
from stream_engine.models.response import REACH
from stream_engine.models.surrogates import (
    LEVEL,
    band_means_of_each,
    circular_shifts,
    shifted_band_means,
    threshold,
)
from stream_engine.settings import Settings
from stream_engine.signals.stage import GRID_HZ

LEAST_SHIFT_S = 30.0  # beyond the reach of any reflex
# The noise of the hearts that test a regular breath is fitted with the breathing line taken out. So
# they are a little too quiet there, and at the usual level 11% of uncoupled subjects would pass.
REGULAR_LEVEL = 0.98
# A shift would move one signal into the other's gap, and leave the surrogate few rows or none. So
# where less than this share of a window has either signal, the rest is left out before shifting.
LEAST_PRESENT = 0.85
SPARE_S = 2.0  # a surrogate heart beats this long before and after the window


class Fitted(NamedTuple):
    """A window with everything that was fitted to it."""

    window: Window
    fits: list[PhaseFit]
    survey: Survey
    fitter: Fitter


class Levels(NamedTuple):
    """NaN where there is no test. The first three have an axis for the `FITTED_PHASES`."""

    phases: Floats
    """Thresholds of the plain and the two causal coherences, each in every band."""
    means: Floats
    """Of the coherence in LF and HF."""
    tested: Floats
    """`rr_to_resp` on the rows that the test was made on."""
    difference: Floats
    resolved: Floats


UNTESTED = Levels(
    phases=np.full((len(FITTED_PHASES), COHERENCES, BANDS), np.nan),
    means=np.full((len(FITTED_PHASES), 2), np.nan),
    tested=np.full((len(FITTED_PHASES), BANDS), np.nan),
    difference=np.full(2, np.nan),
    resolved=np.full(BANDS, np.nan),
)


class Part(NamedTuple):
    """What some of the surrogates gave in the two tests beyond the paper's, a row for each."""

    resolved: Floats
    differences: Floats
    """INS less EXP coherence in LF and HF, with the mask shifted; NaN if that is not tested."""


def chance_levels(settings: Settings, fitted: Fitted) -> Levels:
    """The levels from surrogates of this window alone."""
    surrogates = Surrogates(settings, fitted)
    return levels_from(surrogates.phase_levels(), [surrogates.part(slice(None))], surrogates.level)


def levels_from(phases: Levels, parts: Sequence[Part], level: float) -> Levels:
    resolved, differences = map(np.concatenate, zip(*parts, strict=True))
    _, ins, exp = phases.means
    return phases._replace(
        difference=round_significant(threshold(np.abs(differences - (ins - exp)))),
        resolved=round_significant(threshold(resolved, level)),
    )


class Surrogates:
    """Those of one window. Nothing is computed until it is asked for."""

    def __init__(self, settings: Settings, fitted: Fitted) -> None:
        self.level = REGULAR_LEVEL if fitted.survey.regular else LEVEL
        """Of the tests against no coupling at all."""
        self._settings, self._fitted = settings, fitted
        self._signals = fitted.window.signals
        self._bands = fitted.fitter.table(fitted.window.outline.breath_rate), fitted.fitter.edges
        present: Flags = self._signals.usable[0] | self._signals.usable[1]
        length, least = int(np.count_nonzero(present)), round(LEAST_SHIFT_S * GRID_HZ)
        self._kept = present if length < LEAST_PRESENT * len(present) else None
        length = len(present) if self._kept is None else length
        self._shifts = circular_shifts(length, least, settings.surrogates, settings.seed)
        self._unmoved = Later(partial(_hearts, settings, fitted.window, driven=False))

    def phase_levels(self) -> Levels:
        """All but the levels that come in parts."""
        window, fits, survey, _ = self._fitted
        rolling, flow = self._settings.rolling, self._signals.flow
        bands = enumerate((rolling.lf_hz, rolling.hf_hz)) if survey.regular else ()
        rate_hz = window.outline.breath_rate / 60
        spilled = [i for i, (low, high) in bands if not low <= rate_hz <= high]
        # Behind a sensor that lags, the heart leads in the data whatever it does in the body.
        lags = bool(window.outline.timing.reasons)
        rows = [self._rows(fit.phase, fit.order, move_rr=True) for fit in fits]
        uncoupled = [
            self._uncoupled(flow, fit.order, *own, slice(None))
            for fit, own in zip(fits, rows, strict=True)
        ]
        chance = np.stack(uncoupled, axis=1)
        level = threshold(chance, self.level)
        level[:, BACKWARD] = np.nan
        levels = Levels(*(untested.copy() for untested in UNTESTED))
        solved = [FITTED_PHASES.index(fit.phase) for fit in fits]
        if (spilled or not lags) and (answers := self._answers(rows)) is not None:
            real, echo = answers[0], threshold(answers[1:])
            for band in spilled:
                # A level follows the value up, from that of the tested rows to that of all.
                rise = np.maximum(1, np.array([fit.coherences for fit in fits]) / real)
                level[..., band] = np.maximum(level, np.minimum(echo * rise, 1))[..., band]
            level[:, BACKWARD] = np.nan if lags else echo[:, BACKWARD]
            levels.tested[solved] = _rounded(real[:, BACKWARD])
        levels.phases[solved] = _rounded(level)
        levels.means[solved] = chance[:, :, COHERENCE, :2].sum(axis=0) / len(chance)
        return levels

    def part(self, share: slice) -> Part:
        window, fits, survey, _ = self._fitted
        flow, rows = window.quiet_signals.flow, self._rows(ANY_PHASE, RESOLVED_ORDER, move_rr=True)
        resolved = self._uncoupled(flow, RESOLVED_ORDER, *rows, share)[:, COHERENCE]
        if len(fits) < len(FITTED_PHASES) or survey.regular:
            return Part(resolved, np.full((len(resolved), 2), np.nan))
        ins, exp = (self._with_mask_shifted(fit, share)[:, COHERENCE, :2] for fit in fits[1:])
        return Part(resolved, ins - exp)

    def _answers(self, rows: Sequence[tuple[Flags, Flags]]) -> Floats | None:
        """The real heart's values and then those of the one-armed ones, for each fit's rows."""
        window, fits, _, _ = self._fitted
        if (one_armed := _hearts(self._settings, window, driven=True)) is None:
            return None
        flow, hearts = self._signals.flow, np.vstack([self._signals.rr_ms, one_armed])
        imitated, answers = _imitated(window), []
        for fit, (fixed, moving) in zip(fits, rows, strict=True):
            alike = fixed & moving & whole_rows(imitated, fit.order)
            answers.append(band_means_of_each(flow, hearts, alike, fit.order, *self._bands))
        return np.stack(answers, axis=1)

    def _uncoupled(
        self, flow: Floats, order: int, fixed: Flags, moving: Flags, share: slice
    ) -> Floats:
        if self._fitted.survey.regular and (hearts := self._unmoved.result()) is not None:
            return band_means_of_each(flow, hearts[share], fixed & moving, order, *self._bands)
        return self._shifted(flow, order, fixed, moving, share, move_rr=True)

    def _with_mask_shifted(self, fit: PhaseFit, share: slice) -> Floats:
        rows = self._rows(fit.phase, fit.order, move_rr=False)
        return self._shifted(self._signals.flow, fit.order, *rows, share, move_rr=False)

    def _shifted(
        self, flow: Floats, order: int, fixed: Flags, moving: Flags, share: slice, *, move_rr: bool
    ) -> Floats:
        """No row spans what is left out, since the rows were found before that."""
        rr_ms, model = self._signals.rr_ms, (order, *self._bands)
        if (kept := self._kept) is not None:
            flow, rr_ms, fixed, moving = flow[kept], rr_ms[kept], fixed[kept], moving[kept]
        return shifted_band_means(flow, rr_ms, fixed, moving, self._shifts[share], move_rr, *model)

    def _rows(self, phase: int, order: int, *, move_rr: bool) -> tuple[Flags, Flags]:
        strict = self._settings.rolling.estimator == "strict"
        return _row_factors(
            self._signals.usable, self._signals.phase, phase, order, strict, move_rr
        )


@kernel
def _row_factors(
    usable: Flags, phases: Codes, phase: int, order: int, strict: bool, move_rr: bool
) -> tuple[Flags, Flags]:
    """The rows that are allowed by what stays, and by what is shifted: RR, or else the mask."""
    inside = np.empty(len(phases), np.bool_)
    for t in range(len(phases)):
        inside[t] = (phase == ANY_PHASE) | (phases[t] == phase)
    fixed, rr_rows = whole_rows(usable[0], order), whole_rows(usable[1], order)
    mask_rows = whole_rows(inside, order if strict else 0)
    staying, moving = (mask_rows, rr_rows) if move_rr else (rr_rows, mask_rows)
    for t in range(len(phases)):
        fixed[t] &= staying[t]
    return fixed, moving


def _rounded(values: Floats) -> Floats:
    return round_significant(values.ravel()).reshape(values.shape)


def _imitated(window: Window) -> Flags:
    """The samples at which a one-armed heart can be like the real one.

    For seconds after a gap in the flow, the real heart still answers breaths that were not seen.
    Hearts that cannot do so echo the flow less well, and the real one would seem to lead.
    """
    response = window.response.result()
    assert response is not None
    # The spline between two beats depends on their neighbours too.
    whole = whole_rows(np.append(response.known, False), 2)[1:]
    timed, grid = np.isfinite(window.midpoints), np.arange(len(window.flow))
    imitated: Flags = np.interp(grid, window.midpoints[timed], whole[timed], 0, 0) == 1
    return imitated


def _hearts(settings: Settings, window: Window, *, driven: bool) -> Floats | None:
    """Surrogate RR series like the window's own, or None if it has no fitted response."""
    if (response := window.response.result()) is None:
        return None
    beats = math.ceil(1000 * (window.outline.length_s + 2 * SPARE_S) / response.mean_ms)
    first, shape = REACH - SPARE_S * GRID_HZ, (settings.surrogates, beats)
    rr_ms = surrogate_intervals(response, first, GRID_HZ, shape, settings.seed, driven=driven)
    corner = settings.rolling.highpass_hz / GRID_HZ
    return on_grid(rr_ms, -SPARE_S, np.array([0, *window.seams, len(window.flow)]), GRID_HZ, corner)
