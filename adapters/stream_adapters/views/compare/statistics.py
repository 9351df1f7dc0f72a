"""The papers' rank tests. A case with a missing value is left out of the test that needs it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import fmean, stdev

import numpy as np
from scipy import stats

LEVEL = 0.05
FEWEST_FOR_FRIEDMAN = 3  # two cases in full agreement arise by chance one time in six
FEWEST_FOR_WILCOXON = 6  # five differences of one sign arise by chance one time in sixteen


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


@dataclass(frozen=True)
class Wilcoxon:
    n: int
    statistic: float | None = None
    p: float | None = None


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


def wilcoxon_beyond(values: Iterable[float | None], margin: float) -> Wilcoxon:
    """Whether the values lie further than the margin from zero, on either side."""
    known = [value for value in values if value is not None]
    if len(known) < FEWEST_FOR_WILCOXON:
        return Wilcoxon(len(known))
    above, below = (
        stats.wilcoxon(sign * np.array(known) - margin, alternative="greater") for sign in (1, -1)
    )
    best = min(above, below, key=lambda result: result.pvalue)
    return Wilcoxon(len(known), float(best.statistic), min(1.0, 2 * float(best.pvalue)))


def wilcoxon(differences: Iterable[float | None]) -> Wilcoxon:
    """The two-sided signed-rank test. Differences of zero carry no sign and are dropped."""
    known = [difference for difference in differences if difference is not None]
    if len(known) < FEWEST_FOR_WILCOXON:
        return Wilcoxon(len(known))
    signed = [difference for difference in known if difference]
    if not signed:
        return Wilcoxon(len(known), 0.0, 1.0)
    result = stats.wilcoxon(signed)
    return Wilcoxon(len(known), float(result.statistic), float(result.pvalue))
