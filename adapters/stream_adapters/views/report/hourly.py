"""The section on band coherence by hour, night and day, after Niccolai et al."""

import math
from collections.abc import Iterator
from typing import Any

from stream_adapters.results.store import Results
from stream_adapters.results.summary import HOURLY_BANDS, PERIODS, Summary, figure, reasons_text
from stream_adapters.views.report.charts import Chart, box, rule
from stream_adapters.views.report.markup import Markup, join, note, section, small, table, tag
from stream_adapters.views.report.pieces import band_name, withheld_blocks, withheld_section
from stream_adapters.views.report.timeline import HOUR_S, LEFT, RIGHT, Timeline
from stream_engine.events import Hourly

# Mean and SD of VLF, LF and HF, from tables 1 and 2 of Niccolai et al., "Multichannel Spectral
# Analysis of R-R and Respiratory Series from 24-hour Holter Recordings".
PUBLISHED = {
    "Niccolai: 15 normal subjects": {
        "whole": ((0.36, 0.05), (0.40, 0.05), (0.66, 0.11)),
        "night": ((0.40, 0.05), (0.40, 0.08), (0.78, 0.09)),
        "day": ((0.34, 0.05), (0.39, 0.06), (0.57, 0.14)),
    },
    "Niccolai: 7 climbers at 5000 m": {
        "whole": ((0.34, 0.02), (0.51, 0.08), (0.62, 0.08)),
        "night": ((0.42, 0.06), (0.56, 0.11), (0.71, 0.10)),
        "day": ((0.32, 0.01), (0.46, 0.09), (0.57, 0.10)),
    },
}
PAPER_THRESHOLD = 0.5
EPOCH_BARS_UP_TO_S = 3 * HOUR_S  # so few hours would hide more than they show
MAX_BARS = 168
MAX_TABLE_HOURS = 50
COMPARABLE_HOURS = 6  # less than this says little about a night or a day


def hourly_section(results: Results, summary: Summary, timeline: Timeline) -> Markup:
    title = "Coherence by band, night and day"
    if not (summary["whole"]["hours"] or summary["epochs"]["usable"]):
        return Markup() if summary["no_coherence"] else withheld_section(title, summary["epochs"])
    return section(
        title,
        _chart(results, timeline),
        _periods(results, summary),
        _hours(results, timeline) if timeline.span_s > EPOCH_BARS_UP_TO_S else "",
    )


def _bars(results: Results, timeline: Timeline, band: str) -> Iterator[tuple[Any, ...]]:
    """Start, end, value, chance level, and whether there is reason for caution."""
    peak, level = f"{band}_peak", f"{band}_peak_threshold"
    if timeline.span_s <= EPOCH_BARS_UP_TO_S:
        return results.query(
            f"SELECT t_start, t, {peak}, {level}, status != 'ok' FROM epochs WHERE {peak} NOTNULL"
        )
    return results.query(
        f"SELECT min(t), max(t) + {HOUR_S}, avg({peak}), avg({level}), avg(status != 'ok') >= 0.5 "
        f"FROM hourly WHERE {peak} NOTNULL GROUP BY CAST(t / {HOUR_S} + 1.0001 AS INT) / ?",
        _hours_a_bar(timeline),
    )


def _hours_a_bar(timeline: Timeline) -> int:
    return math.ceil(timeline.span_s / HOUR_S / MAX_BARS)


def _chart(results: Results, timeline: Timeline) -> Markup:
    settings, chart = results.header.settings.hourly, Chart(timeline)
    for band in HOURLY_BANDS:
        chart.panel(band_name(band, getattr(settings, f"{band}_hz")), (0, 0.5, 1), height=66)
        for t_from, t_to, value, level, caution in _bars(results, timeline, band):
            left, right = timeline.x(t_from), timeline.x(t_to)
            inset = min(1.5, (right - left) / 6)
            left, right = left + inset, right - inset
            style = f"bar {band}" + (" caution" if caution else "")
            chart.add(box(left, chart.y(value), right, chart.y(0), class_=style))
            if caution:
                chart.box_key("caution, as with low coverage", class_="bar all caution")
            if level is not None:
                chart.add(rule(left, chart.y(level), right, chart.y(level), "line level"))
                chart.line_key("95% chance level", "level")
        half = chart.y(PAPER_THRESHOLD)
        chart.add(rule(LEFT, half, RIGHT, half, "line chance all"))
    chart.line_key("the paper's fixed 0.5", "chance all")
    chart.lanes("Withheld", {"Epochs": withheld_blocks(results, timeline, "epochs")})
    hours = _hours_a_bar(timeline)
    over = f"averaged over {'each hour' if hours == 1 else f'{hours} hours'}"
    return chart.figure(
        "Peak coherence in the VLF, LF and HF bands",
        f"The highest coherence in each band for epochs of {settings.beats} beats, "
        f"{'a bar for each' if timeline.span_s <= EPOCH_BARS_UP_TO_S else over}. "
        "A peak is biased upward, so judge it by its own chance level. "
        "There is no bar where no epoch was usable.",
    )


