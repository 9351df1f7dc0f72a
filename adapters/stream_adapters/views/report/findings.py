"""The summary that leads the report: a few sentences, each of which a test or a count supports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from stream_adapters.results.summary import (
    Summary,
    cautions,
    duration_text,
    figure,
    reasons_text,
    reflex_finding,
)
from stream_adapters.views.direction import tests_direction
from stream_adapters.views.report.charts import shortened
from stream_adapters.views.report.markup import Markup, join, pairs, section, tag
from stream_adapters.views.report.quality import Tally
from stream_engine.events import Condition

MOST = 0.5  # of the windows or blocks: even where they all overlap, chance rarely passes so many
CHANCE_SHARE = 0.1  # the tests aim at 0.05, and this leaves room for their own error
NOT_SHOWN = "No coupling of heart period and breathing was shown."
MAX_EPISODES = 3
FEWEST_HOURS = 2  # of a night or a day, for its mean to stand for it


def summary_section(
    summary: Summary, conditions: Sequence[Condition], tallies: Mapping[str, Tally]
) -> Markup:
    rolling = summary["rolling"]
    coherence = "coherence at the breathing rate"
    if (level := _at_breathing_rate(rolling, "_threshold")) is not None:
        coherence += f"; chance reaches {level:.2f}"
    tiles = {
        "beats a minute": figure(summary["beats"]["heart_rate"], ".0f"),
        "breaths a minute": figure(summary["breaths"]["breath_rate"], ".1f"),
        "ms RMSSD": figure(rolling["rmssd_ms"], ".0f"),
    }
    if _extent(summary) != NOT_SHOWN:  # or a high value at chance would catch the eye
        tiles[coherence] = figure(_at_breathing_rate(rolling, ""))
    findings = {
        "Coupling": _coupling(summary),
        "Inflow and outflow": _reflex(summary) if rolling["all"]["usable"] else "",
        "Direction": _direction(summary),
        "Conditions": _conditions(conditions),
        "Night and day": _night_and_day(summary["night"], summary["day"]),
        "Baroreflex": _baroreflex(summary["baroreflex"]),
        "Signal": _signal(summary, tallies),
    }
    doubts = [
        ("Warning", w["message"]) for w in summary["warnings"] if not w["code"].endswith("_start")
    ]
    if summary["interrupted"]:
        doubts.insert(0, ("Warning", "The analysis did not reach the end of the recording."))
    doubts += [("Caution", words[0].upper() + words[1:]) for words in cautions(summary)]
    items = [tag("li", tag("b", f"{kind}. "), words) for kind, words in doubts]
    return section(
        "Summary",
        pairs({name: value for name, value in tiles.items() if value != "-"}, "tiles"),
        pairs({topic: words for topic, words in findings.items() if words}, "findings"),
        tag("ul", *items, class_="doubts") if items else "",
    )


def _at_breathing_rate(rolling: Mapping[str, Any], suffix: str) -> Any:
    """Of the resolved coherence, which has one order in every window, or else of ALL."""
    if rolling["resolved_coherence_breath"] is not None:
        return rolling[f"resolved_coherence_breath{suffix}"]
    return rolling["all"][f"coherence_breath{suffix}"]


def _coupling(summary: Summary) -> str:
    rolling = summary["rolling"]
    if summary["no_coherence"]:
        return f"It could not be measured: {summary['no_coherence']}."
    if (value := _at_breathing_rate(rolling, "")) is None:
        why = rolling["all"]["withheld"] or ["warming_up"]
        codes = rolling["all"]["caution"] if rolling["all"]["usable"] else why
        return f"There is no value at the breathing rate: {reasons_text(codes)}."
    words = f"Their coherence at the breathing rate was {value:.2f}"
    if not (verdict := _extent(summary)):
        return f"Heart period and breathing were not tested against chance. {words}."
    if verdict == NOT_SHOWN:
        words += f", and chance reaches {_at_breathing_rate(rolling, '_threshold'):.2f}."
    else:
        share = _at_breathing_rate(rolling, "_significant_share")
        words += f" on a scale from 0 to 1, and beyond chance in {share:.0%} of windows."
    return join([tag("b", verdict), " ", words])


def _extent(summary: Summary) -> str:
    """The verdict on coupling, if it was tested. Windows that overlap count as few."""
    rolling, settings = summary["rolling"], summary["settings"]["rolling"]
    if (share := _at_breathing_rate(rolling, "_significant_share")) is None:
        return ""
    if share > MOST:
        return "Heart period and breathing were coupled."
    separate = max(1.0, rolling["all"]["usable"] * min(1, settings["hop_s"] / settings["window_s"]))
    if share > CHANCE_SHARE + 3 * math.sqrt(CHANCE_SHARE * (1 - CHANCE_SHARE) / separate):
        return "Heart period and breathing were coupled part of the time."
    return NOT_SHOWN


def _reflex(summary: Summary) -> str:
    aside = tag("small", " The respiration sensor's own curvature can give the same.")
    return join(
        [reflex_finding(summary), aside if summary["rolling"]["asymmetry_significant"] else ""]
    )


def _direction(summary: Summary) -> str:
    """Only if both one-armed tests agree, and never for regular breathing, where they fail."""
    every = summary["rolling"]["all"]
    shares = (
        every["rr_to_resp_lf_significant_share"],
        summary["granger"]["rr_to_resp_significant_share"],
    )
    if "regular_breathing" in every["caution"] or not tests_direction(summary["version"]):
        return ""
    return (
        "The heart also led the breath, by both tests of that. A respiration sensor that is over "
        "half a second late would give the same."
    ) * all((share or 0) > MOST for share in shares)


def _conditions(conditions: Sequence[Condition]) -> str:
    found = sorted(
        (value, shortened(row.condition, 40), row.resolved_coherence_breath_significant is False)
        for row in conditions
        if (value := row.resolved_coherence_breath) is not None
        and "too_short" not in row.all.reasons
    )
    if len(found) < 2:
        return ""
    low, high = (
        f"{value:.2f} in {label}" + " (at chance)" * at_chance
        for value, label, at_chance in (found[0], found[-1])
    )
    return f"That coherence ran from {low} to {high}. The difference is not tested."


def _night_and_day(night: Mapping[str, Any], day: Mapping[str, Any]) -> str:
    if min(night["hours"], day["hours"]) < FEWEST_HOURS:
        return ""
    at_night, by_day = figure(night["hf_peak"]), figure(day["hf_peak"])
    return f"Peak HF coherence was {at_night} at night and {by_day} by day."


def _baroreflex(means: Mapping[str, Any]) -> str:
    if not means["usable"] or (share := means["sap_to_rr_significant_share"]) is None:
        return ""
    blocks = f"{round(share * means['usable'])} of {means['usable']} blocks"
    if share <= MOST:
        return f"No gain can be relied on: pressure led the heart period in {blocks}."
    gain = figure(means["causal_gain"], ".1f")
    return f"The causal gain was {gain} ms/mmHg. Pressure led the heart period in {blocks}."


def _signal(summary: Summary, tallies: Mapping[str, Tally]) -> str:
    rolling, parts = summary["rolling"], []
    if summary["beats"]["count"]:
        parts.append(f"{summary['beats']['normal_share']:.1%} of beats were normal")
    if rolling["all"]["usable"]:
        parts.append(f"{rolling['all']['usable'] / rolling['windows']:.0%} of windows were usable")
    longest = sorted(tallies.items(), key=lambda item: -item[1].total_s)[:MAX_EPISODES]
    lasting = (
        f"{name}: {duration_text(tally.total_s)}"
        + (f" in {tally.count:,} stretches." if tally.count > 1 else ".")
        for name, tally in longest
        if tally.total_s
    )
    return " ".join([" and ".join(parts) + "." * bool(parts), *lasting]).strip()
