"""The report's first lines, which say in plain words what was found, and its last, on how."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from stream_adapters.results.store import Results
from stream_adapters.results.store.layout import flat_settings
from stream_adapters.results.summary import (
    Summary,
    cautions,
    duration_text,
    figure,
    reasons_text,
    reflex_finding,
)
from stream_adapters.views.report.markup import Markup, note, section, tag
from stream_adapters.views.report.quality import Tally
from stream_adapters.views.report.timeline import Timeline
from stream_engine.settings import Settings
from stream_engine.signals.stage import CHANNEL_NAMES

DISCLAIMER = "Research software, not a medical device. Do not use it for diagnosis or treatment."
METHODS = (
    "Methods: gapped autoregressive coherence after Fonseca, Beda, Miranda de Sá and Simpson; "
    "hourly coherence after Niccolai et al.; Granger causality after Pernice et al.; baroreflex "
    "after Faes, Porta, Antolini and Nollo. All coherences are squared. The asymmetry, the "
    "resolved coherence and the test of the heart's effect on the breath are this program's own."
)


def heading(results: Results, timeline: Timeline) -> Markup:
    header = results.header
    start = "unknown"
    if header.start is not None:
        local = timeline.local(0)
        start = f"{local:%A} {local.day} {local:%B %Y, %H:%M:%S} ({results.zone.key})"
    facts = {"Start": start, "Length": duration_text(results.duration_s), "Source": header.source}
    facts |= {name: header.channels.get(role, "") for role, name in CHANNEL_NAMES.items()}
    if header.settings.resp.kind == "ecg":
        facts["Respiration"] = "derived from the ECG"
    elif facts["Respiration"]:
        facts["Respiration"] += f", read as {header.settings.resp.kind}"
    return tag(
        "header",
        tag("p", "Heart-breath coupling", class_="kicker"),
        tag("h1", header.subject),
        _pairs({name: value for name, value in facts.items() if value}, "facts"),
        tag("p", DISCLAIMER, class_="disclaimer"),
    )


def _pairs(pairs: Mapping[str, str], style: str) -> Markup:
    items = (tag("div", tag("dt", name), tag("dd", value)) for name, value in pairs.items())
    return tag("dl", *items, class_=style)


def summary_section(summary: Summary, tallies: Mapping[str, Tally]) -> Markup:
    rolling = summary["rolling"]
    usable = rolling["all"]["usable"] / rolling["windows"] if rolling["windows"] else None
    tiles = {
        "beats a minute": figure(summary["beats"]["heart_rate"], ".0f"),
        "breaths a minute": figure(summary["breaths"]["breath_rate"], ".1f"),
        "of beats normal": figure(summary["beats"]["normal_share"], ".1%"),
        "of windows usable": figure(usable, ".0%"),
        "coherence at the breathing rate": figure(rolling["all"]["coherence_breath"]),
    }
    warnings = [w["message"] for w in summary["warnings"] if not w["code"].endswith("_start")]
    if summary["interrupted"]:
        warnings.insert(0, "The analysis did not reach the end of the recording.")
    return section(
        "Summary",
        _pairs(tiles, "tiles"),
        tag(
            "ul",
            *(
                tag("li", tag("b", topic + ". "), words)
                for topic, words in _findings(summary, tallies)
            ),
            *(tag("li", tag("b", "Warning. "), words, class_="warning") for words in warnings),
        ),
    )


def _findings(summary: Summary, tallies: Mapping[str, Tally]) -> Iterator[tuple[str, str]]:
    rolling, night, day = summary["rolling"], summary["night"], summary["day"]
    if summary["no_coherence"]:
        yield "No coherence", f"It could not be measured: {summary['no_coherence']}."
    elif rolling["all"]["usable"]:
        yield "Coupling", _coupling(rolling)
        yield "Inspiration and expiration", reflex_finding(summary)
    else:
        why = reasons_text(rolling["all"]["withheld"] or ["warming_up"])
        yield "Coupling", f"No sliding window gave a value: {why}."
    for caution in cautions(summary):
        yield "Caution", caution[0].upper() + caution[1:]
    if night["hours"] and day["hours"]:
        hf, lf = ([figure(p[f"{band}_peak"]) for p in (night, day)] for band in ("hf", "lf"))
        yield (
            "Night and day",
            f"Peak HF coherence was {hf[0]} at night and {hf[1]} by day; "
            f"peak LF coherence was {lf[0]} at night and {lf[1]} by day.",
        )
    lasting = [
        f"{name}: {duration_text(tally.total_s)}"
        + (f" in {tally.count:,} stretches." if tally.count > 1 else ".")
        for name, tally in tallies.items()
        if tally.total_s
    ]
    if lasting:
        yield "Gaps and episodes", " ".join(lasting)


def _coupling(rolling: Mapping[str, Any]) -> str:
    """At the breathing rate, since order 4 spreads the peak there over both bands."""
    means = rolling["all"]
    words = (
        f"At the breathing rate, the coherence of heart period and breathing was "
        f"{figure(means['coherence_breath'])}, on a scale from 0 to 1."
    )
    if (share := means["coherence_breath_significant_share"]) is None:
        return f"{words} It was not tested against chance."
    words += f" It was beyond chance in {share:.0%} of windows"
    return f"{words}; unrelated signals give about 5%."


def settings_section(results: Results) -> Markup:
    defaults = flat_settings(Settings())
    shown = {}
    for key, value in flat_settings(results.header.settings).items():
        written = json.dumps(value).strip('"').removesuffix(".0")
        shown[key] = written if value == defaults[key] else tag("b", written)
    return section(
        "Settings",
        _pairs(shown, "settings"),
        note(
            "Values in bold are not the defaults. "
            f"Analysed by cardioresp {results.header.version}. {METHODS} {DISCLAIMER}"
        ),
    )
