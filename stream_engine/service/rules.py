"""Rules: a notice when a rolling value stays past a limit for a set time, and when that ends.

Time is sample time, so a replay fires the same rules at the same `t`. A withheld or missing value
says nothing about the limit: it never fires a rule, restarts the count, and ends a fired rule
with a notice that says why.
"""

from dataclasses import dataclass, fields
from difflib import get_close_matches
from operator import attrgetter
from typing import Annotated, get_args

from stream_engine.errors import InputError
from stream_engine.events import Level, Notice, PhaseResult, Rolling
from stream_engine.settings import Checked, Range

_ANY_NUMBER = Range(-1e12, 1e12)


def _measures(kind: type) -> list[str]:
    return [entry.name for entry in fields(kind) if get_args(entry.type)[:1] == (float | None,)]


PATH_OF_COLUMN = {name: name for name in _measures(Rolling)} | {
    f"{phase}_{name}": f"{phase}.{name}"
    for phase in ("all", "ins", "exp")
    for name in _measures(PhaseResult)
}


@dataclass(frozen=True, kw_only=True)
class Rule(Checked):
    """Publishes an event when a rolling value stays past a limit for a set time."""

    name: Annotated[str, "Names the rule in its events, as their `reason`"]
    value: Annotated[str, "A column of the rolling results, such as all_coherence_hf"]
    above: Annotated[float | None, "Fire when the value stays above this", _ANY_NUMBER] = None
    below: Annotated[float | None, "Fire when the value stays below this", _ANY_NUMBER] = None
    for_s: Annotated[float, "How long it must stay there", Range(0, 86_400)] = 60.0
    level: Annotated[Level, "The level of the event"] = "warning"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.value not in PATH_OF_COLUMN:
            (nearest,) = get_close_matches(self.value.lower(), PATH_OF_COLUMN, n=1, cutoff=0)
            raise InputError(
                f"value {self.value!r} is not a measure in the rolling results: "
                f"did you mean {nearest!r}?"
            )
        if self.above is None and self.below is None:
            raise InputError("a rule needs a limit: give above, below or both")
        if self.above is not None and self.below is not None and self.below >= self.above:
            raise InputError("below must be less than above, or every value is past a limit")


class RuleWatch:
    """One rule's state for one subject."""

    def __init__(self, rule: Rule, hop_s: float) -> None:
        self._rule = rule
        self._hop_s = hop_s
        self._read = attrgetter(PATH_OF_COLUMN[rule.value])
        self._since: float | None = None
        self._last_t = 0.0
        self._fired = False

    def check(self, row: Rolling) -> Notice | None:
        rule, value = self._rule, self._read(row)
        unbroken = row.t - self._last_t <= self._hop_s
        self._last_t = row.t
        breach = None if value is None else self._breach(value)
        if breach is None:
            fired, self._fired, self._since = self._fired, False, None
            if not fired:
                return None
            state = "is withheld" if value is None else f"is back at {value:.3g}"
            return Notice(row.t, "rule_end", f"{rule.name}: {rule.value} {state}", reason=rule.name)
        if self._since is None or not unbroken:
            self._since = row.t
        if self._fired or row.t - self._since < rule.for_s:
            return None
        self._fired = True
        message = f"{rule.name}: {rule.value} is {value:.3g}, {breach} for {rule.for_s:g} s"
        return Notice(row.t, "rule_start", message, rule.level, reason=rule.name)

    def _breach(self, value: float) -> str | None:
        if self._rule.above is not None and value > self._rule.above:
            return f"above {self._rule.above:g}"
        if self._rule.below is not None and value < self._rule.below:
            return f"below {self._rule.below:g}"
        return None
