"""Coupling by frequency, from the stored curves: Fonseca's figures 5 and 6, and Faes's 1 and 3."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

from stream_adapters.results.store import Results
from stream_adapters.results.summary import PHASES, Summary
from stream_adapters.views.direction import ECHO
from stream_adapters.views.report.charts import UNIT_RANGE, shortened, ticks_for
from stream_adapters.views.report.grid import Grid
from stream_adapters.views.report.markup import Markup, note, section
from stream_adapters.views.report.pieces import PHASE_NAMES
from stream_adapters.views.report.timeline import Point, Timeline
from stream_engine.events import CURVE_HZ, Curve
from stream_engine.settings import RollingSettings

Curves: TypeAlias = Mapping[str, Mapping[str, list[Point]]]
"""By condition, which is "" for the whole recording, and then by name."""

MEASURES = {
    "coherence": "Coherence",
    "resp_to_rr": "Causal, breath to heart",
    "rr_to_resp": "Causal, heart to breath",
    "gain_resp_to_rr": "Gain, ms per unit of flow",
    "gain_rr_to_resp": "Gain, units of flow per ms",
}
MAX_DOTS = 80
MAX_BAROREFLEX_ROWS = 4


def read_curves(results: Results) -> Curves:
    curves: dict[str, dict[str, list[Point]]] = defaultdict(dict)
    for curve in results.events(Curve):
        curves[curve.condition][curve.name] = list(zip(CURVE_HZ, curve.values, strict=True))
    return dict(curves)


def curves_section(results: Results, summary: Summary, curves: Curves) -> Markup:
    if not summary["rolling"]["all"]["usable"]:
        return Markup()
    grid, whole = Grid(3), curves.get("", {})
    drawn = [
        measure
        for measure, title in MEASURES.items()
        if phases_panel(grid, title, whole, measure, results.header.settings.rolling)
    ]
    caption = [
        "The curves are of one model for each phase, fitted to the whole recording or to four "
        "hours taken evenly from it. They may differ from the means of the shorter windows below."
        * bool(drawn),
        ECHO * ("rr_to_resp" in drawn),
        _against_rate(grid, results, summary),
    ]
    if not whole:
        lacking = (
            "The curves by frequency are made when an analysis or a run ends, and these results "
            "have none. Analyse the recording again to get them."
        )
    elif drawn == ["coherence"]:
        lacking = "The timing of this respiration allows no causal coherence and no gain."
    else:
        lacking = "" if drawn else "Too much of the recording is unusable for one model of it all."
    return section(
        "Coupling by frequency",
        grid.figure("Coherence and gain by frequency", " ".join(filter(None, caption))),
        note(lacking) if lacking else "",
    )


def phases_panel(
    grid: Grid,
    title: str,
    curves: Mapping[str, list[Point]],
    measure: str,
    settings: RollingSettings,
) -> bool:
    """Add one measure of the three phases, if it has a curve. Below the high-pass it has none."""
    lines = {
        phase: [point for point in curves[name] if point[0] >= settings.highpass_hz]
        for phase in PHASES
        if (name := f"{phase}_{measure}") in curves
    }
    if lines:
        ticks = ticks_for(lines.values(), 0) if "gain" in measure else UNIT_RANGE
        grid.by_frequency(title, ticks, settings.lf_hz)
        for phase, points in lines.items():
            grid.line(points, phase, PHASE_NAMES[phase])
    return bool(lines)


def _against_rate(grid: Grid, results: Results, summary: Summary) -> str:
    """Add the panel of LF coherence against the breathing rate, and return its caption."""
    order = summary["rolling"]["order"]
    rows = results.query(
        "SELECT breath_rate, all_coherence_lf, ins_coherence_lf, exp_coherence_lf FROM rolling "
        "WHERE breath_rate NOTNULL AND all_order = coalesce(?, all_order) ORDER BY t",
        order,
    )
    windows = summary["rolling"]["orders"].get(str(order), summary["rolling"]["all"]["usable"])
    every = math.ceil(windows / MAX_DOTS)
    if not (kept := [row for index, row in enumerate(rows) if not index % every]):
        return ""
    rates = [row[0] for row in kept]
    ticks = ticks_for([], min(rates) - 0.5, max(rates) + 0.5)
    grid.panel("LF coherence by breathing rate", ticks, x_title="Breaths a minute")
    for column, phase in enumerate(PHASES, 1):
        if points := [(row[0], row[column]) for row in kept if row[column] is not None]:
            grid.dots(points, f"cloud {phase}")
            grid.line_key(PHASE_NAMES[phase], phase)
    return f"Each dot is a window{f' at model order {order}' if order else ''}."


def baroreflex_figure(results: Results, timeline: Timeline, curves: Curves) -> Markup:
    """A row for each of the first few conditions or, if none has curves, for the recording."""
    having = [label for label in timeline.conditions if _has_baroreflex(curves, label)]
    labels = having[:MAX_BAROREFLEX_ROWS] or [""] * _has_baroreflex(curves, "")
    band, grid = results.header.settings.baroreflex.band_hz, Grid(3)
    gains = {"gain": ("all", "Noncausal"), "causal_gain": ("hf", "Causal, pressure to RR")}
    gain_ticks = ticks_for([curves[label][f"baroreflex_{n}"] for label in labels for n in gains], 0)
    panels = {
        "Coherence": {"coherence": gains["gain"]},
        "Causal coherence": {
            "sap_to_rr": gains["causal_gain"],
            "rr_to_sap": ("lf", "Causal, RR to pressure"),
        },
        "Gain, ms/mmHg": gains,
    }
    for label in labels:
        own = {name.removeprefix("baroreflex_"): points for name, points in curves[label].items()}
        for title, lines in panels.items():
            heading = f"{shortened(label, 16)}: {title[0].lower()}{title[1:]}" if label else title
            grid.by_frequency(heading, gain_ticks if lines is gains else UNIT_RANGE, band)
            for name, (style, words) in lines.items():
                if lines is gains:
                    grid.line(own[name], f"{style} faint")
                    grid.line(_where_coherent(own, name), style)
                else:
                    grid.line(own[name], style, words)
                    grid.line(own.get(f"{name}_threshold", []), f"chance {style}")
        if "coherence_threshold" in own:
            grid.line_key("95% chance level", "chance all")
    return grid.figure(
        "Baroreflex coherence and gain by frequency",
        "Systolic pressure and heart period, as means over the blocks. A gain is pale where its "
        "coherence is at chance. These chance levels hold for one frequency at a time; the table's "
        "allow for the choice of the highest coherence in the band.",
    )


def _has_baroreflex(curves: Curves, label: str) -> bool:
    return "baroreflex_coherence" in curves.get(label, ())


def _where_coherent(curves: Mapping[str, list[Point]], gain: str) -> list[Point]:
    coherence = "coherence" if gain == "gain" else "sap_to_rr"
    if not (levels := curves.get(f"{coherence}_threshold")):
        return curves[gain]
    together = zip(curves[gain], curves[coherence], levels, strict=True)
    return [
        (hz, value if (found or 0) > (level or 1) else None)
        for (hz, value), (_, found), (_, level) in together
    ]
