"""Inline SVG charts: panels stacked over one time axis. Their looks are in the style sheet."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby

from stream_adapters.views.report.markup import Markup, join, tag
from stream_adapters.views.report.timeline import COLUMNS, LEFT, RIGHT, WIDTH, Lane, Point, Timeline

TITLE_HEIGHT, LANE_HEIGHT, PANEL_SPACE, AXIS_HEIGHT = 18, 14, 10, 28
UNIT_RANGE = (0.0, 0.25, 0.5, 0.75, 1.0)
CAUSE_COLOURS = ("#7a5195", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c6d31", "#555555")


def text(x: float, y: float, words: str, style: str = "") -> Markup:
    return tag("text", words, x=x, y=y, class_=style)


def rule(x1: float, y1: float, x2: float, y2: float, style: str) -> Markup:
    return tag("line", x1=x1, y1=y1, x2=x2, y2=y2, class_=style)


def box(left: float, top: float, right: float, bottom: float, **attributes: str) -> Markup:
    return tag("rect", x=left, y=top, width=right - left, height=bottom - top, **attributes)


def outline(points: Iterable[tuple[float, float]]) -> str:
    return "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def figure(label: str, height: float, shapes: Iterable[str], legend: str, caption: str) -> Markup:
    drawing = tag("svg", *shapes, viewBox=f"0 0 {WIDTH} {height:g}", role="img", aria_label=label)
    return tag("figure", drawing, legend, tag("figcaption", caption))


def ticks_for(trends: Iterable[Sequence[Point]], *including: float) -> list[float]:
    """Round values that enclose all of the trends."""
    values = [value for trend in trends for _, value in trend if value is not None]
    low, high = min([*values, *including], default=0), max([*values, *including], default=1)
    rough = max(high - low, 0.05 * abs(high), 1e-6) / 4
    decade = 10 ** math.floor(math.log10(rough))
    step = next(decade * n for n in (1, 2, 5, 10) if decade * n >= rough)
    first = math.floor(low / step)
    return [n * step for n in range(first, max(math.ceil(high / step), first + 1) + 1)]


class Chart:
    """Add panels from the top down. Lines and bars go into the newest one."""

    def __init__(self, timeline: Timeline, *, shade_nights: bool = True) -> None:
        self.timeline = timeline
        self._nights = timeline.nights if shade_nights else []
        self.y: Callable[[float], float] = float
        """The height at which the newest panel draws a value."""
        self._shapes: list[Markup] = []
        self._keys: dict[str, Markup] = {}
        self._bottom = 0.0

    def add(self, *shapes: Markup) -> None:
        self._shapes += shapes

    def panel(self, title: str, ticks: Sequence[float] = UNIT_RANGE, height: float = 96) -> None:
        top = self._bottom + TITLE_HEIGHT
        bottom = top + height
        low, high = ticks[0], ticks[-1]
        self.y = lambda value: bottom - height * (value - low) / (high - low)
        self._bottom = bottom + PANEL_SPACE
        self.add(text(LEFT, top - 6, title, "title"))
        for t_from, t_to in self._nights:
            self.add(
                box(self.timeline.x(t_from), top, self.timeline.x(t_to), bottom, class_="night")
            )
        for t, _ in self.timeline.ticks:
            self.add(rule(self.timeline.x(t), top, self.timeline.x(t), bottom, "grid"))
        for value in ticks:
            y = self.y(value)
            self.add(rule(LEFT, y, RIGHT, y, "grid" if value else "axis"))
            self.add(text(LEFT - 6, y + 3.5, f"{value:g}", "end"))

    def line(self, trend: Sequence[Point], style: str, name: str = "") -> None:
        """A line that breaks at every gap. A value between two gaps is a dot."""
        path = ""
        for has_value, run in groupby(trend, key=lambda point: point[1] is not None):
            if has_value:
                points = [(self.timeline.x(t), self.y(value or 0)) for t, value in run]
                path += outline(points) + ("h1" if len(points) == 1 else "")
        if path:
            self.add(tag("path", d=path, class_=f"line {style}"))
            if name:
                self.line_key(name, style)

    def lanes(self, title: str, lanes: Mapping[str, Lane]) -> None:
        """Labelled strips in which each cause has a colour. Nothing is drawn if all are empty."""
        runs = {name: lane.runs() for name, lane in lanes.items()}
        causes = list(dict.fromkeys(cause for lane in runs.values() for _, _, cause, _ in lane))
        if not causes:
            return
        top = self._bottom + TITLE_HEIGHT
        self.add(text(LEFT, top - 6, title, "title"))
        for name, lane in runs.items():
            bottom = top + LANE_HEIGHT - 3
            self.add(text(LEFT - 6, bottom - 2, name, "end"))
            self.add(box(LEFT, top, LEFT + COLUMNS, bottom, class_="lane"))
            for left, right, cause, full in lane:
                colour = CAUSE_COLOURS[causes.index(cause) % len(CAUSE_COLOURS)]
                self.add(box(left, top if full else bottom - 4, right, bottom, fill=colour))
                self.box_key(cause, fill=colour)
            top += LANE_HEIGHT
        self._bottom = top - 3 + PANEL_SPACE

    def line_key(self, name: str, style: str) -> None:
        self._keys.setdefault(name, rule(0, 5, 20, 5, f"line {style}"))

    def box_key(self, name: str, **attributes: str) -> None:
        if name not in self._keys:
            self._keys[name] = box(4, 0, 20, 10, **attributes)

    def figure(self, label: str, caption: str) -> Markup:
        y = self._bottom + 4
        self.add(*(text(self.timeline.x(t), y, name, "middle") for t, name in self.timeline.ticks))
        self.add(text((LEFT + RIGHT) / 2, y + 15, self.timeline.title, "middle"))
        if self._nights:
            self.box_key("night", class_="night")
        keys = (
            tag("span", tag("svg", sample, viewBox="0 0 20 10", aria_hidden="true"), name)
            for name, sample in self._keys.items()
        )
        legend = tag("div", join(keys), class_="legend")
        return figure(label, self._bottom + AXIS_HEIGHT - 4, self._shapes, legend, caption)
