"""The scrolling ECG with its beats, and respiration shaded by phase."""

import math
from itertools import pairwise

import numpy as np

from stream_adapters.views.dashboard import words
from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.plots import curve
from stream_adapters.views.dashboard.subject import Subject
from stream_adapters.views.dashboard.theme import Ink, Paper
from stream_engine.events import Channel, PhaseMark

GUTTER = 5
ECG_CELL_S = 0.07  # about 25 mm/s, as on paper, in a common font
RESP_CELL_S = 0.36
SPARE_S = 2.0  # of a trace, for a channel that runs ahead of the other
UNSETTLED_S = 1.5  # a change of phase this recent may not have been seen yet
BEAT_LETTERS = {"ectopic": "E", "missed": "M", "extra": "X", "irregular": "I", "noisy": "?"}


class _Strip:
    """One channel's curve over a row of marks. Time moves by whole cells, so shapes hold still."""

    def __init__(self, canvas: Canvas, subject: Subject, channel: Channel, cell_s: float) -> None:
        self.plot, self.marks = canvas[:-1, GUTTER:], canvas[-1:, GUTTER:]
        self._subject, self._channel = subject, channel
        trace, cells = subject.traces[channel], max(1, self.plot.width)
        self._cell_s = min(cell_s, (trace.span_s - SPARE_S) / cells)
        self._span_s = cells * self._cell_s
        self.end = trace.t_end if subject.t - trace.t_end < SPARE_S else subject.t
        self._start = math.ceil(self.end / self._cell_s) * self._cell_s - self._span_s
        canvas.write(0, 1, f"{self._span_s:.0f} s", Ink.MUTED)

    def column(self, t: float) -> int:
        return math.floor((t - self._start) / self._cell_s)

    def draw(self, ink: Ink, sign: float = 1.0) -> None:
        t, values = self._subject.traces[self._channel].since(self._start)
        known = np.isfinite(values)
        if known.any():
            values = np.where(known, sign * values, np.nan)
            low, high = np.fmin.reduce(values), np.fmax.reduce(values)
            heights = (values - low) / (high - low) if high > low else 0 * values + 0.5
            curve(self.plot, (t - self._start) / self._span_s, heights, ink)
        state = self._subject.channel_state(self._channel)
        if state != "ok" and not self._subject.lapse:
            self.plot.write_right(0, f" {words.channel_state(state)} ", Ink.WARNING)


def waveforms(canvas: Canvas, subject: Subject) -> None:
    canvas.clear()
    upper, lower = canvas.rows(1, 1)
    _ecg(upper, subject)
    _respiration(lower, subject)
    if subject.lapse:
        canvas.fade()


def _ecg(canvas: Canvas, subject: Subject) -> None:
    canvas.write(0, 0, "BEAT" if subject.has_intervals else "ECG", Ink.HEART)
    strip = _Strip(canvas, subject, "ecg", ECG_CELL_S)
    strip.draw(Ink.HEART)
    for t in subject.beat_marks:
        if (x := strip.column(t)) >= 0:
            strip.marks.write(x, 0, canvas.glyphs.beat)
    for beat in subject.beats:
        if beat.label != "normal":
            strip.marks.write(strip.column(beat.t), 0, BEAT_LETTERS[beat.label], Ink.WARNING)


def _respiration(canvas: Canvas, subject: Subject) -> None:
    canvas.write(0, 0, "RESP", Ink.BREATH)
    strip, glyphs = _Strip(canvas, subject, "resp", RESP_CELL_S), canvas.glyphs
    if subject.settings.resp.kind == "ecg":
        strip.plot.write(0, 0, "derived from the ECG: a rate, and no phases", Ink.MUTED)
    strip.draw(Ink.BREATH, -1.0 if subject.settings.resp.invert else 1.0)
    looks = {
        "ins": (glyphs.inspiration, Ink.INS, Paper.INS),
        "exp": (glyphs.expiration, Ink.EXP, Paper.EXP),
        "apnoea": (glyphs.track, Ink.WARNING, Paper.PLAIN),
    }
    for mark, following in pairwise([*subject.phases, PhaseMark(strip.end - UNSETTLED_S, "exp")]):
        left, right = max(0, strip.column(mark.t)), strip.column(following.t)
        if right > left and mark.phase in looks:
            glyph, ink, paper = looks[mark.phase]
            strip.plot[:, left:right].shade(paper)
            name = mark.phase.upper() if right - left > len(mark.phase) else ""
            strip.marks.write(left, 0, name.ljust(right - left, glyph), ink)
