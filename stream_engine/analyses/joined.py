"""Separate stretches as one window, for the gapped model to pool without joining them.

Each piece is filtered and judged alone. The edges of each are masked, as those of any window are,
so no regression row holds samples of two.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, compress

import numpy as np

from stream_engine.analyses.common import Doubts
from stream_engine.analyses.later import Later
from stream_engine.analyses.screening import CONTEXT, LOST_SIGNAL, Outline
from stream_engine.analyses.window import Signals, Window
from stream_engine.arrays import Floats
from stream_engine.models import hrv
from stream_engine.models.preprocess import bridge, detrend
from stream_engine.models.response import REACH, fit_response
from stream_engine.signals.stage import GRID_HZ

NOTABLE_SHARE = 0.1  # of the time; a caution on less can hardly move the pooled values
SHORTEST_SPECTRUM_S = 60.0  # two cycles of the slowest LF rhythm, and a little more
_TIME_DOMAIN = [CONTEXT.index(name) for name in ("mean_nn_ms", "sdnn_ms", "rmssd_ms")]
_POWERS = [CONTEXT.index(name) for name in ("lf_power_ms2", "hf_power_ms2")]


def join(pieces: Sequence[Window], *, polarity_doubted: bool = False) -> Window:
    """One window of the pieces that can be used. If none can, it has their commonest reason."""
    used = [piece for piece in pieces if not piece.outline.doubts.withheld]
    lost = [piece for piece in pieces if piece.outline.doubts.withheld]
    doubts, timing = Doubts(), Doubts()
    if lost:
        causes = _seconds_by_reason(lost).most_common(1)[0][0]
        doubts.add(
            causes, caution=_seconds(lost) > LOST_SIGNAL[0] * _seconds(pieces), withhold=not used
        )
    for reason, seconds in _seconds_by_reason(used).items():
        doubts.add(reason, caution=seconds >= NOTABLE_SHARE * _seconds(used))
    for piece in used:
        timing = timing.joined(piece.outline.timing)
    used = used or lost
    context = _context(used).tolist()
    flows = [np.where(np.isfinite(p.flow), detrend(bridge(p.flow)), np.nan) for p in used]
    flow = np.concatenate(flows)
    midpoints, nn_ms = _intervals(used)
    lead = np.full(REACH, np.nan)
    return Window(
        outline=Outline(0.0, _seconds(used), 0.0, doubts, timing, polarity_doubted, context),
        signals=Signals(
            *(np.hstack(parts) for parts in zip(*(p.signals for p in used), strict=True))
        ),
        flow=flow,
        midpoints=midpoints,
        nn_ms=nn_ms,
        response=Later(partial(fit_response, np.append(lead, flow), midpoints + REACH, nn_ms)),
        seams=tuple(accumulate(map(len, flows[:-1]))),
    )


def _seconds(pieces: Sequence[Window]) -> float:
    return sum(piece.outline.length_s for piece in pieces)


def _seconds_by_reason(pieces: Sequence[Window]) -> Counter[str]:
    seconds: Counter[str] = Counter()
    for piece in pieces:
        for reason in filter(None, piece.outline.doubts.reasons.split(";")):
            seconds[reason] += math.ceil(piece.outline.length_s)
    return seconds


def _context(pieces: Sequence[Window]) -> Floats:
    """Means weighted by length, but for the time-domain measures, which take all intervals."""
    values = np.array([piece.outline.context for piece in pieces])
    weights = np.array([[piece.outline.length_s] for piece in pieces]) * np.isfinite(values)
    weights[:, _POWERS] *= weights[:, _POWERS] >= SHORTEST_SPECTRUM_S
    total = weights.sum(axis=0)
    context: Floats = np.nansum(values * weights, axis=0) / np.where(total > 0, total, np.nan)
    in_rhythm = np.isfinite(values[:, _TIME_DOMAIN[0]])
    sinus = [np.append(piece.nn_ms, np.nan) for piece in compress(pieces, in_rhythm)]
    if sinus:
        context[_TIME_DOMAIN] = hrv.time_domain(np.concatenate(sinus))
    return context


def _intervals(pieces: Sequence[Window]) -> tuple[Floats, Floats]:
    """All intervals about one common mean, less those whose response reaches out of their piece."""
    midpoints, deviations, first, total_ms = [], [], 0.0, 0.0
    for piece in pieces:
        count = piece.outline.length_s * GRID_HZ
        inside = (piece.midpoints >= REACH) & (piece.midpoints < count - 5)
        mean_ms = hrv.time_domain(piece.nn_ms)[0]
        deviations.append(np.append(np.where(inside, piece.nn_ms - mean_ms, np.nan), np.nan))
        midpoints.append(np.append(piece.midpoints + first, np.nan))
        first, total_ms = first + count, total_ms + mean_ms * count
    return np.concatenate(midpoints), np.concatenate(deviations) + total_ms / first
