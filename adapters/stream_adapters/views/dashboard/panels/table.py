"""The ward: one line for each subject."""

from collections.abc import Sequence

from stream_adapters.views.dashboard import words
from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.history import FITS
from stream_adapters.views.dashboard.panels import FIT_INKS
from stream_adapters.views.dashboard.plots import gauge
from stream_adapters.views.dashboard.subject import Subject
from stream_adapters.views.dashboard.theme import Ink, Paper
from stream_engine.signals.stage import CHANNEL_NAMES

RATES_WIDTH = 14
BARS_FROM_WIDTH = 116
URGENCY = {Ink.ERROR: 0, Ink.WARNING: 1, Ink.MUTED: 2, Ink.GOOD: 3}


def condition(subject: Subject) -> tuple[str, Ink]:
    """The one thing to say about a subject, in the ink of its urgency."""
    if subject.lapse:
        return subject.lapse, Ink.ERROR
    for channel in ("ecg", "resp"):
        if (state := subject.channel_state(channel)) != "ok":
            return f"{CHANNEL_NAMES[channel]}: {words.channel_state(state)}", Ink.WARNING
    if subject.in_apnoea:
        return "apnoea", Ink.WARNING
    rolling = subject.rolling
    if rolling is None:
        return subject.why_no_result, Ink.MUTED if subject.warmup_s else Ink.WARNING
    for status, ink in (("withheld", Ink.WARNING), ("caution", Ink.MUTED)):
        for result in (rolling.all, rolling.ins, rolling.exp):
            if result.status == status:
                return words.reasons(result.reasons), ink
    return "ok", Ink.GOOD


def ward_table(canvas: Canvas, subjects: Sequence[Subject], chosen: int, band: str) -> None:
    """The page of the table that holds the chosen subject."""
    longest = max(canvas.measure(subject.name) for subject in subjects)
    rates = 4 + max(7, min(longest, canvas.width // 4))
    fits = rates + RATES_WIDTH
    step = 19 if canvas.width >= BARS_FROM_WIDTH else 7
    notes = fits + len(FITS) * step
    canvas.write(2, 0, "SUBJECT", Ink.STRONG)
    canvas.write(rates, 0, "HEART BREATH", Ink.STRONG)
    canvas.write(notes, 0, "STATE", Ink.STRONG)
    for place, fit in enumerate(FITS):
        canvas.write(fits + place * step, 0, fit.upper(), FIT_INKS[fit])
    page = max(1, canvas.height - 1)
    first = chosen - chosen % page
    for y, subject in enumerate(subjects[first : first + page], 1):
        row = canvas[y : y + 1]
        row[:, : rates - 2].write(2, 0, _shortened(subject.name, rates - 4))
        row.write(rates, 0, f"{words.number(subject.heart_rate, 0):>5}", Ink.HEART)
        row.write(rates + 6, 0, f"{words.number(subject.breath_rate, 0):>6}", Ink.BREATH)
        for place, fit in enumerate(FITS):
            result, left = getattr(subject.rolling, fit, None), fits + place * step
            value = getattr(result, f"coherence_{band}", None)
            threshold = getattr(result, f"coherence_{band}_threshold", None)
            gauge(row[:, left : left + step - 2], value, threshold, FIT_INKS[fit])
        if subject.lapse:
            row[:, rates:].fade()
        row.write(notes, 0, *condition(subject))
        if first + y - 1 == chosen:
            row.write(0, 0, canvas.glyphs.pointer, Ink.STRONG)
            row.shade(Paper.CHOSEN)


def _shortened(name: str, width: int) -> str:
    """Long names tend to differ at their ends, so the middle gives way."""
    if len(name) <= width:
        return name
    return name[: width // 2 - 1] + "~" + name[width // 2 - width :]
