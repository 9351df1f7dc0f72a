"""The section that shows the signal itself, with what the detectors made of it: one typical
stretch and the worst, so that a reader can check the beat marks and the shading of the phases.
"""

import math
from collections.abc import Callable, Iterable
from itertools import chain
from typing import TypeAlias

import numpy as np

from stream_adapters.results.store import Results
from stream_adapters.views.report.charts import text, ticks_for
from stream_adapters.views.report.grid import Grid
from stream_adapters.views.report.markup import Markup, note, section
from stream_adapters.views.report.series import Piece, read_piece
from stream_adapters.views.report.timeline import Point, Timeline
from stream_engine.arrays import Floats
from stream_engine.errors import InputError
from stream_engine.events import Chunk
from stream_engine.marks import without

ReadSignal: TypeAlias = Callable[[float, float], Iterable[Chunk]]
"""Gives the recorded samples between two of the store's times. It may raise `InputError`."""

STRIP_S = 20.0
TICK_S = 2
STEPS = 700  # across a strip; each keeps its lowest and its highest sample
LEAST_COVERED = 0.25  # a stretch with less shows a gap, which the events already report
STRETCHES_AT_ONCE = 4096  # whose breaths are in memory together: about a day
SLACK = 0.1  # of a strip: the interval across its edge may be counted on either side


def strips_section(results: Results, timeline: Timeline, read: ReadSignal | None) -> Markup:
    figures, lacking = [], ""
    for title, start in choose_strips(results, timeline).items():
        piece = read_piece(results, start, min(start + STRIP_S, timeline.end_s))
        try:
            chunks = list(read(piece.start, piece.end)) if read else []
        except InputError as error:
            chunks, read, lacking = [], None, f" The recording itself is not shown: {error}."
        if chunks or np.isfinite(piece.flow).any() or len(piece.beat_t) > 1:
            heading = f"{title}, from {timeline.label(start, seconds=True)}"
            figures.append(_strip(results, heading, piece, chunks))
    if not figures:
        return Markup()
    if not read and not lacking:
        lacking = " The recording itself was not at hand, so this is what the results keep of it."
    resp, shading = results.header.settings.resp, ""
    if results.query("SELECT 1 FROM breaths LIMIT 1").fetchone():
        shading = (
            ", and that inspiration is shaded where the person breathes in. If the two phases are "
            f"swapped, analyse again {'without' if resp.invert else 'with'} --invert-resp"
        )
    check = f"Check that each beat has one mark{shading}." * bool(read) + lacking
    return section("A look at the signal", *figures, note(check))


