"""The means of the rolling windows of one hour."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from stream_engine.analyses.common import rounded
from stream_engine.analyses.periods import RESOLVED, commonest_order
from stream_engine.analyses.pooling import Estimate, pool
from stream_engine.events import Rolling
from stream_engine.table import Table, places_of

FEWEST_WINDOWS = 0.1  # share of an hour's windows; a mean of fewer does not describe the hour
PLAIN = ("heart_rate", "breath_rate", *RESOLVED)
PHASED = tuple(
    f"{phase}_coherence_{band}" for phase in ("all", "ins", "exp") for band in ("lf", "hf")
)
_OTHERS = ("t", "window_s", "asymmetry", "asymmetry_se", "all_order", "all_status", "all_reasons")
_READ = [places_of(Rolling)[name] for name in (*_OTHERS, *PLAIN, *PHASED)]


class Brief(NamedTuple):
    """What the means need of a window."""

    asymmetry: Estimate
    order: float
    withheld_for: str | None
    values: list[float]
    """`PLAIN`, then `PHASED`."""


def briefs(windows: Table) -> Iterator[Brief]:
    for t, length_s, value, se, order, status, reasons, *rest in windows.values[:, _READ].tolist():
        cause = windows.words[int(reasons)] if windows.words[int(status)] == "withheld" else None
        yield Brief(Estimate(t - length_s, t, value, se), order, cause, rest)


class _Sums:
    def __init__(self) -> None:
        self.windows = 0
        self.totals = [0.0] * (len(PLAIN) + len(PHASED))
        self.counts = [0] * len(self.totals)

    def add(self, values: list[float]) -> None:
        self.windows += 1
        for i, value in enumerate(values):
            if not math.isnan(value):
                self.totals[i] += value
                self.counts[i] += 1


class WindowMeans:
    def __init__(self) -> None:
        self.withheld: Counter[str] = Counter()
        self._by_order: defaultdict[int, _Sums] = defaultdict(_Sums)
        """Windows that are withheld count under 0."""
        self._asymmetries: list[Estimate] = []
        self._with_asymmetry = 0

    def add(self, window: Brief) -> None:
        asymmetry, order, withheld_for, values = window
        self._by_order[0 if math.isnan(order) else int(order)].add(values)
        if withheld_for is not None:
            self.withheld[withheld_for] += 1
        if not math.isnan(asymmetry.value + asymmetry.se):
            self._with_asymmetry += 1
            if not self._asymmetries or self._asymmetries[-1][2:] != asymmetry[2:]:  # or it is held
                self._asymmetries.append(asymmetry)

    def means(self, *, one_order: bool) -> dict[str, Any]:
        """The fields of `Hourly` that come from windows. Those of different orders cannot be
        compared, so with `one_order` the coherences come from the commonest alone."""
        every = self._by_order.values()
        fewest = max(1, FEWEST_WINDOWS * sum(sums.windows for sums in every))
        means = _means(every, fewest)
        orders = {order: sums.windows for order, sums in self._by_order.items() if order}
        if one_order and orders:
            means["order"] = commonest_order(orders)
            alike = _means([self._by_order[means["order"]]], fewest)
            means |= {name: alike[name] for name in PHASED}
        return means | pool(self._asymmetries if self._with_asymmetry >= fewest else [])


def _means(parts: Collection[_Sums], fewest: float) -> dict[str, Any]:
    means = {}
    for i, name in enumerate((*PLAIN, *PHASED)):
        total, count = sum(p.totals[i] for p in parts), sum(p.counts[i] for p in parts)
        means[name] = rounded(total / count) if count >= fewest else None
    return means
