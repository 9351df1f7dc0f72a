"""The report: one HTML file with nothing outside it."""

from html import escape
from pathlib import Path

from stream_adapters.sinks.store import Results
from stream_adapters.sinks.store.folder import REPORT_FILE, replacing
from stream_adapters.summary import Summary, summarise, summary_lines


def write_report(folder: Path, summary: Summary | None = None) -> Path:
    """Write the report beside the store. Pass the summary if it has just been made."""
    with Results(folder) as results, replacing(folder / REPORT_FILE) as file:
        text = "\n".join(summary_lines(summary or summarise(results)))
        file.write(f"<!doctype html><meta charset=utf-8><pre>{escape(text)}</pre>".encode())
    return folder / REPORT_FILE
