"""The report's first lines, on what was analysed, and its last, on how."""

import json

from stream_adapters.results.store import Results
from stream_adapters.results.store.layout import flat_settings
from stream_adapters.results.summary import (
    duration_text,
)
from stream_adapters.views.report.markup import Markup, note, pairs, section, tag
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
    facts = {"Start": start, "Length": duration_text(results.duration_s - timeline.begin_s)}
    facts |= {"Analysed from": timeline.label(timeline.begin_s) * bool(timeline.begin_s)}
    facts |= {"Source": header.source}
    facts |= {name: header.channels.get(role, "") for role, name in CHANNEL_NAMES.items()}
    if header.settings.resp.kind == "ecg":
        facts["Respiration"] = "derived from the ECG"
    elif facts["Respiration"]:
        facts["Respiration"] += f", read as {header.settings.resp.kind}"
    return tag(
        "header",
        tag("p", "Heart-breath coupling", class_="kicker"),
        tag("h1", header.subject),
        pairs({name: value for name, value in facts.items() if value}, "facts"),
        tag("p", DISCLAIMER, class_="disclaimer"),
    )


def settings_section(results: Results) -> Markup:
    defaults = flat_settings(Settings())
    shown = {}
    for key, value in flat_settings(results.header.settings).items():
        written = json.dumps(value).strip('"').removesuffix(".0")
        shown[key] = written if value == defaults[key] else tag("b", written)
    return section(
        "Settings",
        pairs(shown, "settings"),
        note(
            "Values in bold are not the defaults. "
            f"Analysed by cardioresp {results.header.version}. {METHODS} {DISCLAIMER}"
        ),
    )
