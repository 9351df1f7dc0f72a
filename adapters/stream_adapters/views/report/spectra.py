"""The section on coherence by time and frequency, made from the spectra of the epochs.

It shows them twice: as a map over the shared time axis, and as the stack of traces that Niccolai
et al. call a compressed spectral array.
"""

import math
import struct
import zlib
from base64 import b64encode

import numpy as np
from pydantic_core import from_json

from stream_adapters.results.store import Results
from stream_adapters.results.summary import HOURLY_BANDS
from stream_adapters.views.report.charts import Chart, box, figure, outline, rule, text
from stream_adapters.views.report.markup import Markup, section, tag
from stream_adapters.views.report.timeline import COLUMNS, LEFT, RIGHT, Timeline, round_step
from stream_engine.arrays import Floats
from stream_engine.events import SPECTRUM_POINTS, SPECTRUM_STEP_HZ

TOP_HZ = (SPECTRUM_POINTS - 1) * SPECTRUM_STEP_HZ
TICKS_HZ = [n / 10 for n in range(round(TOP_HZ * 10) + 1)]
MAX_TRACES = 24
TRACE_HEIGHT = 56
LEVELS = 64
# From pale to dark, so that the map reads the same when printed in grey. No value is transparent.
_RAMP = np.array([(250, 243, 200), (160, 214, 170), (56, 160, 180), (36, 84, 158), (16, 22, 72)])


def spectra_section(results: Results, timeline: Timeline) -> Markup:
    epochs = results.query("SELECT count(*) FROM spectra").fetchone()[0]
    if not epochs:
        return Markup()
    step_s = round_step(timeline.span_s / MAX_TRACES)
    by_column, by_trace = _Means(), _Means()
    rows = results.query(
        "SELECT t_start, t, coherence FROM spectra JOIN epochs USING (t) WHERE source = 'epoch'"
    )
    for t_start, t, stored in rows:
        spectrum = np.array(from_json(stored)[:SPECTRUM_POINTS], float)
        left = min(round(timeline.x(t_start)), RIGHT - 1)
        for column in range(left, max(round(timeline.x(t)), left + 1)):
            by_column.add(column - LEFT, spectrum)
        by_trace.add(t_start if epochs <= MAX_TRACES else t_start // step_s * step_s, spectrum)
    return section(
        "Coherence by time and frequency",
        _map(results, timeline, by_column.means()) if epochs > 1 else "",
        _array(results, timeline, by_trace.means(), averaged=epochs > MAX_TRACES),
    )


class _Means:
    """Mean spectra by key. A spectrum stops at half the heart rate, so their lengths differ."""

    def __init__(self) -> None:
        self._sums: dict[float, Floats] = {}

    def add(self, key: float, spectrum: Floats) -> None:
        total, count = self._sums.setdefault(key, np.zeros((2, SPECTRUM_POINTS)))
        total[: len(spectrum)] += spectrum
        count[: len(spectrum)] += 1

    def means(self) -> dict[float, Floats]:
        with np.errstate(invalid="ignore"):
            return {key: sums[0] / sums[1] for key, sums in sorted(self._sums.items())}


def _bands(results: Results) -> dict[str, tuple[float, float]]:
    bands = {band: getattr(results.header.settings.hourly, f"{band}_hz") for band in HOURLY_BANDS}
    return {band: (low, min(high, TOP_HZ)) for band, (low, high) in bands.items() if low < TOP_HZ}


def _map(results: Results, timeline: Timeline, columns: dict[float, Floats]) -> Markup:
    grid = np.full((SPECTRUM_POINTS, COLUMNS), np.nan)
    for column, spectrum in columns.items():
        grid[:, int(column)] = spectrum
    between = (grid[1:] + grid[:-1]) / 2  # a row of pixels lies between two frequencies
    chart = Chart(timeline, shaded=False)
    chart.panel("Frequency, Hz", TICKS_HZ, height=200)
    chart.add(_image(between[::-1], LEFT, chart.y(TOP_HZ), COLUMNS, 200))
    for band, (low, high) in _bands(results).items():
        chart.add(rule(LEFT, chart.y(high), RIGHT, chart.y(high), "edge"))
        chart.add(text(LEFT - 32, chart.y((low + high) / 2) + 3.5, band.upper(), "end title"))
    left, y = RIGHT - 130, chart.y(TOP_HZ) - 6
    chart.add(_image(np.linspace(0, 1, LEVELS)[None], left, y - 8, 120, 9))
    chart.add(text(left - 5, y, "Coherence 0", "end"), text(RIGHT, y, "1", "end"))
    return chart.figure(
        "Map of coherence by time and frequency",
        "A dark band that follows the breathing rate is respiratory sinus arrhythmia. One in VLF "
        "or low LF goes with periodic breathing. The map is blank where no epoch was usable, and "
        "above half the heart rate.",
    )


def _image(values: Floats, x: float, y: float, width: float, height: float) -> Markup:
    """Values from 0 to 1 as an inline PNG with a palette, in which NaN is transparent."""
    levels = np.nan_to_num(1 + np.rint(values.clip(0, 1) * (LEVELS - 1)))
    scanlines = np.pad(levels, ((0, 0), (1, 0))).astype(np.uint8)  # each opens with "no filter"
    along = np.linspace(0, len(_RAMP) - 1, LEVELS)
    palette = np.transpose([np.interp(along, range(len(_RAMP)), channel) for channel in _RAMP.T])
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", *values.shape[::-1], 8, 3, 0, 0, 0),
        b"PLTE\xff\xff\xff" + palette.astype(np.uint8).tobytes(),
        b"tRNS\x00",
        b"IDAT" + zlib.compress(scanlines.tobytes()),
        b"IEND",
    )
    png = b"\x89PNG\r\n\x1a\n" + b"".join(
        (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) for chunk in chunks
    )
    source = f"data:image/png;base64,{b64encode(png).decode()}"
    return tag(
        "image", href=source, x=x, y=y, width=width, height=height, preserveAspectRatio="none"
    )


