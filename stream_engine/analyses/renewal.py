"""When the chance levels of the rolling windows are renewed, and how much of them.

A test is set up on one window and used from `LEAD_S` later. Meanwhile the service can do the work
at leisure, while the results stay a function of the samples alone. Which test a window gets never
depends on a test's outcome, so none has to be waited for to go on.

The levels of the three phases are made anew in each test. Successive windows share most of their
samples, so the costlier surrogates of the resolved coherence and of the difference between phases
are renewed a part at a time, in turn, while the windows stay alike.

Tests and turns fall on fixed multiples of the interval, so a monitor that starts afresh soon has
the same levels as an old one.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Self

from stream_engine.analyses.chance import Fitted, Levels, Part, Surrogates, levels_from
from stream_engine.analyses.later import Later
from stream_engine.analyses.screening import Outline
from stream_engine.analyses.survey import drifted
from stream_engine.settings import Settings

LEAD_S = 15.0  # lets a busy service spread out the tests of subjects that began together
ROWS_LOST = 0.25  # bias goes as 1/rows, and after this change the levels renew at once
LEAST_OVERLAP = 0.6  # of a test's window, with any whose surrogates it takes over
LONGEST_KEPT_S = 120.0  # and a fresh monitor needs this much more signal to agree with an old one
MOST_PARTS = 5  # more would save little


def falls_due(then: float, now: float, interval_s: float) -> bool:
    """Whether a multiple of the interval lies after `then` and not after `now`."""
    return now // interval_s > then // interval_s


class Basis(NamedTuple):
    """What a window was like, as far as its chance levels depend on that."""

    t: float
    breath_rate: float
    regular: bool
    orders: dict[int, int]
    rows: dict[int, int]

    @classmethod
    def of(
        cls, outline: Outline, regular: bool, orders: list[int], rows: list[int], solved: list[bool]
    ) -> Self:
        """From the fits of each phase, of which those that were solved count."""
        counts = (dict(compress(enumerate(values), solved)) for values in (orders, rows))
        return cls(outline.t, outline.breath_rate, regular, *counts)

    def covers(self, now: "Basis") -> bool:
        """Whether its levels can be used at all."""
        return now.orders.items() <= self.orders.items() and all(
            rows >= (1 - ROWS_LOST) * self.rows[phase] for phase, rows in now.rows.items()
        )

    def describes(self, now: "Basis") -> bool:
        """Whether the levels of a window that it covers need no renewal before their time."""
        return not (
            now.regular != self.regular
            or drifted(now.breath_rate, self.breath_rate)
            or any(drifted(rows, self.rows[phase]) for phase, rows in now.rows.items())
        )


class Test(NamedTuple):
    basis: Basis
    pieces: list[Later[Any]]
    """The work that its levels need."""
    levels: Later[Levels]


class ChanceLevels:
    def __init__(self, settings: Settings, executor: Executor | None) -> None:
        rolling = settings.rolling
        self.refresh_factor = 1
        self.lead_s = LEAD_S if rolling.hop_s <= LEAD_S < rolling.refresh_s else 0.0
        self._settings = settings
        self._executor = executor
        self._test: Test | None = None
        self._next: Test | None = None
        self._kept_s = min(LONGEST_KEPT_S, rolling.window_s - LEAST_OVERLAP * rolling.window_s)
        self._turns = min(
            MOST_PARTS, 1 + int(self._kept_s // max(rolling.refresh_s, rolling.hop_s))
        )
        self._parts: dict[int, tuple[Basis, Later[Part]]] = {}

    def test_for(self, now: Basis, fitted: Callable[[], Fitted]) -> Test:
        """The test whose levels hold for a window. Its fits are asked for if it needs a new one."""
        test = self._test
        interval_s = self._settings.rolling.refresh_s * self.refresh_factor
        covered = test is not None and test.basis.covers(now)
        if self._next is not None and (now.t >= self._next.basis.t + self.lead_s or not covered):
            test, covered, self._next = self._next, self._next.basis.covers(now), None
        newest = self._next or test
        if not (test and newest and covered) or now.t - newest.basis.t >= interval_s + self.lead_s:
            test, self._next = self._set_up(now, fitted()), None
        elif self._is_due(test, now, interval_s):
            if self._next is not None and self._next.basis.covers(now):
                test = self._next
            fresh = self._set_up(now, fitted())
            test, self._next = (test, fresh) if self.lead_s else (fresh, None)
        self._test = test
        return test

    def prepare(self, now: Basis, fitted: Fitted) -> None:
        """Set up the first test, on a window that is not reported."""
        self._next = self._set_up(now, fitted)

    def is_stale(self, test: Test, t: float) -> bool:
        """Whether shedding load has kept the levels past their usual age."""
        rolling = self._settings.rolling
        return t - test.basis.t > rolling.refresh_s + self.lead_s + 2 * rolling.hop_s

    def work_ahead(self) -> bool:
        for piece in self._next.pieces if self._next else ():
            if not piece.done:
                piece.result()
                return True
        return False

    def _is_due(self, test: Test, now: Basis, interval_s: float) -> bool:
        newest_t = (self._next or test).basis.t
        if self.refresh_factor > 1:
            return now.t - newest_t >= interval_s
        if falls_due(newest_t, now.t, interval_s):
            return True
        return self._next is None and not test.basis.describes(now)

    def _set_up(self, now: Basis, fitted: Fitted) -> Test:
        surrogates = Surrogates(self._settings, fitted)
        phases = Later(surrogates.phase_levels, self._executor)
        for turn in range(self._turns):
            if not self._keeps(turn, now):
                fit_part = partial(surrogates.part, slice(turn, None, self._turns))
                self._parts[turn] = now, Later(fit_part, self._executor)
        parts, level = [part for _, part in self._parts.values()], surrogates.level
        levels = Later(lambda: levels_from(phases.result(), [p.result() for p in parts], level))
        return Test(now, [phases, *parts, levels], levels)

    def _keeps(self, turn: int, now: Basis) -> bool:
        """Whether an earlier part serves again: it is not its turn, and the windows are alike."""
        in_turn = now.t // self._settings.rolling.refresh_s % self._turns
        if turn == in_turn or turn not in self._parts:
            return False
        then, _ = self._parts[turn]
        return now.t - then.t <= self._kept_s and then.orders == now.orders and then.describes(now)
