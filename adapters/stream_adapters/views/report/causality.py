"""The sections on Granger causality and on the baroreflex."""

from collections.abc import Mapping
from typing import Any

from stream_adapters.results.store import Results
from stream_adapters.results.summary import Summary, figure
from stream_adapters.views.direction import ECHO, tests_direction
from stream_adapters.views.report.charts import Chart, ticks_for
from stream_adapters.views.report.curves import Curves, baroreflex_figure
from stream_adapters.views.report.markup import Markup, note, section, table
from stream_adapters.views.report.pieces import (
    tested,
    withheld_blocks,
    withheld_section,
    without_old_direction_tests,
)
from stream_adapters.views.report.timeline import Timeline
from stream_engine.settings import BaroreflexSettings, GrangerSettings

GRANGER = {
    "total": "Total coupling",
    "resp_to_rr": "Breath to heart",
    "resp_to_rr_extended": "Breath to heart, extended",
    "rr_to_resp": "Heart to breath",
    "instantaneous": "Instantaneous",
}
BAROREFLEX = {
    "causal_gain": ("Causal gain, ms/mmHg", ".1f"),
    "gain": ("Noncausal gain, ms/mmHg", ".1f"),
    "coherence": ("Coherence", ".2f"),
    "sap_to_rr": ("Causal, pressure to RR", ".2f"),
    "rr_to_sap": ("Causal, RR to pressure", ".2f"),
    "frequency": ("Frequency, Hz", ".3f"),
}
LEAST_TREND_BLOCKS = 6


def granger_section(results: Results, summary: Summary, timeline: Timeline) -> Markup:
    granger = without_old_direction_tests(summary["granger"], summary)
    heading = "Direction of coupling"
    if not granger["usable"]:
        return Markup() if summary["no_coherence"] else withheld_section(heading, granger)
    rows = [
        [title, *(tested(granger, name + band, ".3f") for band in ("", "_lf", "_hf"))]
        for name, title in GRANGER.items()
    ]
    chart = Markup()
    if granger["usable"] >= LEAST_TREND_BLOCKS:
        lines = {name: GRANGER[name] for name in ("total", "resp_to_rr_extended", "rr_to_resp")}
        chart = _chart(results, timeline, "granger", "Granger causality, whole band", lines)
    return section(
        heading,
        table(["Granger causality", "Whole band", "LF", "HF"], rows),
        note(
            _blocks(granger, results.header.settings.granger, "total"),
            " The extended measure gives the effect within one beat to breathing. HF lies around "
            "the breathing rate. A band's share of a measure can be negative. ",
            ECHO,
            " That takes its test, which is made against hearts that answer the breath and never "
            "act back."
            if tests_direction(summary["version"])
            else " The earlier release that made these results had no sound test of that.",
        ),
        chart,
    )


def baroreflex_section(
    results: Results, summary: Summary, timeline: Timeline, curves: Curves
) -> Markup:
    baroreflex = summary["baroreflex"]
    if not baroreflex["usable"]:
        return withheld_section("Baroreflex", baroreflex)
    cells = [tested(baroreflex, name, spec) for name, (_, spec) in BAROREFLEX.items()]
    chart = Markup()
    if baroreflex["usable"] >= LEAST_TREND_BLOCKS:
        lines = {"gain": "Noncausal gain", "causal_gain": "Causal gain"}
        chart = _chart(results, timeline, "baroreflex", "Baroreflex gain, ms/mmHg", lines)
    return section(
        "Baroreflex",
        baroreflex_figure(results, timeline, curves),
        table(["", *(title for title, _ in BAROREFLEX.values())], [["Mean", *cells]]),
        note(
            _blocks(baroreflex, results.header.settings.baroreflex, "coherence"),
            f" Mean systolic pressure was {figure(baroreflex['sap_mmhg'], '.0f')} mmHg. Gains "
            "are averaged over all of those blocks, and mean little in one whose coherence is at "
            "chance.",
        ),
        chart,
    )


def _blocks(
    means: Mapping[str, Any], settings: GrangerSettings | BaroreflexSettings, measure: str
) -> str:
    order = (
        "each at its own model order"
        if settings.order == "aic"
        else f"at model order {settings.order}"
    )
    count = f"{means['usable']} of {means['blocks']}"
    words = f"Means over {count} blocks of {settings.beats} beats, {order}."
    if means[f"{measure}_significant_share"] is None:
        return words
    return f"{words} In brackets: the share of blocks beyond the 95% chance level."


def _chart(
    results: Results, timeline: Timeline, source: str, title: str, lines: Mapping[str, str]
) -> Markup:
    usable = f"SELECT max(t - t_start) FROM {source} WHERE status != 'withheld'"
    longest_s = results.query(usable).fetchone()[0]
    trends = timeline.means(source, list(lines), least_s=longest_s + 1)
    chart = Chart(timeline)
    chart.panel(title, ticks_for(trends.values(), 0))
    for (name, words), style in zip(lines.items(), ("all", "hf", "lf"), strict=False):
        chart.line(trends[name], style, words)
    chart.lanes("Withheld", {"Blocks": withheld_blocks(results, timeline, source)})
    return chart.figure(title, "")
