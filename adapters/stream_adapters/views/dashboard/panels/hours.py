"""The hourly table with its bars, and the night and day means."""

from collections.abc import Sequence

from stream_adapters.views.dashboard import words
from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.plots import gauge
from stream_adapters.views.dashboard.subject import Subject
from stream_adapters.views.dashboard.theme import Ink
from stream_engine.events import Hourly, PeriodMeans

HOURLY_BANDS = ("vlf", "lf", "hf")
ROOMY_WIDTH = 56  # from here up there is room for the weekday and the coverage


def hourly(canvas: Canvas, subject: Subject, skip: int = 0) -> None:
    """Newest first, leaving out the first `skip` hours."""
    body = canvas.titled("HOURLY", "peak coherence; * above chance")
    pattern = "%a %H:%M" if body.width >= ROOMY_WIDTH else "%H:%M"
    hours = [subject.hours[t] for t in sorted(subject.hours, reverse=True)]
    shown = hours[skip : skip + max(0, body.height - 1)]
    _table(body, [(subject.clock(h.t, pattern) + " n" * (h.period == "night"), h) for h in shown])
    if not hours:
        body.paragraph(1, "The first row comes when the clock hour ends.")


def day_and_night(canvas: Canvas, subject: Subject) -> None:
    body = canvas.titled("NIGHT AND DAY", "means of the last 24 hours")
    if means := subject.day_night:
        _table(body, [("night (n)", means.night), ("day", means.day), ("both", means.whole)])


def _table(canvas: Canvas, rows: Sequence[tuple[str, Hourly | PeriodMeans]]) -> None:
    roomy = canvas.width >= ROOMY_WIDTH
    values = canvas[:, 13:-7] if roomy else canvas[:, 8:]
    columns = values.columns(1, 1, 1, gap=2 if roomy else 1)
    for band, column in zip(HOURLY_BANDS, columns, strict=True):
        column.write(0, 0, band.upper(), Ink.MUTED)
    if roomy:
        canvas.write_right(0, "usable", Ink.MUTED)
    for y, (label, row) in enumerate(rows, 1):
        ink = Ink.TEXT if row.status == "ok" else Ink.WARNING
        canvas.write(0, y, label + "?" * (row.status == "caution"), ink)
        if roomy:
            canvas.write_right(y, f"{row.coverage:.0%}", ink)
        if row.status == "withheld":
            values.write(0, y, words.reasons(row.reasons), Ink.WARNING)
            continue
        for band, column in zip(HOURLY_BANDS, columns, strict=True):
            threshold = getattr(row, f"{band}_peak_threshold", None)
            gauge(column[y : y + 1], getattr(row, f"{band}_peak"), threshold, Ink.BAND)
