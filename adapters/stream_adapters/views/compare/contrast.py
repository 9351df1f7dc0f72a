"""Two conditions of the same people, measure by measure."""

from collections.abc import Sequence
from dataclasses import dataclass

from stream_adapters.views.compare.cohort import MEASURES, Recording
from stream_adapters.views.compare.statistics import Spread, Wilcoxon, spread, wilcoxon


@dataclass(frozen=True)
class Contrast:
    """One measure over the pairs that have it in both conditions."""

    measure: str
    first: Spread
    second: Spread
    test: Wilcoxon


def contrasts(pairs: Sequence[tuple[Recording, Recording]]) -> list[Contrast]:
    found = []
    for measure in MEASURES:
        values = ((first.value(measure), second.value(measure)) for first, second in pairs)
        if both := [(a, b) for a, b in values if a is not None and b is not None]:
            first, second = map(spread, zip(*both, strict=True))
            found.append(Contrast(measure, first, second, wilcoxon(b - a for a, b in both)))
    return found
