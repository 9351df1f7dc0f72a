"""What a window shows beyond the paper's three fits: asymmetry, resolved coherence and regularity.

These change slowly and cost more than a hop, so they are renewed with the tests of chance, and
sooner when the window has changed much.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from stream_engine.analyses.common import Doubts, reported
from stream_engine.analyses.phase_fits import BANDS, Fitter
from stream_engine.analyses.pooling import MODEL_ERROR
from stream_engine.analyses.window import Signals, Window
from stream_engine.arrays import Flags, Floats
from stream_engine.jit import summing_kernel, summing_subkernel
from stream_engine.models.coupling import COHERENCE

REGULAR = 0.75  # the persistence from which a shifted copy of the breath is still the same breath
DRIFT = 0.15  # in rows or breathing rate; bias goes as 1/rows
LEAST_STRENGTH = 2.0  # with no response at all, its asymmetry has no meaning
LARGEST_ERROR = 1.0  # the index runs from -1 to 1
LARGEST_REGULAR_ERROR = 0.25  # when breaths are alike, a larger error comes with a bias as large
UNRESOLVED = np.full(BANDS, np.nan)

Asymmetry: TypeAlias = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class Survey:
    t: float
    rows: int
    breath_rate: float
    regular: bool
    resolved: Floats
    """The coherence in each band."""
    asymmetry: Asymmetry
    """The index and its standard error."""
    asymmetry_doubts: Doubts

    def describes(self, rows: int, breath_rate: float) -> bool:
        return not (drifted(rows, self.rows) or drifted(breath_rate, self.breath_rate))


def drifted(now: float, then: float) -> bool:
    return abs(now / then - 1) > DRIFT


def survey(window: Window, rows: int, fitter: Fitter) -> Survey:
    t, rate = window.outline.t, window.outline.breath_rate
    regular = persistence(window.signals) > REGULAR
    fit = fitter.fit_resolved(window.quiet_signals, rate)
    resolved = fit.coherences[COHERENCE] if fit else UNRESOLVED
    return Survey(t, rows, rate, regular, resolved, *asymmetry_of(window, regular))


def asymmetry_of(window: Window, regular: bool) -> tuple[Asymmetry, Doubts]:
    doubts = Doubts()
    if (response := window.response.result()) is None:
        doubts.add("too_few_rows", withhold=True)
        return (None, None), doubts
    doubts.add("weak_response", withhold=response.strength < LEAST_STRENGTH)
    if regular and not doubts.withheld:
        wild = response.asymmetry_se > LARGEST_REGULAR_ERROR or abs(response.asymmetry) > 1
        doubts.add("breaths_alike", withhold=wild)
    else:
        doubts.add("weak_response", withhold=response.asymmetry_se > LARGEST_ERROR)
    error = math.hypot(response.asymmetry_se, MODEL_ERROR)
    value, se = reported(np.array([response.asymmetry, error]))
    return (value, se), doubts


def persistence(signals: Signals) -> float:
    """How far the breath keeps its phase over the shifts of a test: near 1 for a ventilator.

    This is the highest autocorrelation of the flow over the longer of those shifts. Free breathing
    gives about 0.35.
    """
    return _highest_autocorrelation(signals.flow * signals.usable[0], signals.usable[0])


@summing_kernel
def _highest_autocorrelation(series: Floats, usable: Flags) -> float:
    """The series is 0 where it is not usable."""
    count, highest = len(series), -np.inf
    for lag in range(count // 4, count // 2):
        products, pairs = _lagged_sums(series, usable, lag)
        highest = max(highest, products / max(pairs, count / 8))
    products, pairs = _lagged_sums(series, usable, 0)
    return highest * pairs / products


@summing_subkernel
def _lagged_sums(series: Floats, usable: Flags, lag: int) -> tuple[float, int]:
    later, later_usable, products, pairs = series[lag:], usable[lag:], 0.0, 0
    for t in range(len(later)):
        products += series[t] * later[t]
        pairs += usable[t] & later_usable[t]
    return products, pairs