def _periods(results: Results, summary: Summary) -> Markup:
    settings = results.header.settings.hourly
    rows = [
        [
            period.capitalize(),
            *(figure(summary[period][f"{band}_peak"]) for band in HOURLY_BANDS),
            str(summary[period]["hours"]),
            f"{summary[period]['coverage']:.0%}" if summary[period]["hours"] else "-",
            *(
                small(f"{mean:.2f}", f"±{sd:.2f}")
                for group in PUBLISHED.values()
                for mean, sd in group[period]
            ),
        ]
        for period in PERIODS
    ]
    bands = [band.upper() for band in HOURLY_BANDS]
    remarks = [
        "The start time is unknown, so night and day cannot be told apart."
        if results.header.start is None
        else f"Night is {settings.night_start:02}:00 to {settings.night_end:02}:00.",
        "Coverage is the share of those clock hours that usable epochs cover.",
        "The published values are mean ± SD over 24-hour recordings with a piezo sensor. "
        "They are for orientation, and are not normal limits.",
    ]
    if summary["whole"]["hours"] < COMPARABLE_HOURS:
        remarks.append("This recording has too few usable hours to be compared with them.")
    groups = [("", 1), ("This recording", 5), *((name, 3) for name in PUBLISHED)]
    head = ["", *bands, "Hours", "Coverage", *bands, *bands]
    return tag("div", table(head, rows, groups=groups), note(" ".join(remarks)), class_="together")


def _hours(results: Results, timeline: Timeline) -> Markup:
    if timeline.span_s > MAX_TABLE_HOURS * HOUR_S:
        return note("Each hour's values are in hourly.csv.")
    hours = list(results.events(Hourly))
    mixed = len({hour.order for hour in hours} - {None}) > 1
    rows = [
        [
            join([timeline.label(hour.t + 0.5), tag("small", " night" * (hour.period == "night"))]),
            *(_peak(hour, band) for band in HOURLY_BANDS),
            *map(figure, (hour.ins_coherence_lf, hour.exp_coherence_lf)),
            *map(figure, (hour.ins_coherence_hf, hour.exp_coherence_hf)),
            figure(hour.heart_rate, ".0f"),
            figure(hour.breath_rate, ".1f"),
            f"{hour.coverage:.0%}",
            tag("small", _remark(hour, with_order=mixed)),
        ]
        for hour in hours
    ]
    head = [
        "Hour",
        "VLF",
        "LF",
        "HF",
        "INS",
        "EXP",
        "INS",
        "EXP",
        "Heart",
        "Breath",
        "Coverage",
        "",
    ]
    groups = [("", 1), ("Band peak", 3), ("LF mean", 2), ("HF mean", 2), ("Per minute", 2), ("", 2)]
    remarks = note(
        "A peak in bold is beyond its 95% chance level." * bool(results.header.settings.surrogates),
        " INS and EXP means can be compared only between hours of one model order." * mixed,
    )
    listing = table(head, rows, groups=groups, style="figures dense remarks")
    return tag("div", listing, remarks, class_="together")


def _remark(hour: Hourly, *, with_order: bool) -> str:
    order = f"order {hour.order}" if with_order and hour.order else ""
    return "; ".join(filter(None, [order, reasons_text(hour.reasons.split(";")[::-1], 1)]))


def _peak(hour: Hourly, band: str) -> str:
    value = figure(getattr(hour, f"{band}_peak"))
    return tag("b", value) if getattr(hour, f"{band}_peak_significant") else value
