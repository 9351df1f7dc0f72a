"""Every analysis on the samples of one condition alone, from what a monitor has reported.

The gapped fits pool all of a condition's stretches in one model. Blocks of beats cannot span a gap,
so they start afresh in each stretch, and their results are averaged.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import pairwise
from statistics import fmean
from typing import Any

import numpy as np

from stream_engine.analyses.baroreflex import BaroreflexAnalysis
from stream_engine.analyses.chance import Fitted, chance_levels
from stream_engine.analyses.common import Doubts, reported, rounded
from stream_engine.analyses.epochs import EpochAnalysis
from stream_engine.analyses.flow import BLOCK_S
from stream_engine.analyses.granger import GrangerAnalysis
from stream_engine.analyses.hourly import band_values
from stream_engine.analyses.joined import NOTABLE_SHARE, join
from stream_engine.analyses.phase_fits import FITTED_PHASES, Fitter, PhaseFit
from stream_engine.analyses.pooling import Estimate, pool
from stream_engine.analyses.recall import Recall, analysed_again, recalled
from stream_engine.analyses.screening import WHOLE_PIECE
from stream_engine.analyses.survey import Survey, asymmetry_of, survey
from stream_engine.analyses.window import Window, cut_windows
from stream_engine.analyses.window_rows import PHASES, Row, window_rows
from stream_engine.events import (
    CURVE_HZ,
    Baroreflex,
    Condition,
    Curve,
    Epoch,
    EpochMeans,
    Flow,
    Granger,
    Mark,
    Notice,
    PhaseResult,
    Rolling,
    Systole,
)
from stream_engine.findings import SENSOR_WARNINGS
from stream_engine.marks import Stretch, Timetable, merged, without
from stream_engine.models.coupling import coupling_spectra, lag_table
from stream_engine.settings import MAX_ORDER, Settings
from stream_engine.signals.stage import GRID_HZ
from stream_engine.track import LONGEST_FILL_S

SHORTEST_PIECE_S, LONGEST_PIECE_S = 10.0, 600.0
SHORTEST_S = 50.0  # of a condition: in less, the ends that the filter spoils are most of it
MOST_POOLED_S = 4 * 3600.0  # bounds time and memory; of more, pieces are taken evenly throughout
MOST_CONDITIONS = 100  # more are the marks of single events, and each would cost a test
MEASURES = ("coherence", "resp_to_rr", "rr_to_resp", "gain_resp_to_rr", "gain_rr_to_resp")
_BAROREFLEX = partial(BaroreflexAnalysis, curves=True)
_CURVE_TABLE = lag_table(np.array(CURVE_HZ) / GRID_HZ, MAX_ORDER)


def conclude(
    recall: Recall, marks: Sequence[Mark], duration_s: float, settings: Settings
) -> Iterator[Condition | Curve]:
    """The curves of the whole recording, and the row and the curves of each condition."""
    timetable = Timetable(settings.conditions, marks)
    notices = list(recall(Notice, -math.inf, math.inf))
    doubted = any(notice.code in SENSOR_WARNINGS for notice in notices)
    first = next(iter(recall(Flow, -math.inf, math.inf)), None)
    absent = [(0.0, max(first.t - BLOCK_S, 0.0) if first else 0.0), *_breaks(notices)]
    pieces = _pieces(without((0.0, duration_s), merged([*timetable.bad, *absent])))
    if pieces:
        window = join(_windows(recall, pieces, settings))
        fits = Fitter(settings.rolling).fit_phases([window.outline], window.signals)
        yield from _phase_curves("", window, fits.of(0))
        if _has_pulses(recall, pieces):
            yield from _mean_curves("", _blocks(recall, pieces, settings, [_BAROREFLEX]))
    conditions = timetable.conditions(duration_s, absent)
    longest = sorted(conditions, key=lambda label: -_seconds(conditions[label]))[:MOST_CONDITIONS]
    for label, stretches in conditions.items():
        if label in longest:
            yield from _condition(recall, label, stretches, settings, doubted)


def _breaks(notices: Sequence[Notice]) -> Iterator[Stretch]:
    """Where nothing was recorded for long, which no condition can count as its own time."""
    began = {}
    for notice in notices:
        if notice.code == "gap_start" and notice.reason == "missing":
            began[notice.channel] = notice.t
        elif notice.code == "gap_end" and notice.channel != "pressure":
            start = began.pop(notice.channel, math.inf)
            if notice.t - start > LONGEST_FILL_S:
                yield start, notice.t


def _condition(
    recall: Recall, label: str, stretches: list[Stretch], settings: Settings, sensor_doubted: bool
) -> Iterator[Condition | Curve]:
    row: dict[str, Any] = {
        "t": round(stretches[0][0], 6) if stretches else 0.0,
        "condition": label,
        "duration_s": round(_seconds(stretches), 6),
        "stretches": len(stretches),
    }
    if _seconds(pieces := _pieces(stretches)) < SHORTEST_S:
        lacking = PhaseResult("withheld", "too_short", 0)
        row |= dict.fromkeys(("all", "ins", "exp"), lacking)
        row |= {"asymmetry_status": "withheld", "asymmetry_reasons": "too_short"}
        row |= {"window_s": 0.0, "estimator": settings.rolling.estimator}
    else:
        fitted, curves = _fitted(
            label, _windows(recall, pieces, settings), settings, sensor_doubted
        )
        row = vars(fitted) | row
        yield from curves
    blocks = _blocks(recall, stretches, settings, [EpochAnalysis, GrangerAnalysis, _BAROREFLEX])
    epochs, verdict = _usable(blocks[Epoch])
    lacking_pulses = "too_short" if _has_pulses(recall, stretches) else "no_pressure"
    yield Condition(
        **row,
        epoch=EpochMeans(len(epochs), **verdict, **band_values(epochs)),
        granger=_mean_block(Granger, blocks[Granger], "too_short"),
        baroreflex=_mean_block(Baroreflex, blocks[Baroreflex], lacking_pulses),
    )
    yield from _mean_curves(label, blocks)


def _fitted(
    label: str, pieces: Sequence[Window], settings: Settings, sensor_doubted: bool
) -> tuple[Rolling, Iterator[Curve]]:
    window, fitter = join(pieces, polarity_doubted=sensor_doubted), Fitter(settings.rolling)
    outline = window.outline
    outline.doubts.add("too_short", caution=outline.length_s < settings.rolling.warmup_s)
    fits = fitter.fit_phases([outline], window.signals)
    found = levels = None
    if solved := fits.of(0):
        found = _pooled(survey(window, fits.rows.item(0), fitter), pieces, settings)
        outline.doubts.add("regular_breathing", caution=found.regular)
        if settings.surrogates:
            levels = chance_levels(settings, Fitted(window, solved, found, fitter))
    (row,) = window_rows(settings.rolling, [Row(outline, found, label)], fits, [levels]).events()
    return row, _phase_curves(label, window, solved)


def _has_pulses(recall: Recall, stretches: Sequence[Stretch]) -> bool:
    return any(next(iter(recall(Systole, *stretch)), None) for stretch in stretches)


def _seconds(stretches: Sequence[Stretch]) -> float:
    return sum(end - start for start, end in stretches)


def _pieces(stretches: Sequence[Stretch]) -> list[Stretch]:
    """The stretches on the series' grid, cut evenly where they are long, and thinned if many."""
    pieces: list[Stretch] = []
    for start, end in stretches:
        if end - start >= SHORTEST_PIECE_S:
            count = math.ceil((end - start) / LONGEST_PIECE_S)
            cuts = np.linspace(math.ceil(start * GRID_HZ), math.floor(end * GRID_HZ), count + 1)
            times = (cuts.round() / GRID_HZ).tolist()
            pieces += pairwise(times)
    share = MOST_POOLED_S / max(_seconds(pieces), MOST_POOLED_S)
    return [p for i, p in enumerate(pieces) if int((i + 1) * share + 0.5) > int(i * share + 0.5)]


