"""Lists of beat-to-beat intervals: telling them from a waveform, and placing them in time.

Intervals are measured well and stamped badly, so they are chained. Stamps, where a list has them,
only show where beats were lost and how far the list's place in time can be trusted.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_adapters.files.arrays import Stretch
from stream_adapters.files.reader import Signal
from stream_engine.arrays import Floats
from stream_engine.errors import InputError
from stream_engine.intervals import IntervalTrain
from stream_engine.signals.stage import TRAIN_HZ

USUAL_MS = (250.0, 2000.0)  # the median interval, from 240 down to 30 beats a minute
LEAST_COUNT = 5
NEIGHBOURS = 8  # a gap shifts this many stamps on each side; a late stamp only its own
LEAST_GAP_S = 0.2
MOST_MISMATCH = 0.05  # of the time that the stamps span; 1/1024 s taken for ms is half of this
ARRIVAL_S = 1.0  # a strap sends once a second, so a stamp of arrival is late by up to this
EXACT_S = 0.01  # stamps that agree with the intervals this well were not taken on arrival
SMOOTH = 0.997  # neighbouring samples of a breath correlate more, and intervals less
WAVEFORM_ROWS = 1000  # fewer samples would be only seconds of an ECG
SPIKY_STEPS = 4.0  # kurtosis times persistence: real lists reach 3, and most ECGs 5 to 20
SPIKY_RISES = (11.0, 0.7)  # the same two, for rises over so many rows:
QRS_ROWS = 10
PUSHED_AT_ONCE = 4096


class Beats(NamedTuple):
    first_t: float
    """The first beat on the clock of the stamps. The stretches count from it."""
    stretches: list[Stretch]
    doubt_s: float


def interval_signal(label: str, unit_ms: float, stream: str = "") -> Signal:
    return Signal(label, TRAIN_HZ, "ms" if unit_ms == 1 else "s", stream, is_intervals=True)


def interval_unit_ms(values: Floats) -> float | None:
    """The milliseconds in one unit, if the values have the size of intervals in ms or s."""
    known = values[np.isfinite(values) & (values != 0)]
    if len(known) < LEAST_COUNT or np.mean(known < 0) > 0.01:
        return None
    usual = float(np.median(known))
    return next((unit for unit in (1.0, 1e3) if USUAL_MS[0] <= usual * unit <= USUAL_MS[1]), None)


def _spikes(steps: Floats) -> tuple[float, float]:
    """The kurtosis of the steps, and how far each goes on the way of the one before."""
    power = float(steps @ steps) or 1.0
    return len(steps) * float(np.sum(steps**4)) / power**2, float(steps[1:] @ steps[:-1]) / power


def is_waveform(values: Floats) -> bool:
    """Whether bare numbers of that size run like a sampled breath or ECG.

    An ectopic beat also makes large steps, but in opposite directions, where a QRS takes several
    samples to rise. At a high rate noise hides those steps, but not the rise as a whole.
    """
    known = values[np.isfinite(values)]
    steps = np.diff(known)
    if np.mean(steps**2) <= 2 * (1 - SMOOTH) * np.var(known):
        return True
    if len(known) < WAVEFORM_ROWS:
        return False
    kurtosis, persistence = _spikes(known[QRS_ROWS:] - known[:-QRS_ROWS])
    is_slowly_spiky = kurtosis > SPIKY_RISES[0] and persistence > SPIKY_RISES[1]
    return is_slowly_spiky or math.prod(_spikes(steps)) > SPIKY_STEPS


def _opening_times(rr_s: Floats, stamps: Floats) -> tuple[Floats, bool]:
    """When each interval began, and whether exactly. A stamp may be of either of its beats."""
    steps = np.diff(stamps)
    opens, closes = (np.quantile(np.abs(steps - rr), 0.75) for rr in (rr_s[:-1], rr_s[1:]))
    return stamps if opens < min(closes, EXACT_S) else stamps - rr_s, min(opens, closes) < EXACT_S


def _gaps(lateness: Floats, least_s: float) -> list[int]:
    """The rows from which on the stamps stay later than all those just before."""
    windows = sliding_window_view(np.pad(lateness, NEIGHBOURS, "edge"), NEIGHBOURS)
    before, after = windows[: len(lateness)].max(axis=1), windows[NEIGHBOURS:-1].min(axis=1)
    return np.flatnonzero(after - before > least_s).tolist()


def chain(rr_ms: Floats, stamps: Floats | None, warnings: list[str]) -> Beats:
    """The intervals as samples of the engine's 'rr' channel. Stamps are in seconds."""
    known = rr_ms > 0
    if stamps is None:
        lost = ~(rr_ms >= 0)
        if lost.any():
            warnings.append(
                f"{lost.sum()} intervals are missing, and each is taken to be of usual length: "
                "later beats may be out of step with other signals"
            )
        lengths_s = np.where(lost, np.median(rr_ms[known]), rr_ms) / 1000
        opens = (np.cumsum(lengths_s) - lengths_s)[known]
        rr_ms, is_exact = rr_ms[known], True
    else:
        known &= np.isfinite(stamps)
        if known.sum() < LEAST_COUNT:
            raise InputError("too few of its intervals have a time: delete the time column")
        rr_ms = rr_ms[known]
        opens, is_exact = _opening_times(rr_ms / 1000, stamps[known])
    chained = (np.cumsum(rr_ms) - rr_ms) / 1000
    lateness = opens - chained
    gaps = _gaps(lateness, LEAST_GAP_S + (0 if is_exact else ARRIVAL_S))
    runs = [slice(a, b) for a, b in pairwise([0, *gaps, len(rr_ms)])]
    doubt_s = max(float(np.ptp(np.quantile(lateness[run], [0.02, 0.98]))) for run in runs)
    if doubt_s > 3 * ARRIVAL_S + MOST_MISMATCH * chained[-1]:
        raise InputError(
            f"its intervals add up to {rr_ms.sum() / 1000:.0f} s but their times span "
            f"{opens[-1] - opens[0]:.0f} s, so it is not one row a beat: export every interval"
        )
    # A stamp is never early, so the earliest of the first few places a run best.
    begins = [float(lateness[run][:NEIGHBOURS].min() + chained[run.start]) for run in runs]
    train, stretches = IntervalTrain(), []
    for run, begin in zip(runs, begins, strict=True):
        for first in range(run.start, run.stop, PUSHED_AT_ONCE):
            t = max(begin - begins[0], train.t) if first == run.start else None
            chunks = train.push(t, rr_ms[first : min(first + PUSHED_AT_ONCE, run.stop)])
            stretches += [Stretch.of(chunk.samples, chunk.fs, chunk.t) for chunk in chunks]
    return Beats(begins[0], stretches, max(doubt_s, ARRIVAL_S) if doubt_s > LEAST_GAP_S else 0.0)
