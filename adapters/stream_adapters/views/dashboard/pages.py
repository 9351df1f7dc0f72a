"""How one subject's panels share the screen. A small screen has the rest on further pages."""

from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.panels import coupling, hours, news, vitals
from stream_adapters.views.dashboard.subject import Subject
from stream_adapters.views.dashboard.ward import Ward

PAGES = ("live", "coupling", "hours", "events")
ROOMY = (108, 32)  # the columns and rows in which every panel fits at once
SPACED_ROWS = 28
SUMMARY_ROWS = 6
DIRECTION_ROWS, QUALITY_ROWS = 7, 5


def draw_page(
    canvas: Canvas, ward: Ward, subject: Subject, page: str, band: str, skip: int
) -> Canvas | None:
    """Draw all but the waveforms, and return the place for those. `skip` scrolls a list."""
    if page == "hours":
        hours.day_and_night(canvas[:SUMMARY_ROWS], subject)
        hours.hourly(canvas[SUMMARY_ROWS:], subject, skip)
        return None
    if page == "events":
        news.quality(canvas[:SUMMARY_ROWS], subject)
        news.events(canvas[SUMMARY_ROWS:].titled("EVENTS"), ward, subject, skip)
        return None
    scale = vitals.digit_scale(canvas.width, canvas.height)
    height = vitals.vitals_height(scale)
    vitals.vitals(canvas[:height], subject, band, scale)
    if page == "coupling":
        _coupling(canvas[height:], subject, band)
        return None
    roomy = canvas.width >= ROOMY[0] and canvas.height >= ROOMY[1]
    return (_everything if roomy else _essentials)(canvas[height:], ward, subject, band)


def _coupling(canvas: Canvas, subject: Subject, band: str) -> None:
    upper, lower = canvas.rows(7, 8)
    coupling.trends(upper, subject, band)
    left, right = lower.columns(1, 1)
    coupling.spectra(left, subject)
    coupling.direction(right, subject, band)


def _essentials(canvas: Canvas, ward: Ward, subject: Subject, band: str) -> Canvas | None:
    upper, lower = canvas[:-1].rows(8, 6)
    left, right = lower.columns(1, 1)
    hours.hourly(right, subject)
    news.events(canvas[-1:], ward, subject)
    if subject.has_signals:
        coupling.trends(left, subject, band)
        return upper
    coupling.trends(upper, subject, band)
    coupling.direction(left, subject, band)
    return None


def _everything(canvas: Canvas, ward: Ward, subject: Subject, band: str) -> Canvas | None:
    spacing = int(canvas.height >= SPACED_ROWS)
    rows = canvas.rows(13, 9, 8) if subject.has_signals else canvas.rows(10, 12, 8)
    (main, side), middle, bottom = (row[spacing:].columns(8, 5, gap=3) for row in rows)
    coupling.trends(middle[0], subject, band)
    coupling.spectra(middle[1], subject)
    hours.hourly(bottom[0], subject)
    news.events(bottom[1].titled("EVENTS"), ward, subject)
    if not subject.has_signals:
        news.quality(main, subject)
    elif side.height >= DIRECTION_ROWS + QUALITY_ROWS:
        news.quality(side[-QUALITY_ROWS:], subject)
        side = side[:-QUALITY_ROWS]
    coupling.direction(side, subject, band)
    return main.titled("SIGNALS", "inspiration is shaded") if subject.has_signals else None
