"""The section on coherence in inspiration and expiration."""

from collections.abc import Mapping
from itertools import chain, product
from typing import Any

from stream_adapters.results.store import Results
from stream_adapters.results.summary import BANDS, PHASES, Summary, figure, reasons_text
from stream_adapters.views.direction import ECHO
from stream_adapters.views.report.charts import Chart, ticks_for
from stream_adapters.views.report.curves import MEASURES
from stream_adapters.views.report.markup import Markup, note, section, table
from stream_adapters.views.report.pieces import (
    PHASE_NAMES,
    band_name,
    tested,
    without_old_direction_tests,
)
from stream_adapters.views.report.timeline import Lane, Timeline
from stream_engine.analyses.pooling import CRITICAL
from stream_engine.events import REASONS
from stream_engine.settings import RollingSettings

PLACES = (*BANDS, "breath")


def rolling_section(results: Results, summary: Summary, timeline: Timeline) -> Markup:
    rolling = summary["rolling"]
    if not any(rolling[phase]["usable"] for phase in PHASES):
        return Markup()
    settings = results.header.settings.rolling
    return section(
        "Coherence over time, in inspiration and expiration",
        _chart(results, rolling, timeline),
        _table(summary),
        note(
            _which_windows(rolling, settings)
            + (
                "In brackets: the share of windows beyond the chance level, which is about 5% "
                "for unrelated signals. "
                if results.header.settings.surrogates
                else ""
            )
            + "Gains carry the sensor's own unit. The method was published for airflow at rest, "
            "and INS and EXP coherence differ even where the heart's response is constant: only "
            "the asymmetry speaks of the reflex. The resolved coherence is fitted at order 16, "
            "which keeps the breathing peak out of the other band. " + ECHO
        ),
        _reasons(rolling, "withheld", "Windows withheld"),
        _reasons(rolling, "caution", "Windows kept with a caution"),
    )


def _which_windows(rolling: Mapping[str, Any], settings: RollingSettings) -> str:
    if settings.order == "aic":
        return "Means over windows that each chose their own model order, so orders are mixed. "
    if len(rolling["orders"]) > 1:
        return (
            f"Means over the {rolling['orders'][str(rolling['order'])]:,} windows at model order "
            f"{rolling['order']}, the commonest, since other orders cannot be compared with it. "
        )
    return f"Means over the windows that gave a value, at model order {rolling['order']}. "


def _chart(results: Results, rolling: Mapping[str, Any], timeline: Timeline) -> Markup:
    settings = results.header.settings.rolling
    mixed = len(rolling["orders"]) > 1
    # One line for each order, since a mean over two would be a value of neither.
    orders = {
        f"CASE WHEN all_order = {order} THEN {{}} END": ""
        if int(order) == rolling["order"]
        else " faint"
        for order in rolling["orders"]
        if mixed
    } or {"{}": ""}
    values = [f"{phase}_coherence_{place}" for phase in PHASES for place in PLACES]
    with_tests = bool(results.header.settings.surrogates)
    tests = [f"{name}_threshold" for name in values] if with_tests else []
    margins = [f"{sign}{CRITICAL} * asymmetry_se" for sign in "+-"]
    by_order = [only.format(name) for only in orders for name in (*values, *tests)]
    trends = timeline.means("rolling", [*by_order, "asymmetry", *margins], least_s=settings.hop_s)
    titles = (band_name("lf", settings.lf_hz), band_name("hf", settings.hf_hz))

    chart = Chart(timeline)
    for place, title in zip(PLACES, (*titles, "At the breathing rate"), strict=True):
        chart.panel(title)
        for (only, look), phase in product(orders.items(), PHASES):
            name = f"{phase}_coherence_{place}"
            chart.line(trends.get(only.format(f"{name}_threshold"), []), f"chance {phase}{look}")
            chart.line(trends[only.format(name)], phase + look, "" if look else PHASE_NAMES[phase])
    if mixed:
        chart.line_key(
            f"at a model order other than {rolling['order']}: not comparable", "all faint"
        )
    if with_tests:
        chart.line_key("95% chance level, in the phase's colour", "chance all")
    if any(value is not None for _, value in trends["asymmetry"]):
        title = "Asymmetry: above 0, the heart answers inflow more than outflow"
        chart.panel(title, ticks_for([trends[name] for name in ("asymmetry", *margins)]), height=72)
        for margin in margins:
            chart.line(trends[margin], "chance all")
        chart.line(trends["asymmetry"], "all")
    chart.lanes("Withheld", _withheld(results, rolling, timeline))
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


def _withheld(results: Results, rolling: Mapping[str, Any], timeline: Timeline) -> dict[str, Lane]:
    """Where each phase has no value and why, counting the times that have no window at all."""
    hop_s = results.header.settings.rolling.hop_s
    lanes = {phase: Lane(timeline) for phase in PHASES}
    reached = timeline.begin_s
    for (t,) in chain(results.query("SELECT t FROM rolling ORDER BY t"), [(timeline.end_s,)]):
        if t - reached >= 2 * hop_s:
            again = reached > timeline.begin_s
            absent = "no signal, or warming up again" if again else REASONS["warming_up"]
            for lane in lanes.values():
                lane.mark(reached, t - hop_s, absent)
        reached = t
    for phase, lane in lanes.items():
        sql = f"SELECT t, {phase}_reasons FROM rolling WHERE {phase}_status = 'withheld'"
        for t, reasons in results.query(sql) if rolling[phase]["withheld"] else ():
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


def _table(summary: Summary) -> Markup:
    rolling = summary["rolling"]
    means = {phase: without_old_direction_tests(rolling[phase], summary) for phase in PHASES}
    shown = [phase for phase in PHASES if rolling[phase]["usable"]]
    columns = list(product(PLACES, shown))
    rows = [
        [title]
        + [
            tested(means[phase], f"{name}_{place}", ".3g" if "gain" in name else ".2f")
            for place, phase in columns
        ]
        for name, title in MEASURES.items()
    ]
    levels = [rolling[phase][f"coherence_{place}_threshold"] for place, phase in columns]
    rows.insert(1, ["Its 95% chance level", *map(figure, levels)])
    resolved = (
        tested(rolling, f"resolved_coherence_{place}") if phase == "all" else ""
        for place, phase in columns
    )
    rows.append(["Resolved coherence", *resolved])
    return table(
        ["", *(phase.upper() for _, phase in columns)],
        [row for row in rows if set(row[1:]) - {"-", ""}],
        groups=[("", 1), *((name, len(shown)) for name in ("LF", "HF", "At the breathing rate"))],
        style="figures wide",
    )
