"""Curves and bars.

A cell holds a small grid of dots. A curve fills each column of dots from the lowest to the highest
value that it takes there, so a QRS complex narrower than a column keeps its full height.
"""

import numpy as np

from stream_adapters.views.dashboard.canvas import CHARACTER, INK, Canvas, code_points
from stream_adapters.views.dashboard.theme import Ink
from stream_engine.arrays import Floats

AXIS_WIDTH = 4
SHORTEST_BAR = 3
TICKED_BAR = 8  # in a shorter one, the tick would hide too much


def curve(canvas: Canvas, x: Floats, y: Floats, ink: Ink, *, dotted: bool = False) -> None:
    """Draw y against ascending x, both on a scale of 0 to 1. NaN breaks the line."""
    if not (len(x) and canvas.width and canvas.height):
        return
    bits = np.array(canvas.glyphs.dot_bits, np.uint8)
    high, wide = bits.shape
    columns, rows = canvas.width * wide, canvas.height * high
    x, y = x * columns, np.rint((1 - np.clip(y, 0, 1)) * (rows - 1))
    at_edges = np.rint(np.interp(np.arange(columns + 1), x, y, np.nan, np.nan))
    top, bottom = np.fmin(at_edges[:-1], at_edges[1:]), np.fmax(at_edges[:-1], at_edges[1:])
    inside = (x >= 0) & (x <= columns) & ~np.isnan(y)
    column = np.minimum(x[inside].astype(np.int64), columns - 1)
    np.fmin.at(top, column, y[inside])
    np.fmax.at(bottom, column, y[inside])
    if dotted:
        top = bottom = np.rint((top + bottom) / 2)
        top[1::2] = np.nan
    row = np.arange(rows)[:, None]
    dots = ((top <= row) & (row <= bottom)).reshape(canvas.height, high, canvas.width, wide)
    index = np.einsum("ahbw,hw->ab", dots.view(np.uint8), bits)
    drawn = index > 0
    canvas.cells[CHARACTER][drawn] = code_points(canvas.glyphs.dots)[index[drawn]]
    canvas.cells[INK][drawn] = int(ink)


def unit_axis(canvas: Canvas) -> Canvas:
    """Label a vertical scale of 0 to 1, and return the area beside it."""
    canvas.write(0, 0, "  1", Ink.MUTED)
    if canvas.height >= 5 and canvas.height % 2:
        canvas.write(0, canvas.height // 2, "0.5", Ink.MUTED)
    canvas.write(0, canvas.height - 1, "  0", Ink.MUTED)
    return canvas[:, AXIS_WIDTH:]


def gauge(row: Canvas, value: float | None, threshold: float | None, ink: Ink) -> None:
    """A number from 0 to 1, starred if above chance, and a bar with a tick at the chance level."""
    if value is None:
        row.write(0, 0, "  --", Ink.MUTED)
        return
    glyphs = row.glyphs
    within_chance = threshold is not None and value <= threshold
    star = " " if threshold is None or within_chance else "*"
    left = row.write(0, 0, f"{value:.2f}{star} ", Ink.MUTED if within_chance else Ink.TEXT)
    length = row.width - left
    if length < SHORTEST_BAR:
        return
    filled = round(min(1.0, max(0.0, value)) * length)
    row.write(left, 0, glyphs.track * length, Ink.FAINT)
    row.write(left, 0, glyphs.bar * filled, Ink.MUTED if within_chance else ink)
    if threshold is not None and length >= TICKED_BAR:
        row.write(left + min(length - 1, int(max(0.0, threshold) * length)), 0, glyphs.tick)
