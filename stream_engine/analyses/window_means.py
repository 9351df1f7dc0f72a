"""The means of the rolling windows of one hour."""

from collections import Counter, defaultdict
from typing import Any

from stream_engine.analyses.common import rounded
from stream_engine.analyses.periods import RESOLVED
from stream_engine.analyses.pooling import Estimate, pool
from stream_engine.events import Rolling

FEWEST_WINDOWS = 0.1  # share of an hour's windows; a mean of fewer does not describe the hour
PLAIN = ("heart_rate", "breath_rate", *RESOLVED)
PHASED = tuple(
    f"{phase}_coherence_{band}" for phase in ("all", "ins", "exp") for band in ("lf", "hf")
)


class _Sums:
    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = names
        self._sums = [0.0] * len(names)
        self._counts = [0] * len(names)

    def add(self, values: list[float | None]) -> None:
        for i, value in enumerate(values):
            if value is not None:
                self._sums[i] += value
                self._counts[i] += 1

    def means(self, fewest: float) -> dict[str, Any]:
        return {
            name: rounded(total / count) if count >= fewest else None
            for name, total, count in zip(self._names, self._sums, self._counts, strict=True)
        }


class WindowMeans:
    def __init__(self) -> None:
        self.withheld: Counter[str] = Counter()
        self._count = 0
        self._plain = _Sums(PLAIN)
        self._any_order = _Sums(PHASED)
        self._by_order: defaultdict[int | None, _Sums] = defaultdict(lambda: _Sums(PHASED))
        self._orders: Counter[int | None] = Counter()
        self._asymmetries: list[Estimate] = []
        self._with_asymmetry = 0

    def add(self, window: Rolling) -> None:
        self._count += 1
        self._plain.add([getattr(window, name) for name in PLAIN])
        if window.all.status == "withheld":
            self.withheld[window.all.reasons] += 1
        else:
            phases = window.all, window.ins, window.exp
            values = [value for p in phases for value in (p.coherence_lf, p.coherence_hf)]
            self._any_order.add(values)
            self._by_order[window.all.order].add(values)
            self._orders[window.all.order] += 1
        if window.asymmetry is not None and window.asymmetry_se is not None:
            self._with_asymmetry += 1
            found = window.asymmetry, window.asymmetry_se
            if not self._asymmetries or self._asymmetries[-1][2:] != found:  # or it is only held
                self._asymmetries.append(Estimate(window.t - window.window_s, window.t, *found))

    def means(self, *, one_order: bool) -> dict[str, Any]:
        """The fields of `Hourly` that come from windows. Those of different orders cannot be
        compared, so with `one_order` the coherences come from the commonest alone."""
        fewest = max(1, FEWEST_WINDOWS * self._count)
        means = self._plain.means(fewest)
        if one_order and self._orders:
            order = max(self._orders, key=lambda order: (self._orders[order], order or 0))
            means |= self._by_order[order].means(fewest) | {"order": order}
        else:
            means |= self._any_order.means(fewest)
        return means | pool(self._asymmetries if self._with_asymmetry >= fewest else [])
