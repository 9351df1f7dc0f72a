"""The section on coherence in inspiration and expiration."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

from stream_adapters.results.store import Results
from stream_adapters.results.summary import BANDS, PHASES, Summary, figure, reasons_text
from stream_adapters.views.report.charts import Chart, ticks_for
from stream_adapters.views.report.markup import Markup, note, section, table
from stream_adapters.views.report.pieces import band_name, tested
from stream_adapters.views.report.timeline import Lane, Timeline
from stream_engine.analyses.pooling import CRITICAL
from stream_engine.events import REASONS
from stream_engine.settings import RollingSettings

PHASE_NAMES = {"all": "ALL: whole breath", "ins": "INS: inspiration", "exp": "EXP: expiration"}
PLACES = (*BANDS, "breath")
MEASURES = {
    "coherence": "Coherence",
    "resp_to_rr": "Causal, breath to heart",
    "rr_to_resp": "Causal, heart to breath",
    "gain_resp_to_rr": "Gain, ms per unit of flow",
    "gain_rr_to_resp": "Gain, units of flow per ms",
}


def rolling_section(results: Results, summary: Summary, timeline: Timeline) -> Markup:
    rolling = summary["rolling"]
    if not any(rolling[phase]["usable"] for phase in PHASES):
        return Markup()
    settings = results.header.settings.rolling
    return section(
        "Coherence in inspiration and expiration",
        _chart(results, settings, timeline),
        _table(rolling),
        note(
            "Means over the windows that gave a value. "
            + (
                "In brackets: the share of windows beyond the chance level, which is about 5% "
                "for unrelated signals. "
                if results.header.settings.surrogates
                else ""
            )
            + "Gains carry the sensor's own unit. The method was published for airflow at rest, "
            "and INS and EXP coherence differ even where the heart's response is constant: only "
            "the asymmetry speaks of the reflex. The resolved coherence is fitted at order 16, "
            "which keeps the breathing peak out of the other band."
        ),
        _reasons(rolling, "withheld", "Windows withheld"),
        _reasons(rolling, "caution", "Windows kept with a caution"),
    )


def _chart(results: Results, settings: RollingSettings, timeline: Timeline) -> Markup:
    values = [f"{phase}_coherence_{place}" for phase in PHASES for place in PLACES]
    with_tests = bool(results.header.settings.surrogates)
    tests = [f"{name}_threshold" for name in values] if with_tests else []
    margins = [f"{sign}{CRITICAL} * asymmetry_se" for sign in "+-"]
    trends = timeline.means(
        "rolling", [*values, *tests, "asymmetry", *margins], least_s=settings.hop_s
    )
    titles = (band_name("lf", settings.lf_hz), band_name("hf", settings.hf_hz))

    chart = Chart(timeline)
    for place, title in zip(PLACES, (*titles, "At the breathing rate"), strict=True):
        chart.panel(title)
        for phase in PHASES:
            name = f"{phase}_coherence_{place}"
            chart.line(trends.get(f"{name}_threshold", []), f"chance {phase}")
            chart.line(trends[name], phase, PHASE_NAMES[phase])
    if with_tests:
        chart.line_key("95% chance level, in the phase's colour", "chance all")
    if any(value is not None for _, value in trends["asymmetry"]):
        title = "Asymmetry: above 0, the heart answers inflow more than outflow"
        chart.panel(title, ticks_for([trends[name] for name in ("asymmetry", *margins)]), height=72)
        for margin in margins:
            chart.line(trends[margin], "chance all")
        chart.line(trends["asymmetry"], "all")
    chart.lanes("Withheld", _withheld(results, timeline))
    return chart.figure(
        "Trends of coherence for the whole breath, inspiration and expiration",
        f"Squared coherence of heart period and breathing over the {settings.window_s:g} s up to "
        f"each time; the first windows are shorter.{timeline.step_note(settings.hop_s)} "
        + (
            "A solid line above its dashed one is coupling beyond chance. "
            if with_tests
            else "Surrogate tests were off, so there are no chance levels. "
        )
        + "Chance alone makes INS look higher than EXP, because it has fewer samples.",
    )


def _withheld(results: Results, timeline: Timeline) -> dict[str, Lane]:
    """Where each phase has no value and why, counting the times that have no window at all."""
    hop_s = results.header.settings.rolling.hop_s
    lanes = {phase: Lane(timeline) for phase in PHASES}
    reached = 0.0
    for (t,) in chain(results.query("SELECT t FROM rolling ORDER BY t"), [(timeline.span_s,)]):
        if t - reached >= 2 * hop_s:
            absent = "no signal, or warming up again" if reached else REASONS["warming_up"]
            for lane in lanes.values():
                lane.mark(reached, t - hop_s, absent)
        reached = t
    for phase, lane in lanes.items():
        sql = f"SELECT t, {phase}_reasons FROM rolling WHERE {phase}_status = 'withheld'"
        for t, reasons in results.query(sql):
            lane.mark(t - hop_s, t, reasons_text(reasons.split(";"), 1))
    return {phase.upper(): lane for phase, lane in lanes.items()}


def _reasons(rolling: Mapping[str, Any], status: str, title: str) -> Markup:
    tallies = [rolling[phase][status] for phase in PHASES]
    rows = [
        [reasons_text([code]), *(f"{tally.get(code, 0):,}" for tally in tallies)]
        for code in dict.fromkeys(code for tally in tallies for code in tally)
    ]
    head = [f"{title}, of {rolling['windows']:,}", *(phase.upper() for phase in PHASES)]
    return table(head, rows, style="figures dense") if rows else Markup()


def _table(rolling: Mapping[str, Any]) -> Markup:
    rows = [
        [title]
        + [
            tested(rolling[phase], f"{name}_{band}", ".3g" if "gain" in name else ".2f")
            for band in BANDS
            for phase in PHASES
        ]
        for name, title in MEASURES.items()
    ]
    levels = [rolling[phase][f"coherence_{band}_threshold"] for band in BANDS for phase in PHASES]
    if any(levels):
        rows.insert(1, ["Its 95% chance level", *map(figure, levels)])
    if rolling["resolved_coherence_lf"] is not None:
        lf, hf = (tested(rolling, f"resolved_coherence_{band}") for band in BANDS)
        rows.append(["Resolved coherence", lf, "", "", hf, "", ""])
    rows.append(
        ["Windows with a value", *(f"{rolling[phase]['usable']:,}" for phase in PHASES * 2)]
    )
    return table(
        ["", *(phase.upper() for phase in PHASES * 2)], rows, groups=[("", 1), ("LF", 3), ("HF", 3)]
    )
