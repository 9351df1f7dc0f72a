"""The large numbers, and the sentences under them."""

from stream_adapters.results.reflex import reflex_sentence
from stream_adapters.views.dashboard import words
from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.digits import big_number, digit_rows
from stream_adapters.views.dashboard.history import FITS
from stream_adapters.views.dashboard.panels import BAND_NAMES, FIT_INKS
from stream_adapters.views.dashboard.subject import Subject
from stream_adapters.views.dashboard.theme import Ink
from stream_engine.events import Channel, PhaseResult, Rolling

SCALES = ((3, 190, 54), (2, 120, 36))  # digit scale, and the width and height that it needs
SENTENCES = 2
TEXT_ROWS = 3 + SENTENCES  # with a heading and two captions


def digit_scale(width: int, height: int) -> int:
    return next((scale for scale, w, h in SCALES if width >= w and height >= h), 1)


def vitals_height(scale: int) -> int:
    return digit_rows(scale) + TEXT_ROWS


def vitals(canvas: Canvas, subject: Subject, band: str, scale: int) -> None:
    heart, breath, *fits = canvas[:-SENTENCES].columns(14, 13, 17, 17, 17, gap=1)
    _rate(heart.titled("HEART", "/min"), subject, "ecg", scale)
    _rate(breath.titled("BREATH", "/min"), subject, "resp", scale)
    for tile, fit in zip(fits, FITS, strict=True):
        _coherence(tile, subject, fit, band, scale)
    sentences = filter(None, (_warning(subject, band), _reflex(subject.rolling)))
    for y, sentence in enumerate(sentences, canvas.height - SENTENCES):
        canvas.write(0, y, *sentence)


def _big(tile: Canvas, text: str, scale: int, ink: Ink) -> int:
    """Draw a number, and return the row after it. One cut short would be another number."""
    rows = big_number(text, scale, tile.glyphs.unicode)
    for y, row in enumerate(rows if len(rows[0]) <= tile.width else [text]):
        tile.write(0, y, row, ink)
    return len(rows)


def _rate(tile: Canvas, subject: Subject, channel: Channel, scale: int) -> None:
    is_heart, state = channel == "ecg", subject.channel_state(channel)
    rate, rolling = subject.heart_rate if is_heart else subject.breath_rate, subject.rolling
    ink = Ink.FAINT if rate is None else Ink.HEART if is_heart else Ink.BREATH
    y = _big(tile, words.number(rate, 0), scale, ink)
    if subject.lapse:
        return
    if state != "ok":
        tile.write(0, y, state.replace("_", " "), Ink.WARNING)
    elif not is_heart and subject.in_apnoea:
        tile.write(0, y, "apnoea", Ink.WARNING)
    else:
        tile.write(0, y, "signal ok", Ink.MUTED)
    mean = rolling and (rolling.heart_rate if is_heart else rolling.breath_rate)
    if rolling and mean:
        tile.write(0, y + 1, f"{rolling.window_s / 60:.0f} min: {mean:.0f}", Ink.MUTED)


def _coherence(tile: Canvas, subject: Subject, fit: str, band: str, scale: int) -> None:
    result: PhaseResult | None = getattr(subject.rolling, fit, None)
    note = f"{BAND_NAMES[band]} coherence" if result is None or result.status == "ok" else ""
    if result is not None and result.status != "ok":
        note = "withheld" if result.status == "withheld" else f"{BAND_NAMES[band][:6]} caution"
    body = tile.titled(fit.upper(), note if len(note) + 5 <= tile.width else BAND_NAMES[band])
    tile.write(0, 0, fit.upper(), FIT_INKS[fit])
    if result is not None and result.status == "withheld":
        body.paragraph(0, words.reasons(result.reasons), Ink.WARNING)
        return
    value = getattr(result, f"coherence_{band}", None)
    if result is None or value is None:
        _big(body, "--", scale, Ink.FAINT)
        return
    threshold = getattr(result, f"coherence_{band}_threshold")
    if threshold is None:
        verdict, ink = "not tested", Ink.MUTED
    elif value > threshold:
        verdict, ink = f"> chance {threshold:.2f} *", FIT_INKS[fit]
    else:
        verdict, ink = f"< chance {threshold:.2f}", Ink.MUTED
    y = _big(body, f"{value:.2f}", scale, FIT_INKS[fit] if threshold is None else ink)
    body.write(0, y, verdict, ink)
    lf, hf = words.number(result.coherence_lf), words.number(result.coherence_hf)
    body.write(0, y + 1, f"LF {lf} HF {hf}", Ink.MUTED)


def _warning(subject: Subject, band: str) -> tuple[str, Ink] | None:
    """The most important thing to know about the numbers above."""
    rolling = subject.rolling
    if rolling is None:
        why = subject.why_no_result
        return why[0].upper() + why[1:], Ink.ERROR if subject.lapse else Ink.WARNING
    results: dict[str, PhaseResult] = {fit.upper(): getattr(rolling, fit) for fit in FITS}
    for status in ("caution", "withheld"):  # a withheld fit's own tile gives its reason too
        if codes := {name: r.reasons for name, r in results.items() if r.status == status}:
            who = f"{', '.join(codes)} {status}" if len(codes) < len(FITS) else status.title()
            return f"{who}: {words.reasons(';'.join(codes.values()))}", Ink.WARNING
    slowest_hf = 60 * subject.settings.rolling.hf_hz[0]
    if band == "hf" and rolling.breath_rate and rolling.breath_rate < slowest_hf:
        return "Breathing is slower than the HF band: press b for LF", Ink.WARNING
    return None


def _reflex(rolling: Rolling | None) -> tuple[str, Ink] | None:
    if rolling is None or rolling.all.status == "withheld" or not rolling.asymmetry_status:
        return None
    if rolling.asymmetry is None or rolling.asymmetry_se is None:
        return f"No asymmetry: {words.reasons(rolling.asymmetry_reasons or '')}", Ink.MUTED
    return reflex_sentence(rolling.asymmetry, rolling.asymmetry_se), Ink.TEXT
