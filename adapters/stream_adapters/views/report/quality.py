"""The sections on the signals themselves: rates, gaps, what was withheld, and events."""

import heapq
from collections import Counter
from dataclasses import dataclass, field

from stream_adapters.results.store import Results
from stream_adapters.results.summary import (
    TRUE_RR_MS,
    Summary,
    duration_text,
    figure,
)
from stream_adapters.views.report.charts import Chart, ticks_for
from stream_adapters.views.report.episodes import Episode, episodes
from stream_adapters.views.report.markup import Markup, note, section, table
from stream_adapters.views.report.timeline import Lane, Timeline
from stream_engine.events import BEAT_LABELS
from stream_engine.signals.stage import CHANNEL_NAMES, GAP_REASONS

VARIABILITY = {
    "mean_nn_ms": ("Mean NN, ms", ".0f"),
    "sdnn_ms": ("SDNN, ms", ".1f"),
    "rmssd_ms": ("RMSSD, ms", ".1f"),
    "lf_power_ms2": ("LF, ms²", ".0f"),
    "hf_power_ms2": ("HF, ms²", ".0f"),
    "ti_s": ("Ti, s", ".2f"),
    "te_s": ("Te, s", ".2f"),
}
LISTED_PER_KIND = 8
MAX_LISTED = 60
BREATH_STEP_S = 15.0  # even at four breaths a minute, each step then holds one


@dataclass
class Tally:
    """The episodes of one kind."""

    lane: Lane
    count: int = 0
    total_s: float = 0.0
    longest: list[tuple[float, int, Episode]] = field(default_factory=list)


def tally_episodes(results: Results, timeline: Timeline) -> dict[str, Tally]:
    """The episodes by their name for a reader, such as 'ECG gap' or 'Apnoea'."""
    tallies: dict[str, Tally] = {}
    for episode in episodes(results):
        notice = episode.notice
        name = cause = episode.name.replace("_", " ").capitalize()
        if notice.reason == "marked_bad":
            if notice.channel != "ecg":  # every channel reports it, and it counts once
                continue
            name = cause = "Marked as bad"
        elif episode.name == "gap" and notice.channel:
            name = f"{CHANNEL_NAMES[notice.channel]} gap"
            cause = GAP_REASONS.get(str(notice.reason), cause)
        if name not in tallies:
            tallies[name] = Tally(Lane(timeline))
        tally = tallies[name]
        tally.count += 1
        if episode.duration_s:
            tally.total_s += episode.duration_s
            tally.lane.mark(notice.t, notice.t + episode.duration_s, cause.lower())
        keep = heapq.heappush if tally.count <= LISTED_PER_KIND else heapq.heappushpop
        keep(tally.longest, (episode.duration_s or 0.0, -tally.count, episode))
    return tallies


def signals_section(
    results: Results, summary: Summary, timeline: Timeline, tallies: dict[str, Tally]
) -> Markup:
    chart = Chart(timeline)
    for source, length, in_a_minute, least_s, title in (
        ("beats", TRUE_RR_MS, 60_000, 0.0, "Heart rate, beats a minute"),
        ("breaths", "t_end - t", 60, BREATH_STEP_S, "Breathing rate, breaths a minute"),
    ):
        if summary[source]["count"]:
            lengths = timeline.means(source, [length], least_s=least_s)[length]
            rates = [(t, in_a_minute / mean if mean else None) for t, mean in lengths]
            chart.panel(title, ticks_for([rates]), height=66)
            chart.line(rates, "all")
    lanes = {name.split()[0]: tally.lane for name, tally in tallies.items() if tally.total_s}
    chart.lanes("Gaps and episodes", lanes)
    drawn = lanes or summary["beats"]["count"] or summary["breaths"]["count"]
    caption = "A low mark in a strip fills less than half of its time." if lanes else ""
    return section(
        "Rates and signal quality",
        chart.figure("Heart rate, breathing rate and gaps", caption) if drawn else "",
        _variability(summary),
        _labels(results, summary),
        "" if drawn else note("No beats and no breaths were found."),
    )


def _variability(summary: Summary) -> Markup:
    rolling = summary["rolling"]
    if all(rolling[name] is None for name in VARIABILITY):
        return Markup()
    cells = [figure(rolling[name], spec) for name, (_, spec) in VARIABILITY.items()]
    head = ["Variability", *(title for title, _ in VARIABILITY.values())]
    return table(head, [["Mean of the windows", *cells]])


def _labels(results: Results, summary: Summary) -> Markup:
    total = summary["beats"]["count"]
    if not total:
        return Markup()
    counts = Counter(
        label for (label,) in results.query("SELECT label FROM beats WHERE label != 'normal'")
    )
    counts["normal"] = total - counts.total()
    rows = [
        ["Count", *(f"{counts[label]:,}" for label in BEAT_LABELS)],
        ["Share", *(f"{counts[label] / total:.1%}" for label in BEAT_LABELS)],
    ]
    return table(["Beats", *(label.capitalize() for label in BEAT_LABELS)], rows)


def events_section(timeline: Timeline, tallies: dict[str, Tally]) -> Markup:
    if not tallies:
        return section("Events", note("There were no gaps, warnings or other events."))
    kept = [episode for tally in tallies.values() for _, _, episode in tally.longest]
    listed = sorted(kept, key=lambda episode: episode.notice.t)[:MAX_LISTED]
    rows = [
        [
            timeline.label(episode.notice.t, seconds=True),
            "" if episode.duration_s is None else duration_text(episode.duration_s),
            episode.notice.message,
        ]
        for episode in listed
    ]
    listing = table([timeline.title, "Lasted", "Event"], rows, style="words dense")
    total = sum(tally.count for tally in tallies.values())
    if total == len(listed):
        return section("Events", listing)
    counts = [
        [name, f"{tally.count:,}", duration_text(tally.total_s) if tally.total_s else ""]
        for name, tally in tallies.items()
    ]
    return section(
        "Events",
        table(["Kind", "Count", "Time in all"], counts, style="figures dense"),
        listing,
        note(f"These are the longest of each kind: {len(listed)} of {total:,}. See events.csv."),
    )
