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
from stream_adapters.views.report.hourly import hourly_section
from stream_adapters.views.report.markup import Markup, tag
from stream_adapters.views.report.overview import heading, settings_section, summary_section
from stream_adapters.views.report.quality import events_section, signals_section, tally_episodes
from stream_adapters.views.report.rolling import rolling_section
from stream_adapters.views.report.spectra import spectra_section
from stream_adapters.views.report.timeline import Timeline

_META = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
)


def write_report(folder: Path, summary: Summary | None = None) -> Path:
    """Write the report beside the store. Pass the summary if it has just been made."""
    with Results(folder) as results:
        page = _page(results, summary or summarise(results))
    with replacing(folder / REPORT_FILE) as file:
        file.write(f"<!doctype html>\n{page}\n".encode())
    return folder / REPORT_FILE


def _page(results: Results, summary: Summary) -> Markup:
    timeline = Timeline(results)
    tallies = tally_episodes(results, timeline)
    style = Markup(files(__name__).joinpath("style.css").read_text("utf-8"))
    title = tag("title", f"{results.header.subject}: heart-breath coupling")
    body = tag(
        "body",
        heading(results, timeline),
        summary_section(summary, tallies),
        signals_section(results, summary, timeline, tallies),
        rolling_section(results, summary, timeline),
        hourly_section(results, summary, timeline),
        spectra_section(results, timeline),
        granger_section(results, summary, timeline),
        baroreflex_section(results, summary, timeline),
        events_section(timeline, tallies),
        settings_section(results),
    )
    return tag("html", tag("head", _META, title, tag("style", style)), body, lang="en")
