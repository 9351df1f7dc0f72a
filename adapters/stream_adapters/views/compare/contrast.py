"""Tests of two values against each other: one measure in two cohorts, or two measures in one."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from stream_adapters.results.summary import BANDS, HOURLY_BANDS, PHASES
from stream_adapters.views.compare.cohort import GRANGER_BANDS, MEASURES, Cohort, Recording
from stream_adapters.views.compare.statistics import (
    RankTest,
    Spread,
    holm,
    mann_whitney,
    spread,
    wilcoxon,
)

MAIN = {
    "resolved_coherence_lf": "Resolved coherence, LF",
    "resolved_coherence_hf": "Resolved coherence, HF",
    "asymmetry": "Asymmetry",
    "baroreflex_causal_gain": "Causal gain, ms/mmHg",
    "heart_rate": "Heart rate",
    "breath_rate": "Breathing rate",
    "rmssd_ms": "RMSSD, ms",
}
"""A few measures, fixed in advance, that do not depend on the gapped model's order."""

WITHIN = {
    **{
        f"{phase}_direction_{band}": (f"{phase}_rr_to_resp_{band}", f"{phase}_resp_to_rr_{band}")
        for band in BANDS
        for phase in PHASES
    },
    **{
        f"granger_direction{band}": (
            f"granger_rr_to_resp{band}",
            f"granger_resp_to_rr_extended{band}",
        )
        for band in GRANGER_BANDS
    },
    "baroreflex_direction": ("baroreflex_rr_to_sap", "baroreflex_sap_to_rr"),
    "baroreflex_causality": ("baroreflex_gain", "baroreflex_causal_gain"),
    **{f"night_day_{band}": (f"day_{band}_peak", f"night_{band}_peak") for band in HOURLY_BANDS},
}
"""The pairs of measures that are tested within a recording."""


@dataclass(frozen=True)
class Sides:
    first: Cohort
    second: Cohort
    pairs: Sequence[tuple[Recording, Recording]] | None
    """None for independent groups."""

    @property
    def order(self) -> int | None:
        """The commonest order of the gapped model, of those that both sides have if any."""
        a, b = ([r.order for r in c.recordings if r.order] for c in (self.first, self.second))
        counts = Counter(a + b)
        return max(counts, key=lambda k: (k in a and k in b, counts[k], k), default=None)

    def other_orders(self) -> list[str]:
        """The recordings that take no part in the tests of ALL, INS and EXP."""
        if self.pairs is not None:
            return [a.name for a, b in self.pairs if a.order and b.order and a.order != b.order]
        order = self.order
        every = (*self.first.recordings, *self.second.recordings)
        return [recording.name for recording in every if recording.order not in (None, order)]


@dataclass(frozen=True)
class Contrast:
    """The second value less the first, over the cases that have both."""

    measure: str
    names: tuple[str, str]
    first: Spread
    second: Spread
    test: RankTest
    p_holm: float | None = None
    """Corrected for every test of its table."""
    p_holm_main: float | None = None
    """Corrected for the `MAIN` measures alone, if it is one."""


def contrasts(sides: Sequence[Sides]) -> list[Contrast]:
    found = _corrected([contrast for each in sides for contrast in _between(each)])
    main = holm([c.test.p if c.measure in MAIN else None for c in found])
    return [replace(c, p_holm_main=p) for c, p in zip(found, main, strict=True)]


def within(cohort: Cohort) -> list[Contrast]:
    found = (
        _paired(measure, names, list(zip(*map(cohort.values, names), strict=True)))
        for measure, names in WITHIN.items()
    )
    return _corrected([contrast for contrast in found if contrast.test.n])


def _corrected(found: Sequence[Contrast]) -> list[Contrast]:
    corrected = holm([contrast.test.p for contrast in found])
    return [replace(c, p_holm=p) for c, p in zip(found, corrected, strict=True)]


def _between(sides: Sides) -> Iterator[Contrast]:
    names, order = (sides.first.name, sides.second.name), sides.order
    for measure in MEASURES:
        any_order = not measure.startswith(PHASES)
        if sides.pairs is not None:
            alike = (pair for pair in sides.pairs if any_order or pair[0].order == pair[1].order)
            found = _paired(
                measure, names, [(a.value(measure), b.value(measure)) for a, b in alike]
            )
        else:
            first, second = (
                [r.value(measure) for r in cohort.recordings if any_order or r.order == order]
                for cohort in (sides.first, sides.second)
            )
            found = Contrast(
                measure, names, spread(first), spread(second), mann_whitney(first, second)
            )
        if found.first.n and found.second.n:
            yield found


def _paired(
    measure: str, names: tuple[str, str], values: Sequence[tuple[float | None, ...]]
) -> Contrast:
    both = [(a, b) for a, b in values if a is not None and b is not None]
    first, second = spread(a for a, _ in both), spread(b for _, b in both)
    return Contrast(measure, names, first, second, wilcoxon(b - a for a, b in both))