def _windows(recall: Recall, pieces: Sequence[Stretch], settings: Settings) -> list[Window]:
    return [
        cut_windows(recalled(recall, start, end), [end], end - start, settings, WHOLE_PIECE)[0]
        for start, end in pieces
    ]


def _pooled(found: Survey, pieces: Sequence[Window], settings: Settings) -> Survey:
    """A long condition's asymmetry comes from its parts, whose scatter then sets the error."""
    parts: list[list[Window]] = [[]]
    for piece in pieces:
        if sum(window.outline.length_s for window in parts[-1]) >= settings.rolling.window_s:
            parts.append([])
        parts[-1] += [piece] * (not piece.outline.doubts.withheld)
    if len(parts) < 2 or found.asymmetry_doubts.withheld:
        return found
    results = (asymmetry_of(join(part), found.regular) for part in parts if part)
    whole = pool(
        Estimate(i, i + 1, value, se)
        for i, ((value, se), doubts) in enumerate(results)
        if value is not None and se is not None and not doubts.withheld
    )
    pooled = whole["asymmetry"], whole["asymmetry_se"]
    return found if pooled[0] is None else replace(found, asymmetry=pooled)


def _phase_curves(label: str, window: Window, fits: Sequence[PhaseFit]) -> Iterator[Curve]:
    measures = MEASURES[:1] if window.outline.timing.withheld else MEASURES
    for fit in fits:
        phase = PHASES[FITTED_PHASES.index(fit.phase)]
        spectra = coupling_spectra(fit.coefficients, fit.residuals, _CURVE_TABLE, len(measures))
        for name, values in zip(measures, spectra, strict=False):
            yield Curve(0.0, label, f"{phase}_{name}", tuple(reported(values)))


