"""Plain tables, and the forms of the numbers in them."""

from collections.abc import Sequence

from stream_adapters.results.summary import figure, wrapped
from stream_adapters.views.compare.statistics import LEVEL, RankTest, Spread


def table(
    title: str, head: Sequence[str], rows: Sequence[Sequence[str]], note: str = ""
) -> list[str]:
    if not rows:
        return []
    widths = [max(map(len, column)) for column in zip(head, *rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in (head, *rows)
    ]
    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    return ["", *wrapped(title), lines[0], rule, *lines[1:], *wrapped(note)]


def number_spec(size: float, measure: str) -> str:
    if "gain_" in measure and not 100 <= abs(size) < 100_000:
        return ".3g"  # a sensor's unit may be of any size
    if abs(size) >= 100:
        return ".0f"
    if measure.endswith(("_rate", "_ms")):
        return ".1f"
    return ".3f" if measure.startswith("granger") or measure.endswith("frequency") else ".2f"


def spread_cell(spread: Spread, measure: str = "") -> str:
    if spread.mean is None:
        return "-"
    spec = number_spec(spread.mean, measure)
    return figure(spread.mean, spec) + ("" if spread.sd is None else f" ({spread.sd:{spec}})")


def shift_cell(test: RankTest, spec: str = ".2f") -> str:
    interval = f" ({figure(test.low, spec)} to {figure(test.high, spec)})"
    return figure(test.shift, f"+{spec}") + interval * (test.low is not None)


def p_cell(p: float | None, *, starred: bool = True) -> str:
    words = "-" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"
    return words + ("*" if p is not None and p < LEVEL else " ") * starred
