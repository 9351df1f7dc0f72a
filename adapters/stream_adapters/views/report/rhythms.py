"""The section on each series by itself: the spectra of heart period and breathing (Niccolai's
figure 1), and the mean heart period over the breath. None of it rests on a model.

A bounded number of pieces is taken evenly from the recording and from each condition.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from stream_adapters.results.store import Results
from stream_adapters.results.summary import Summary
from stream_adapters.views.report.charts import outline, ticks_for
from stream_adapters.views.report.grid import Grid
from stream_adapters.views.report.markup import Markup, note, section, tag
from stream_adapters.views.report.series import Piece, read_piece
from stream_adapters.views.report.timeline import Point, Timeline
from stream_engine.analyses.pooling import CRITICAL
from stream_engine.arrays import Floats
from stream_engine.events import CURVE_HZ
from stream_engine.marks import Stretch
from stream_engine.signals.stage import GRID_HZ

SHORTEST_PIECE_S, PIECE_S = 50.0, 120.0
MAX_PIECES = 60
MOST_BRIDGED = 0.1  # of a piece; a straight line over more would take power from its spectrum
MOST_UNCERTAIN_S = 0.25  # as for the phases' coherence
BINS_A_PHASE = 5
FEWEST_IN_A_BIN = 5
_HZ = np.array(CURVE_HZ)


def rhythms_section(results: Results, summary: Summary, timeline: Timeline) -> Markup:
    parts = {label: s for label, s in timeline.conditions.items() if piece_spans(s)}
    styles = timeline.styles | {"": "all"}
    pieces = {
        label: [read_piece(results, *span) for span in piece_spans(stretches)]
        for label, stretches in (parts if len(parts) > 1 else {"": timeline.good}).items()
    }
    settings, grid = (
        results.header.settings,
        Grid(2 if summary["breaths"]["count"] in (0, None) else 3),
    )
    heart, breath = (_mean_spectra(pieces, of) for of in (heart_spectrum, flow_spectrum))
    peak = max((value or 0 for line in breath.values() for _, value in line), default=0)
    breath = {k: [(hz, v and v / peak) for hz, v in line] for k, line in breath.items() if peak}
    flow = "Breathing from the ECG" if settings.resp.kind == "ecg" else "Flow"
    for title, lines in (("Heart period, ms²/Hz", heart), (f"{flow}, share of peak", breath)):
        if lines:
            grid.by_frequency(title, ticks_for(lines.values(), 0), settings.rolling.lf_hz)
            for label, line in lines.items():
                grid.line(line, styles[label], label)
    caption = (
        f"Power spectra, as means over pieces of up to {PIECE_S:g} s with few bad beats and gaps. "
        "Sinus arrhythmia is a peak of the heart period at the frequency of breathing."
    )
    cycles = {
        k: cycle for k, some in pieces.items() if (cycle := over_the_breath(some)) is not None
    }
    if cycles:
        _cycle_panel(grid, cycles, styles)
        caption += (
            " On the right, each interval stands at its midpoint, with both phases stretched to "
            "one length; the band is the 95% interval of the mean."
        ) + " A thermistor's lag shifts that curve." * (settings.resp.kind == "thermistor")
    if not grid.panels:
        return Markup()
    lacking = _lacking(results, summary, has_flow=bool(breath), has_cycle=bool(cycles))
    return section(
        "The rhythms of heart and breath",
        grid.figure("Spectra, and the heart period over the breath", caption),
        note(lacking) if lacking else "",
    )


def _lacking(results: Results, summary: Summary, *, has_flow: bool, has_cycle: bool) -> str:
    if results.header.settings.resp.kind == "ecg":
        return "Breathing derived from the ECG has no phases to follow the heart period through."
    if not summary["breaths"]["count"]:
        return ""
    if not results.query("SELECT 1 FROM flow LIMIT 1").fetchone():
        return "The earlier release that made these results did not keep the flow for a spectrum."
    if not has_cycle:
        return (
            "The heart period over the breath is left out: too few normal beats lie in whole "
            "breaths, or the two signals are not known to be in step."
        )
    return "" if has_flow else "The flow has too many gaps for a spectrum."


def piece_spans(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Pieces that overlap by half, none across a stretch's end, and thinned evenly if many."""
    spans: list[Stretch] = []
    for start, end in stretches:
        if (length := min(end - start, PIECE_S)) >= SHORTEST_PIECE_S:
            count = 1 + round(2 * (end - start - length) / PIECE_S)
            spans += [(t, t + length) for t in np.linspace(start, end - length, count).tolist()]
    return spans[:: math.ceil(len(spans) / MAX_PIECES) or 1]


def heart_spectrum(piece: Piece) -> Floats | None:
    """Taken at the beats themselves, so that no interpolation weakens HF."""
    if np.nansum(piece.nn_ms) / 1000 < (1 - MOST_BRIDGED) * (piece.end - piece.start):
        return None
    below_half_the_rate = 500 / np.nanmean(piece.nn_ms) > _HZ
    return np.where(below_half_the_rate, _periodogram(piece.beat_t, piece.nn_ms), np.nan)


