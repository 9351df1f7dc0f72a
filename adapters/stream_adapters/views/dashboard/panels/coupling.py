"""Coupling over time, by frequency and by direction."""

import numpy as np

from stream_adapters.views.dashboard import words
from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.history import FITS, TREND_S
from stream_adapters.views.dashboard.panels import BAND_NAMES, FIT_INKS
from stream_adapters.views.dashboard.plots import AXIS_WIDTH, curve, gauge, unit_axis
from stream_adapters.views.dashboard.subject import Subject
from stream_adapters.views.dashboard.theme import Ink
from stream_engine.events import SPECTRUM_POINTS, SPECTRUM_STEP_HZ, Baroreflex, Granger, Rolling

TREND_SPANS_S = (300.0, 600.0, TREND_S)
TOP_HZ = (SPECTRUM_POINTS - 1) * SPECTRUM_STEP_HZ


def trends(canvas: Canvas, subject: Subject, band: str) -> None:
    """Each fit on its own plot, because each has its own chance level."""
    span_s = next((span for span in TREND_SPANS_S if subject.t <= span), TREND_S)
    note = f"{BAND_NAMES[band]}, {span_s / 60:.0f} min; dotted: chance"
    body = canvas.titled("TRENDS", note)
    plots = unit_axis(body[:-1]).columns(1, 1, 1)
    labels = body[-1:, AXIS_WIDTH:].columns(1, 1, 1)
    start = subject.t - span_s
    for fit, plot, label in zip(FITS, plots, labels, strict=True):
        t, value, threshold = subject.trend.series(fit, band, start, subject.hop_s)
        curve(plot, (t - start) / span_s, threshold, Ink.MUTED, dotted=True)
        curve(plot, (t - start) / span_s, value, FIT_INKS[fit])
        label.write(0, 0, canvas.glyphs.rule * label.width, Ink.FAINT)
        label.write(0, 0, f"{fit.upper()} ", FIT_INKS[fit])
        if not subject.lapse:
            label.write_right(0, " now", Ink.MUTED)


def spectra(canvas: Canvas, subject: Subject) -> None:
    body = canvas.titled("SPECTRA", "coherence by Hz")
    if (rolling := subject.rolling) and rolling.resolved_coherence_lf is not None:
        body.write(0, body.height - 1, _resolved(rolling), Ink.MUTED)
        body = body[:-1]
    found = {fit: spectrum for fit in FITS if (spectrum := subject.spectrum(fit))}
    if not found:
        unsent = subject.rolling and not subject.has_signals
        body.paragraph(0, "Needs [mqtt_out] spectra = true in the service." if unsent else "--")
        return
    plot, scale = unit_axis(body[1:-1]), body[-1:, AXIS_WIDTH:]
    for fit, spectrum in reversed(found.items()):
        values = np.array(spectrum.coherence)
        x = np.arange(len(values)) * SPECTRUM_STEP_HZ / TOP_HZ
        curve(plot, x, values, FIT_INKS[fit])
    column = body.write(AXIS_WIDTH, 0, "peak:", Ink.MUTED)
    for fit, spectrum in found.items():
        if spectrum.coherence:  # says which curve is which where there is no colour
            peak = max(spectrum.coherence)
            column = body.write(column + 1, 0, f"{fit.upper()} {peak:.2f} ", FIT_INKS[fit])
    scale.write(0, 0, canvas.glyphs.rule * scale.width, Ink.FAINT)
    for hz in (0.0, 0.1, 0.2, 0.3, 0.4):
        scale.write(max(0, round(hz / TOP_HZ * scale.width) - 1), 0, f"{hz:g}", Ink.MUTED)
    scale.write_right(0, f"{TOP_HZ:g}", Ink.MUTED)


def _resolved(rolling: Rolling) -> str:
    lf = words.number(rolling.resolved_coherence_lf), rolling.resolved_coherence_lf_significant
    hf = words.number(rolling.resolved_coherence_hf), rolling.resolved_coherence_hf_significant
    return "resolved: LF {} HF {}".format(*(value + "*" * bool(flag) for value, flag in (lf, hf)))


def direction(canvas: Canvas, subject: Subject, band: str) -> None:
    body = canvas.titled("DIRECTION", f"causal coherence, {BAND_NAMES[band]}")
    arrow = canvas.glyphs.arrow
    arms = {"resp_to_rr": f"breath {arrow} heart", "rr_to_resp": f"heart {arrow} breath"}
    for y, fit in enumerate(FITS, 1):
        body.write(0, y, fit.upper(), FIT_INKS[fit])
    for column, (arm, heading) in zip(body[:, 4:].columns(1, 1), arms.items(), strict=True):
        column.write(0, 0, heading, Ink.MUTED)
        for y, fit in enumerate(FITS, 1):
            result = getattr(subject.rolling, fit, None)
            value = getattr(result, f"{arm}_{band}", None)
            threshold = getattr(result, f"{arm}_{band}_threshold", None)
            gauge(column[y : y + 1], value, threshold, FIT_INKS[fit])
    y = len(FITS) + 1
    for block in (subject.granger, subject.baroreflex):
        if block is not None and body.height - y >= 2:
            y += 1 if body.height - y > 2 else 0
            body.write(0, y, _heading(block, subject), Ink.MUTED)
            ink = Ink.TEXT if block.status == "ok" else Ink.WARNING
            y = body.paragraph(y + 1, _finding(block, arrow), ink)


def _heading(block: Granger | Baroreflex, subject: Subject) -> str:
    name = "Granger causality" if isinstance(block, Granger) else "Baroreflex"
    return f"{name} to {subject.clock(block.t, '%H:%M')}"


def _finding(block: Granger | Baroreflex, arrow: str) -> str:
    if block.status == "withheld":
        return f"withheld: {words.reasons(block.reasons)}"
    if isinstance(block, Granger):
        forward = words.number(block.resp_to_rr) + "*" * bool(block.resp_to_rr_significant)
        back = words.number(block.rr_to_resp) + "*" * bool(block.rr_to_resp_significant)
        values = f"breath {arrow} heart {forward}, reverse {back}"
    else:
        values = f"causal gain {words.number(block.causal_gain, 1)} ms/mmHg"
    return f"{values} ({words.reasons(block.reasons)})" if block.reasons else values
