"""Small panels in rows, each with its own two axes: for figures by frequency, rate or phase."""

from collections.abc import Iterable, Mapping, Sequence

from stream_adapters.views.report.charts import (
    LETTER_WIDTH,
    TITLE_HEIGHT,
    UNIT_RANGE,
    Drawing,
    box,
    rule,
    scale,
    shortened,
    text,
    tick_text,
)
from stream_adapters.views.report.markup import Markup
from stream_adapters.views.report.timeline import RIGHT

GUTTER = 46  # for the values beside a panel
TICKS_HEIGHT, X_TITLE_HEIGHT = 20, 20
TICKS_HZ = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)


class Grid(Drawing):
    """Panels are added from left to right, and then downward."""

    def __init__(self, columns: int) -> None:
        super().__init__()
        self._columns = columns
        self.panels = 0
        self._row_top = self._row_bottom = 0.0
        self.top = self.bottom = 0.0
        """The edges of the newest panel."""

    def panel(
        self,
        title: str,
        x_ticks: Sequence[float],
        y_ticks: Sequence[float] = UNIT_RANGE,
        x_title: str = "",
        *,
        height: float = 112,
        x_names: Mapping[float, str] | None = None,
        y_named: bool = True,
    ) -> None:
        """`x_names` stand under the panel in place of the ticks' values."""
        column, cell = self.panels % self._columns, RIGHT / self._columns
        self.panels += 1
        if not column:
            self._row_top = self._row_bottom
        left, right = column * cell + GUTTER, (column + 1) * cell
        self.top = self._row_top + TITLE_HEIGHT
        self.bottom = self.top + height
        self.x, self.y = scale(x_ticks, left, right), scale(y_ticks, self.bottom, self.top)
        self.add(text(left, self.top - 7, shortened(title, int(cell / LETTER_WIDTH) - 2), "title"))
        for value in x_ticks:
            self.add(rule(self.x(value), self.top, self.x(value), self.bottom, "grid"))
        self._levels(y_ticks if y_named else (), left, right)
        if x_names is None:
            x_names = {value: tick_text(value) for value in x_ticks}
        for value, name in x_names.items():
            self.add(text(self.x(value), self.bottom + 14, name, "middle"))
        if x_title:
            self.add(text((left + right) / 2, self.bottom + 27, x_title, "middle"))
        below = (TICKS_HEIGHT if x_names else 4) + X_TITLE_HEIGHT * bool(x_title)
        self._row_bottom = max(self._row_bottom, self.bottom + below)

    def by_frequency(self, title: str, y_ticks: Sequence[float], band: Iterable[float]) -> None:
        """A panel from 0 to 0.5 Hz, with one band shaded."""
        self.panel(title, TICKS_HZ, y_ticks, "Frequency, Hz")
        low, high = (min(edge, TICKS_HZ[-1]) for edge in band)
        self.shade(low, high, "vlf", "LF band")

    def shade(self, x_from: float, x_to: float, style: str, name: str = "") -> None:
        self.add(box(self.x(x_from), self.top, self.x(x_to), self.bottom, class_=f"tint {style}"))
        if name:
            self.box_key(name, class_=f"tint {style}")

    def figure(self, label: str, caption: str) -> Markup:
        """Nothing, if no panel was added."""
        return self._figure(label, self._row_bottom, caption) if self.panels else Markup()