def flow_spectrum(piece: Piece) -> Floats | None:
    if np.isnan(piece.flow).mean() > MOST_BRIDGED:
        return None
    tapered, taper = _tapered(piece.flow_t, piece.flow)
    transform = np.fft.rfft(tapered, round(GRID_HZ / CURVE_HZ[1]))[: len(CURVE_HZ)]
    power: Floats = 2 * np.abs(transform) ** 2 / (GRID_HZ * taper @ taper)
    return power


def _periodogram(t: Floats, values: Floats) -> Floats:
    """One-sided power density at uneven times, each value standing for the time around it."""
    tapered, taper = _tapered(t, values)
    steps = np.gradient(t)
    turns = np.exp(-2j * np.pi * CURVE_HZ[1] * (t - t[0]))  # each frequency is a multiple of this
    transform = (tapered * steps) @ np.vander(turns, len(CURVE_HZ), increasing=True)
    power: Floats = 2 * np.abs(transform) ** 2 / (taper**2 @ steps)
    return power


def _tapered(t: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Bridged, detrended and under a Hann window; and that window."""
    known = np.isfinite(values)
    taper = np.sin(np.pi * (t - t[0]) / (t[-1] - t[0])) ** 2
    return _detrended(t, np.interp(t, t[known], values[known])) * taper, taper


def _detrended(t: Floats, values: Floats) -> Floats:
    centred = t - t.mean()
    flat: Floats = values - values.mean() - centred * (centred @ values) / (centred @ centred)
    return flat


def _mean_spectra(
    pieces: Mapping[str, Sequence[Piece]], spectrum_of: Callable[[Piece], Floats | None]
) -> dict[str, list[Point]]:
    """Each mean stops at the first frequency that most of its pieces lack."""
    lines = {}
    for label, some in pieces.items():
        if spectra := [found for piece in some if (found := spectrum_of(piece)) is not None]:
            counts, sums = np.isfinite(spectra).sum(axis=0), np.nansum(spectra, axis=0)
            lines[label] = [
                (hz, total / count if 2 * count > len(spectra) else None)
                for hz, total, count in zip(CURVE_HZ, sums.tolist(), counts.tolist(), strict=True)
            ]
    return lines


def over_the_breath(pieces: Sequence[Piece]) -> Floats | None:
    """Rows of phase, the mean of the intervals less their trend, and its standard error.

    The phase runs from 0 to 1 through inspiration, and on to 2 through expiration.
    """
    by_beat: dict[float, tuple[float, float]] = {}  # pieces overlap, and a beat counts once
    for piece in pieces:
        normal = np.isfinite(piece.nn_ms)
        if normal.sum() < FEWEST_IN_A_BIN or piece.uncertainty_s > MOST_UNCERTAIN_S:
            continue
        t, nn_ms = piece.beat_t[normal], piece.nn_ms[normal]
        midpoints, edges = t - nn_ms / 2000, piece.breaths.ravel()
        after = edges.searchsorted(midpoints, "right")
        inside = after % 3 > 0
        opened, closed = edges[after[inside] - 1], edges[after[inside]]
        phases = after[inside] % 3 - 1 + (midpoints[inside] - opened) / (closed - opened)
        found = zip(phases.tolist(), _detrended(t, nn_ms)[inside].tolist(), strict=True)
        by_beat.update(zip(t[inside].tolist(), found, strict=True))
    phase, deviation = np.array(list(by_beat.values())).reshape(-1, 2).T
    bins = [deviation[(phase * BINS_A_PHASE).astype(int) == n] for n in range(2 * BINS_A_PHASE)]
    if min(map(len, bins)) < FEWEST_IN_A_BIN:
        return None
    return np.array(
        [
            ((n + 0.5) / BINS_A_PHASE, values.mean(), values.std(ddof=1) / math.sqrt(len(values)))
            for n, values in enumerate(bins)
        ]
    )


def _cycle_panel(grid: Grid, cycles: Mapping[str, Floats], styles: Mapping[str, str]) -> None:
    bands = {
        label: [(x, mean + CRITICAL * se) for x, mean, se in cycle.tolist()]
        + [(x, mean - CRITICAL * se) for x, mean, se in cycle[::-1].tolist()]
        for label, cycle in cycles.items()
    }
    names = {0.5: "Inspiration", 1.5: "Expiration"}
    grid.panel(
        "Heart period less its mean, ms", (0, 1, 2), ticks_for(bands.values()), x_names=names
    )
    for label, cycle in cycles.items():
        edge = outline((grid.x(x), grid.y(y)) for x, y in bands[label])
        grid.add(tag("path", d=f"{edge}Z", class_=f"tint {styles[label]}"))
        grid.line([(x, mean) for x, mean, _ in cycle.tolist()], styles[label], label)
