"""The tests of two values against each other, as plain tables."""

from collections.abc import Iterator, Sequence

from stream_adapters.host.text import printable
from stream_adapters.results.summary import figure, wrapped
from stream_adapters.views.compare.cohort import Cohort, listing
from stream_adapters.views.compare.contrast import MAIN, Contrast, Sides, within
from stream_adapters.views.compare.layout import number_spec, p_cell, shift_cell, table
from stream_adapters.views.compare.statistics import LEVEL
from stream_adapters.views.direction import ECHO

NAME_LETTERS = 12
_TESTS = ("n", "shift (95% CI)", "p", "Holm ")


def _row(name: str, c: Contrast, p_holm: float | None, *, paired: bool = True) -> list[str]:
    spec = number_spec(max(abs(c.first.mean or 0), abs(c.second.mean or 0)), c.measure)
    return [
        name,
        *(figure(side.mean, spec) for side in (c.first, c.second)),
        str(c.test.n) if paired else f"{c.first.n}/{c.second.n}",
        shift_cell(c.test, spec),
        p_cell(c.test.p, starred=False),
        p_cell(p_holm),
    ]


def _holm_note(family: Sequence[Contrast], which: str) -> str:
    tested = [c.test for c in family if c.test.p is not None]
    if not tested:
        return f"There are too few recordings for any test to reach p < {LEVEL}."
    hopeless = min(test.least_p for test in tested) * len(tested) >= LEVEL
    return f"* p < {LEVEL} after Holm's correction for {which} {len(tested)} tests" + (
        ", which so few recordings cannot reach." if hopeless else "."
    )


def _own(sides: Sides, found: Sequence[Contrast]) -> list[Contrast]:
    return [c for c in found if c.names == (sides.first.name, sides.second.name)]


def _table(title: str, sides: Sides, rows: Sequence[Sequence[str]]) -> list[str]:
    a, b = (printable(cohort.name, NAME_LETTERS) for cohort in (sides.first, sides.second))
    return table(f"{title}: {b} against {a}", ["", a, b, *_TESTS], rows)


def main_lines(every: Sequence[Sides], found: Sequence[Contrast]) -> Iterator[str]:
    """Who is compared, and the few measures that a reader should see first."""
    for sides in every:
        yield from _who(sides)
    for sides in every:
        own, paired = {c.measure: c for c in _own(sides, found)}, sides.pairs is not None
        rows = [
            _row(title, own[name], own[name].p_holm_main, paired=paired)
            for name, title in MAIN.items()
            if name in own
        ]
        yield from _table("Main measures", sides, rows)
    if main := [c for c in found if c.measure in MAIN]:
        yield from wrapped(f"{_method(every[0])} {_holm_note(main, 'these')}")


def _method(sides: Sides) -> str:
    test = "Mann and Whitney's test" if sides.pairs is None else "Wilcoxon's signed-rank test"
    return f"Means, then the Hodges-Lehmann shift and {test}, two-sided."


def _who(sides: Sides) -> Iterator[str]:
    a, b = sides.first, sides.second
    if sides.pairs is None:
        counts = f"{len(a.recordings)} recordings in {a.name} and {len(b.recordings)} in {b.name}"
        yield from wrapped(f"Independent groups: {counts}.")
        return
    names = [x.name if x.name == y.name else f"{x.name} with {y.name}" for x, y in sides.pairs]
    how = f"{a.name} and {b.name} within recordings" if a.paths is b.paths else "by name"
    yield from wrapped(f"Paired {how} ({len(names)}): {listing(names)}")
    for side, cohort in enumerate((a, b)):
        paired = {pair[side].name for pair in sides.pairs}
        if alone := [r.name for r in cohort.recordings if r.name not in paired]:
            yield from wrapped(f"Left out of {cohort.name}, with no partner: {listing(alone)}")


def other_lines(every: Sequence[Sides], found: Sequence[Contrast]) -> Iterator[str]:
    for sides in every:
        paired = sides.pairs is not None
        others = (c for c in _own(sides, found) if c.measure not in MAIN)
        rows = [_row(c.measure, c, c.p_holm, paired=paired) for c in others]
        yield from _table("Other measures", sides, rows)
    if any(c.measure not in MAIN for c in found):
        yield from wrapped(f"{_method(every[0])} {_holm_note(found, 'all')} {ECHO}")


def within_lines(cohort: Cohort) -> list[str]:
    found = [contrast for contrast in within(cohort) if contrast.test.p is not None]
    kinds = {
        "direction": "A direction is from the heart first, and to the heart second.",
        "all_": ECHO,
        "causality": "Causality is the noncausal gain first, and the causal second.",
        "night": "Day is first, and night second.",
    }
    notes = [words for kind, words in kinds.items() if any(kind in c.measure for c in found)]
    return table(
        "Wilcoxon's test of two measures within each recording",
        ["", "first", "second", *_TESTS],
        [_row(c.measure, c, c.p_holm) for c in found],
        " ".join([*notes, _holm_note(found, "these")]),
    )
