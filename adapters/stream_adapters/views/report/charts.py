"""Inline SVG charts: their parts, and panels over the time axis. The style sheet has the looks."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby

from stream_adapters.views.report.markup import Markup, join, tag
from stream_adapters.views.report.timeline import COLUMNS, LEFT, RIGHT, WIDTH, Lane, Point, Timeline

TITLE_HEIGHT, LANE_HEIGHT, PANEL_SPACE, AXIS_HEIGHT = 18, 14, 10, 28
CONDITIONS_HEIGHT = 34
LETTER_WIDTH = 6.2  # on average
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
    """Round values that enclose all of the trends, and any others given."""
    values = [value for trend in trends for _, value in trend if value is not None]
    low, high = min([*values, *including], default=0), max([*values, *including], default=1)
    rough = max(high - low, 0.05 * abs(high), 1e-6) / 4
    decade = 10 ** math.floor(math.log10(rough))
    step = next(decade * n for n in (1, 2, 5, 10) if decade * n >= rough)
    first = math.floor(low / step)
    return [n * step for n in range(first, max(math.ceil(high / step), first + 1) + 1)]


def shortened(words: str, letters: int) -> str:
    return words if len(words) <= letters else words[: letters - 1] + "…"


def tick_text(value: float) -> str:
    if abs(value) >= 1e6:
        return f"{value / 1e6:g}M"
    return f"{value / 1000:g}k" if abs(value) >= 10_000 else f"{value:g}"


def scale(ticks: Sequence[float], first: float, last: float) -> Callable[[float], float]:
    """Where a value stands on an axis whose first and last ticks stand at those places."""
    return lambda value: first + (last - first) * (value - ticks[0]) / (ticks[-1] - ticks[0])


class Drawing:
    """Shapes and their legend. Lines and dots go into the newest panel, by its `x` and `y`."""

    def __init__(self) -> None:
        self.x: Callable[[float], float] = float
        self.y: Callable[[float], float] = float
        self._shapes: list[Markup] = []
        self._keys: dict[str, Markup] = {}

    def add(self, *shapes: Markup) -> None:
        self._shapes += shapes

    def line(self, trend: Sequence[Point], style: str, name: str = "") -> None:
        """A line that breaks at every gap. A value between two gaps is a dot."""
        path = ""
        for has_value, run in groupby(trend, key=lambda point: point[1] is not None):
            if has_value:
                points = [(self.x(t), self.y(value or 0)) for t, value in run]
                path += outline(points) + ("h1" if len(points) == 1 else "")
        if path:
            self.add(tag("path", d=path, class_=f"line {style}"))
            if name:
                self.line_key(name, style)

    def dots(self, points: Iterable[Point], style: str, name: str = "") -> None:
        places = ((self.x(x), self.y(y)) for x, y in points if y is not None)
        if path := "".join(f"{outline([place])}h0" for place in places):
            self.add(tag("path", d=path, class_=f"line dots {style}"))
            if name:
                self._keys.setdefault(name, rule(12, 5, 12, 5, f"line dots {style}"))

    def line_key(self, name: str, style: str) -> None:
        self._keys.setdefault(name, rule(0, 5, 20, 5, f"line {style}"))

    def box_key(self, name: str, **attributes: str) -> None:
        if name not in self._keys:
            self._keys[name] = box(4, 0, 20, 10, **attributes)

    def _levels(self, ticks: Sequence[float], left: float, right: float) -> None:
        for value in ticks:
            y = self.y(value)
            self.add(rule(left, y, right, y, "grid" if value else "axis"))
            self.add(text(left - 6, y + 3.5, tick_text(value), "end"))

    def _figure(self, label: str, height: float, caption: str) -> Markup:
        keys = (
            tag("span", tag("svg", sample, viewBox="0 0 20 10", aria_hidden="true"), name)
            for name, sample in self._keys.items()
        )
        return figure(label, height, self._shapes, tag("div", join(keys), class_="legend"), caption)


class Chart(Drawing):
    """Panels over the recording's time, added from the top down."""

    def __init__(self, timeline: Timeline, *, shaded: bool = True) -> None:
        super().__init__()
        self.timeline = timeline
        self.x = timeline.x
        self._marked = timeline.marked.runs()
        self._shaded = shaded
        self._nights = timeline.nights if shaded else []
        self._bottom = CONDITIONS_HEIGHT if self._marked else 0.0

    def panel(self, title: str, ticks: Sequence[float] = UNIT_RANGE, height: float = 96) -> None:
        top = self._bottom + TITLE_HEIGHT
        bottom = top + height
        self.y = scale(ticks, bottom, top)
        self._bottom = bottom + PANEL_SPACE
        self.add(text(LEFT, top - 6, title, "title"))
        if not self._marked:
            self._shade_nights(top, bottom)
        elif self._shaded:
            self._shade_marked(top, bottom, "tint")
        for t, _ in self.timeline.ticks:
            self.add(rule(self.x(t), top, self.x(t), bottom, "grid"))
        self._levels(ticks, LEFT, RIGHT)

    def _shade_nights(self, top: float, bottom: float) -> None:
        for t_from, t_to in self._nights:
            self.add(box(self.x(t_from), top, self.x(t_to), bottom, class_="night"))
            if not self._marked:
                self.box_key("night", class_="night")

    def _shade_marked(self, top: float, bottom: float, strength: str) -> None:
        for label, style in self.timeline.styles.items():
            if path := "".join(
                f"M{left},{top:g}H{right}V{bottom:g}H{left}"
                for left, right, cause, _ in self._marked
                if cause == label
            ):
                self.add(tag("path", d=path, class_=f"{strength} {style}"))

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

    def figure(self, label: str, caption: str) -> Markup:
        y = self._bottom + 4
        self.add(*(text(self.x(t), y, name, "middle") for t, name in self.timeline.ticks))
        self.add(text((LEFT + RIGHT) / 2, y + 15, self.timeline.title, "middle"))
        if self._marked:
            self._marks_strip()
        return self._figure(label, self._bottom + AXIS_HEIGHT - 4, caption)

    def _marks_strip(self) -> None:
        """The conditions under their own key. They have the panels, so the night keeps to here."""
        self.add(text(LEFT - 6, 24, "Marks", "end"))
        self._shade_marked(16, 25, "bar")
        self._shade_nights(26, 31)
        keys = [(name, f"bar {style}") for name, style in self.timeline.styles.items()]
        keys += [("night", "night")] * bool(self._nights)
        x, letters = float(LEFT), int(COLUMNS / len(keys) / LETTER_WIDTH) - 4
        for name, style in keys:
            shown = shortened(name, letters)
            self.add(box(x, 3, x + 9, 12, class_=style), text(x + 13, 11, shown))
            x += LETTER_WIDTH * (len(shown) + 4)