def choose_strips(results: Results, timeline: Timeline) -> dict[str, float]:
    """The title and the start of each strip.

    Stretches are ranked by their share of rejected beats and of time without beats or breaths,
    and equal ones by the range of their intervals. Those marked bad take no part.
    """
    rows = results.query(
        f"SELECT CAST(t / {STRIP_S} AS INT) * {STRIP_S}, avg(label != 'normal'), "
        f"total(rr_ms) / {1000 * STRIP_S}, coalesce(max(rr_ms) - min(rr_ms), 0) FROM beats "
        "WHERE t >= ? AND t < ? GROUP BY 1",
        # The detectors start in the first stretch, and the last holds an unfinished breath.
        (math.ceil(timeline.begin_s / STRIP_S) + 1) * STRIP_S,
        (timeline.end_s // STRIP_S - 1) * STRIP_S,
    )
    every = np.fromiter(chain.from_iterable(rows), float).reshape(-1, 4)
    bad = np.array(without((0.0, timeline.end_s), timeline.good)).reshape(-1, 2)
    begun = bad[:, 0].searchsorted(every[:, 0] + STRIP_S)
    ended = bad[:, 1].searchsorted(every[:, 0], "right")
    starts, rejected, with_beats, range_ms = every[begun == ended].T
    covered = np.array([with_beats, _share_in_breaths(results, starts)])
    flaws = rejected + (1 - SLACK - covered).clip(0).sum(axis=0)
    ranked = np.lexsort((range_ms, flaws))
    ranked = ranked[covered.min(axis=0)[ranked] >= LEAST_COVERED]
    if not len(ranked):
        middle = timeline.begin_s + max(timeline.span_s - STRIP_S, 0.0) // 2
        return {"The middle of the recording": middle}
    typical, worst = ranked[(len(ranked) - 1) // 2], ranked[-1]
    title = "The worst stretch" if flaws[worst] else "The most variable stretch (none has a fault)"
    strips = {"A typical stretch": float(starts[typical])}
    return strips | ({title: float(starts[worst])} if worst != typical else {})


def _share_in_breaths(results: Results, starts: Floats) -> Floats:
    """Of each stretch; all of it in a recording that has no breaths."""
    if not results.query("SELECT 1 FROM breaths LIMIT 1").fetchone():
        return np.ones(len(starts))
    sql = (
        "SELECT t, t_end FROM breaths WHERE t < ?2 "
        "AND t >= coalesce((SELECT max(t) FROM breaths WHERE t <= ?1), ?1) ORDER BY t"
    )
    share = np.zeros(len(starts))
    for first in range(0, len(starts), STRETCHES_AT_ONCE):
        some = starts[first : first + STRETCHES_AT_ONCE]
        rows = results.query(sql, some[0], some[-1] + STRIP_S)
        if len(edges := np.fromiter(chain.from_iterable(rows), float)):
            inside_s = np.append(0, np.cumsum(np.diff(edges) * (np.arange(1, len(edges)) % 2)))
            opened, closed = (np.interp(t, edges, inside_s) for t in (some, some + STRIP_S))
            share[first : first + len(some)] = (closed - opened) / STRIP_S
    return share


def _strip(results: Results, heading: str, piece: Piece, chunks: list[Chunk]) -> Markup:
    grid, ticks = Grid(1), range(0, int(STRIP_S) + 1, TICK_S)
    traces = {name: _trace(piece, chunks, name) for name in ("ecg", "resp", "pressure")}
    beat_s = (piece.beat_t - piece.start).tolist()
    normal = [label == "normal" for label in piece.labels]

    def panel(title: str, trace: list[Point], height: float) -> None:
        first = f"{heading}. " * (not grid.panels)
        grid.panel(first + title, ticks, (0, 1), height=height, x_names={}, y_named=False)
        grid.line(trace, "trace all")

    def mark_beats(heights: list[float | None]) -> None:
        marks = list(zip(beat_s, heights, normal, strict=True))
        grid.dots([(x, y) for x, y, ok in marks if ok], "hf", "normal beat")
        grid.dots([(x, y) for x, y, ok in marks if not ok], "flaw", "rejected beat")

    if traces["ecg"]:
        panel("ECG", _fitted(traces["ecg"], 0.02, 0.78), 84)
        mark_beats([0.85] * len(beat_s))
        for x, label in zip(beat_s, piece.labels, strict=True):
            if label != "normal":
                grid.add(text(grid.x(x), grid.y(0.91), label, "middle tiny"))
    values = (None if np.isnan(value) else value for value in piece.flow.tolist())
    flow = _fitted(list(zip((piece.flow_t - piece.start).tolist(), values, strict=True)))
    if traces["resp"] or flow:
        kind = results.header.settings.resp.kind
        title = "Breathing derived from the ECG" if kind == "ecg" else "Flow, with inflow upward"
        panel("Respiration" if traces["resp"] else title, _fitted(traces["resp"]) or flow, 56)
        if traces["resp"] and kind != "flow":
            grid.line(flow, "trace ins faint", "flow as analysed, inflow upward")
        for t_ins, t_exp, t_end in (piece.breaths - piece.start).clip(0, STRIP_S).tolist():
            grid.shade(t_ins, t_exp, "ins", "inspiration")
            grid.shade(t_exp, t_end, "exp", "expiration")
    if traces["pressure"]:
        panel("Pressure", _fitted(traces["pressure"]), 44)
    rr_ms = [None if np.isnan(value) else value for value in piece.rr_ms.tolist()]
    intervals = list(zip(beat_s, rr_ms, strict=True))
    levels = ticks_for([intervals])
    title = f"{heading}. " * (not grid.panels) + "Interval that ends at each beat, ms"
    grid.panel(title, ticks, (levels[0], levels[-1]), "Seconds", height=40, y_named=any(rr_ms))
    grid.line(intervals, "trace all faint")
    mark_beats(rr_ms)
    return grid.figure(heading, "")


def _trace(piece: Piece, chunks: list[Chunk], channel: str) -> list[Point]:
    """One channel by seconds into the strip, thinned so that every peak keeps its height."""
    own = [chunk for chunk in chunks if chunk.channel == channel]
    if not own:
        return []
    t = np.concatenate([c.t - piece.start + np.arange(len(c.samples)) / c.fs for c in own])
    samples = np.concatenate([chunk.samples for chunk in own])
    kept = np.flatnonzero((t >= 0) & (t < STRIP_S) & np.isfinite(samples))
    t, samples = t[kept], samples[kept]
    opens = np.diff((t * STEPS / STRIP_S).astype(int), prepend=-1) != 0
    step, firsts = opens.cumsum(), np.flatnonzero(opens)
    lowest, highest = (np.lexsort((sign * samples, step))[firsts] for sign in (1, -1))
    points: list[Point] = []
    longest_step_s = 2 * max(STRIP_S / STEPS, 1 / own[0].fs)
    for first, *extremes in np.column_stack((firsts, lowest, highest)).tolist():
        if points and t[first] - points[-1][0] > longest_step_s:
            points.append((0.0, None))
        points += [(t.item(index), samples.item(index)) for index in sorted(set(extremes))]
    return points


def _fitted(trace: list[Point], bottom: float = 0.05, top: float = 0.95) -> list[Point]:
    """The trace scaled to lie between two heights. Sensors have no common unit."""
    if not (values := [value for _, value in trace if value is not None]):
        return []
    low, extent = min(values), max(values) - min(values) or 1.0
    return [(x, v if v is None else bottom + (top - bottom) * (v - low) / extent) for x, v in trace]
