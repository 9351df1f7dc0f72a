"""Rank tests, each with the size of its effect, and Holm's correction.

A case with a missing value is left out of the test that needs it. An effect is the shift of Hodges
and Lehmann, in the measure's unit, and its interval holds the shifts that the test does not reject.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, combinations
from statistics import fmean, stdev

import numpy as np
from scipy import stats

from stream_engine.arrays import Floats

LEVEL = 0.05
FEWEST_FOR_FRIEDMAN = 3  # two cases in full agreement arise by chance one time in six
FEWEST_FOR_WILCOXON = 6  # five differences of one sign arise by chance one time in sixteen
EXACT_PAIRS, EXACT_GROUP = 50, 8  # up to these sizes SciPy's tests are exact, and so the intervals


@dataclass(frozen=True)
class Spread:
    n: int
    mean: float | None
    sd: float | None


@dataclass(frozen=True)
class Friedman:
    n: int
    chi_square: float | None = None
    p: float | None = None
    pairs: tuple[float | None, ...] = (None, None, None)
    """Post-hoc p of the first and second, the first and third, and the second and third."""

    @property
    def kendall_w(self) -> float | None:
        """How far the cases agree in their ranking, from 0 to 1."""
        return None if self.chi_square is None else self.chi_square / (2 * self.n)


@dataclass(frozen=True)
class RankTest:
    n: int
    statistic: float | None = None
    p: float | None = None
    shift: float | None = None
    low: float | None = None
    high: float | None = None
    rank_biserial: float | None = None
    """The same effect on a scale from -1 to 1."""
    least_p: float = 1.0
    """The lowest p that so many cases could give."""


def spread(values: Iterable[float | None]) -> Spread:
    """The mean and the sample standard deviation."""
    known = [value for value in values if value is not None]
    return Spread(
        len(known), fmean(known) if known else None, stdev(known) if len(known) > 1 else None
    )


def friedman(cases: Iterable[Sequence[float | None]]) -> Friedman:
    """Friedman's test of three values a case, then Tukey's test on the mean ranks (Nemenyi's).

    Both take the variance of the ranks as it is, which corrects for ties.
    """
    complete = [case for case in cases if None not in case]
    n = len(complete)
    if n < FEWEST_FOR_FRIEDMAN:
        return Friedman(n)
    ranks = stats.rankdata(complete, axis=1)
    variance = ranks.var(axis=1, ddof=1).mean()
    if not variance:
        return Friedman(n)
    means = ranks.mean(axis=0) / math.sqrt(variance / n)
    chi_square = float(np.sum((means - means.mean()) ** 2))
    pairs = (
        float(stats.studentized_range.sf(abs(a - b), len(means), np.inf))
        for a, b in combinations(means, 2)
    )
    return Friedman(n, chi_square, float(stats.chi2.sf(chi_square, len(means) - 1)), tuple(pairs))


def wilcoxon_beyond(values: Iterable[float | None], margin: float) -> RankTest:
    """Whether the values lie further than the margin from zero, on either side."""
    known = np.array([value for value in values if value is not None])
    test = wilcoxon(known.tolist())
    if test.p is None:
        return test
    above, below = (
        stats.wilcoxon(sign * known - margin, alternative="greater") for sign in (1, -1)
    )
    best = min(above, below, key=lambda result: result.pvalue)
    return replace(test, statistic=float(best.statistic), p=min(1.0, 2 * float(best.pvalue)))


def wilcoxon(differences: Iterable[float | None]) -> RankTest:
    """The two-sided signed-rank test. Differences of zero carry no sign and are dropped."""
    known = np.array([difference for difference in differences if difference is not None])
    n = len(known)
    averages = np.add.outer(known, known)[np.triu_indices(n)] / 2
    if n < FEWEST_FOR_WILCOXON:
        return RankTest(n, shift=float(np.median(averages)) if n else None)
    statistic, p, biserial = 0.0, 1.0, 0.0
    if len(signed := known[known != 0]):
        statistic, p = map(float, stats.wilcoxon(signed))
        ranks = stats.rankdata(np.abs(signed))
        biserial = float(np.sign(signed) @ ranks / ranks.sum())
    return RankTest(n, statistic, p, *_shift(averages, _signed_rank_tail(n)), biserial, 2 * 0.5**n)


def mann_whitney(first: Iterable[float | None], second: Iterable[float | None]) -> RankTest:
    """The two-sided rank-sum test of independent groups. The statistic is the second's U."""
    a, b = ([value for value in values if value is not None] for values in (first, second))
    n, differences = len(a) + len(b), np.subtract.outer(b, a).ravel()
    least_p = 2 / math.comb(n, len(a))
    if least_p >= LEVEL or min(len(a), len(b)) < 2:  # one person is no group
        return RankTest(n, shift=float(np.median(differences)) if a and b else None)
    u, p = map(float, stats.mannwhitneyu(b, a)) if differences.any() else (len(differences) / 2, 1)
    tail = _rank_sum_tail(*sorted((len(a), len(b))))
    return RankTest(n, u, p, *_shift(differences, tail), 2 * u / len(differences) - 1, least_p)


def _shift(estimates: Floats, tail: int) -> tuple[float, float, float]:
    """Their median, and the `tail`-th from each end."""
    ranked = np.sort(estimates)
    return float(np.median(ranked)), float(ranked[tail - 1]), float(ranked[-tail])


@cache
def _signed_rank_tail(n: int) -> int:
    """How many of the statistic's lowest values the test rejects."""
    top = n * (n + 1) // 2
    if n > EXACT_PAIRS:
        return _normal_tail(top, top * (2 * n + 1) / 12)
    ways = np.zeros(top + 1)
    ways[0] = 1
    for rank in range(1, n + 1):
        ways[rank:] += ways[:-rank].copy()
    return _exact_tail(ways.tolist())


@cache
def _rank_sum_tail(m: int, n: int) -> int:
    """The same for U. Its frequencies are the coefficients of a Gaussian binomial."""
    if m > EXACT_GROUP:
        return _normal_tail(m * n, m * n * (m + n + 1) / 12)
    ways = [1] + [0] * (m * n)
    for i in range(1, m + 1):
        for u in range(m * n, n + i - 1, -1):
            ways[u] -= ways[u - n - i]
        for u in range(i, m * n + 1):
            ways[u] += ways[u - i]
    return _exact_tail(ways)


def _exact_tail(ways: Sequence[float]) -> int:
    allowed = LEVEL / 2 * sum(ways)
    return sum(below < allowed for below in accumulate(ways))


def _normal_tail(top: int, variance: float) -> int:
    return int(top / 2 + 0.5 - stats.norm.isf(LEVEL / 2) * math.sqrt(variance))


def holm(ps: Sequence[float | None]) -> list[float | None]:
    """Holm's step-down correction, over the tests that were made."""
    made = sorted((p, index) for index, p in enumerate(ps) if p is not None)
    raised = accumulate((min(1.0, p * (len(made) - k)) for k, (p, _) in enumerate(made)), max)
    corrected = {index: p for (_, index), p in zip(made, raised, strict=True)}
    return [corrected.get(index) for index in range(len(ps))]