def _array(
    results: Results, timeline: Timeline, traces: dict[float, Floats], *, averaged: bool
) -> Markup:
    def x(hz: float) -> float:
        return LEFT + (COLUMNS - 20) * hz / TOP_HZ

    spacing = min(TRACE_HEIGHT + 6, max(12, 260 // len(traces)))
    top = 18
    bottom = top + TRACE_HEIGHT + spacing * (len(traces) - 1)
    shapes = []
    for band, (low, high) in _bands(results).items():
        shapes.append(box(x(low), top - 5, x(high), top - 3, class_=f"bar {band}"))
        shapes.append(text(x((low + high) / 2), top - 8, band.upper(), "middle title"))
    for row, (t, spectrum) in enumerate(traces.items()):
        base = top + TRACE_HEIGHT + spacing * row
        points = [
            (x(index * SPECTRUM_STEP_HZ), base - TRACE_HEIGHT * value)
            for index, value in enumerate(spectrum.tolist())
            if not math.isnan(value)
        ]
        shapes.append(tag("path", d=f"{outline(points)}V{base}H{LEFT}Z", class_="ridge"))
        shapes.append(tag("path", d=outline(points), class_="line crest"))
        shapes.append(text(LEFT - 6, base, timeline.label(t), "end"))
    for hz in TICKS_HZ:
        shapes.append(rule(x(hz), bottom, x(hz), bottom + 4, "axis"))
        shapes.append(text(x(hz), bottom + 15, f"{hz:g}", "middle"))
    shapes += [
        rule(LEFT, bottom, x(TOP_HZ), bottom, "axis"),
        text(x(TOP_HZ / 2), bottom + 30, "Frequency, Hz", "middle"),
        rule(RIGHT - 10, bottom - TRACE_HEIGHT, RIGHT - 10, bottom, "axis"),
        text(RIGHT - 6, bottom - TRACE_HEIGHT + 7, "1"),
        text(RIGHT - 6, bottom, "0"),
    ]
    each = "the mean of the epochs from its time to the next" if averaged else "one epoch"
    caption = f"The compressed spectral array: each trace is {each}, and time runs downward."
    return figure("Compressed spectral array of coherence", bottom + 34, shapes, "", caption)
