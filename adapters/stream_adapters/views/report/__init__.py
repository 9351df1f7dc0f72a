"""The report: one HTML file with inline charts, no script and nothing outside it.

Each section is a function from stored results to markup, which is empty if there is nothing to
show. Charts and lists have a fixed number of points and rows, whatever the recording's length.
"""

from importlib.resources import files
from pathlib import Path

from stream_adapters.results.store import Results
from stream_adapters.results.store.folder import REPORT_FILE, replacing
from stream_adapters.results.summary import Summary, summarise
from stream_adapters.views.report.causality import baroreflex_section, granger_section
from stream_adapters.views.report.conditions import conditions_section
from stream_adapters.views.report.curves import curves_section, read_curves
from stream_adapters.views.report.findings import summary_section
from stream_adapters.views.report.hourly import hourly_section
from stream_adapters.views.report.markup import Markup, tag
from stream_adapters.views.report.overview import heading, settings_section
from stream_adapters.views.report.quality import events_section, signals_section, tally_episodes
from stream_adapters.views.report.rhythms import rhythms_section
from stream_adapters.views.report.rolling import rolling_section
from stream_adapters.views.report.spectra import spectra_section
from stream_adapters.views.report.strips import ReadSignal, strips_section
from stream_adapters.views.report.timeline import Timeline
from stream_engine.events import Condition

__all__ = ["ReadSignal", "write_report"]

_META = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
)


def write_report(
    folder: Path, summary: Summary | None = None, read: ReadSignal | None = None
) -> Path:
    """Write the report beside the store. Pass the summary if it has just been made.

    With `read`, the strips show the recorded signal, and otherwise only what the store holds.
    """
    with Results(folder) as results:
        page = _page(results, summary or summarise(results), read)
    with replacing(folder / REPORT_FILE) as file:
        file.write(f"<!doctype html>\n{page}\n".encode())
    return folder / REPORT_FILE


def _page(results: Results, summary: Summary, read: ReadSignal | None) -> Markup:
    timeline = Timeline(results)
    tallies = tally_episodes(results, timeline)
    curves, conditions = read_curves(results), list(results.events(Condition))
    style = Markup(files(__name__).joinpath("style.css").read_text("utf-8"))
    title = tag("title", f"{results.header.subject}: heart-breath coupling")
    body = tag(
        "body",
        heading(results, timeline),
        summary_section(summary, conditions, tallies),
        conditions_section(results, timeline, conditions, curves),
        signals_section(results, summary, timeline, tallies),
        strips_section(results, timeline, read),
        rhythms_section(results, summary, timeline),
        curves_section(results, summary, curves),
        rolling_section(results, summary, timeline),
        hourly_section(results, summary, timeline),
        spectra_section(results, timeline),
        granger_section(results, summary, timeline),
        baroreflex_section(results, summary, timeline, curves),
        events_section(timeline, tallies),
        settings_section(results),
    )
    return tag("html", tag("head", _META, title, tag("style", style)), body, lang="en")
