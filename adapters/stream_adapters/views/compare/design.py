"""What is compared with what: conditions within recordings, paired folders, or two groups."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

from stream_adapters.views.compare.cohort import Cohort, cautions, listing, load_cohort, pair_up
from stream_adapters.views.compare.contrast import Contrast, Sides, contrasts
from stream_engine.errors import InputError

MOST_CONDITIONS = 6  # by default, as a night's stages are; each more weakens Holm's correction
UNEQUAL_BIAS = 1 / 1000  # bias goes as 1/seconds; this much is 300 s against 430 s


@dataclass(frozen=True)
class Comparison:
    groups: list[Cohort]
    """Those that the user named, by their folders or their conditions."""
    found: list[Cohort]
    """The conditions that the recordings turned out to have in common."""
    sides: list[Sides]
    contrasts: list[Contrast]
    cautions: list[str]


def comparison(
    folders: Sequence[Path],
    against: Sequence[Path] = (),
    other_group: Sequence[Path] = (),
    labels: Sequence[str] = (),
) -> Comparison:
    if against and other_group:
        raise InputError(
            "give --against for the same people, or --other-group for others, not both"
        )
    labels = list({label.casefold(): label for label in labels}.values())
    found: list[Cohort] = []
    if second := against or other_group:
        if len(labels) > 1:
            raise InputError(
                "two sets of folders are compared in one condition at a time: name only one with "
                "--conditions"
            )
        loaded = [load_cohort("A", folders), load_cohort("B", second)]
        groups = [replace(_part(g, labels[0]), name=g.name) if labels else g for g in loaded]
        a, b = groups
        sides = [Sides(a, b, pair_up(a, b) if against else None)]
    else:
        loaded = [load_cohort("Group", folders)]
        groups = [_part(loaded[0], label) for label in labels] or loaded
        if not labels and len(common := _in_common(loaded[0])) > 1:
            found = [_part(loaded[0], label) for label in common[:MOST_CONDITIONS]]
        first, *others = found or groups
        sides = [_within_recordings(first, other) for other in others]
    doubts = [*cautions(loaded), *(words for side in sides for words in _unfair(side))]
    if found and len(common) > len(found):
        doubts.append(f"Not compared: {listing(common[len(found) :])}. Choose with --conditions.")
    return Comparison(groups, found, sides, contrasts(sides), doubts)


def _labels(cohort: Cohort) -> Counter[str]:
    """How many recordings have each condition, in order of first appearance."""
    spelt: dict[str, str] = {}
    return Counter(
        spelt.setdefault(key, part.label)
        for recording in cohort.recordings
        for key, part in recording.conditions.items()
    )


def _in_common(cohort: Cohort) -> list[str]:
    return [label for label, count in _labels(cohort).items() if 2 * count > len(cohort.recordings)]


def _part(cohort: Cohort, label: str) -> Cohort:
    """The cohort in one condition, whatever the case of its letters."""
    key = label.casefold()
    parts = [r.conditions[key] for r in cohort.recordings if key in r.conditions]
    if not parts:
        known = listing(list(_labels(cohort)), most=20)
        cure = f"choose from {known}" if known else "they have none, so analyse them with --marks"
        where = listing(list(map(str, cohort.paths)), most=3)
        raise InputError(
            f"no recording in {where} has a usable condition '{listing([label])}': {cure}"
        )
    lacking = [r.name for r in cohort.recordings if key not in r.conditions]
    left_out = [f"{listing(lacking)}: no usable '{label}'"] if lacking else []
    return Cohort(parts[0].label, cohort.paths, parts, [*cohort.left_out, *left_out])


def _within_recordings(first: Cohort, second: Cohort) -> Sides:
    others = {recording.name: recording for recording in second.recordings}
    return Sides(first, second, [(r, others[r.name]) for r in first.recordings if r.name in others])


def _unfair(sides: Sides) -> Iterator[str]:
    """What could make a difference appear where there is none."""
    a, b = sides.first, sides.second
    if others := sides.other_orders():
        how = (
            f"is not {sides.order}" if sides.pairs is None else f"differs in {a.name} and {b.name}"
        )
        yield (
            f"The model's order {how} for {listing(others)}, so the tests of ALL, INS and EXP "
            "between the two leave those out. To keep them, analyse all with the lowest --order."
        )
    if sides.pairs is None:
        subjects = {recording.header.subject for recording in a.recordings}
        if both := [r.header.subject for r in b.recordings if r.header.subject in subjects]:
            yield f"In both groups: {listing(both)}. If they are the same people, use --against."
    if a.recordings[0].label:
        lengths = [median(r.values["window_s"] or 0 for r in c.recordings) for c in (a, b)]
        if abs(1 / lengths[0] - 1 / lengths[1]) > UNEQUAL_BIAS:
            yield (
                f"{a.name} typically has {lengths[0]:.0f} s and {b.name} {lengths[1]:.0f} s. "
                "Chance lifts coherence more in the shorter, which alone can give a difference."
            )