def _blocks(
    recall: Recall, stretches: Sequence[Stretch], settings: Settings, analyses: Sequence[Any]
) -> dict[type, list[Any]]:
    """The results of the analyses by blocks, by their class. Curves come as their means."""
    found: dict[type, list[Any]] = defaultdict(list)
    sums: dict[str, Any] = defaultdict(float)
    counts: Counter[str] = Counter()
    begin = [partial(analysis, settings=settings) for analysis in analyses]
    for start, end in stretches:
        for event in analysed_again(recall, start, end, begin) if end - start >= SHORTEST_S else ():
            if isinstance(event, Curve):
                sums[event.name] += np.array(event.values, float)
                counts[event.name] += 1
            else:
                found[type(event)].append(event)
    found[Curve] = [
        Curve(0.0, "", name, tuple(reported(sums[name] / counts[name]))) for name in sums
    ]
    return found


def _usable(blocks: Sequence[Any], lacking: str = "too_short") -> tuple[list[Any], dict[str, Any]]:
    """The blocks that have values, and the status and reasons of their mean."""
    usable = [block for block in blocks if block.status != "withheld"]
    doubts = Doubts()
    if not usable:
        causes = Counter(block.reasons for block in blocks).most_common(1)
        doubts.add(causes[0][0] if causes else lacking, withhold=True)
    for reason, count in Counter(r for b in usable for r in b.reasons.split(";") if r).items():
        doubts.add(reason, caution=count >= NOTABLE_SHARE * len(usable))
    return usable, {"status": doubts.status, "reasons": doubts.reasons}


def _mean_block(kind: Any, blocks: Sequence[Any], lacking: str) -> Any:
    """One block that stands for several. A mean is tested against the mean of their thresholds."""
    usable, means = _usable(blocks, lacking)
    for entry in fields(kind):
        values = [value for block in usable if (value := getattr(block, entry.name)) is not None]
        if values and isinstance(values[0], float):
            means[entry.name] = rounded(fmean(values))
        elif values and entry.name.endswith("_significant"):
            measure = entry.name.removesuffix("_significant")
            means[entry.name] = means[measure] > means[f"{measure}_threshold"]
    span = (usable[-1].t, usable[0].t_start) if usable else (0.0, 0.0)
    return kind(**means | dict(zip(("t", "t_start"), span, strict=True)))


def _mean_curves(label: str, blocks: dict[type, list[Any]]) -> Iterator[Curve]:
    return (replace(curve, condition=label) for curve in blocks[Curve])
