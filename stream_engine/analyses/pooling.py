"""One asymmetry for a period, from those of its windows or its hours."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

CRITICAL = 1.97  # standard errors: the two-sided 5% point with a window's degrees of freedom
# A heart that integrates and fires is slightly nonlinear even with one gain, and shows an index of
# about this size however clean its signals are. No amount of data averages it away.
MODEL_ERROR = 0.04
LASTING_SHARE = 0.2  # of a window's own error: the estimator's bias, which is the same in the next


class Estimate(NamedTuple):
    """An asymmetry and the stretch that it comes from."""

    start: float
    end: float
    value: float
    se: float


def is_asymmetric(value: float | None, se: float | None) -> bool | None:
    return None if value is None or se is None else abs(value) > CRITICAL * se


def pool(estimates: Iterable[Estimate]) -> dict[str, float | bool | None]:
    """The three asymmetry fields of a period: a mean weighted by precision, and its error.

    Stretches share their errors as far as they overlap. Where the estimates scatter more than their
    own errors allow, as real subjects' do, the error is scaled up to match.
    """
    pooled = se = None
    if rows := list(estimates):
        start, end, value, error = np.array(rows).T
        weight = error**-2 / np.sum(error**-2)
        mean = weight @ value
        # Each error is spread evenly over its stretch, and they add up moment by moment.
        density = weight * error / np.sqrt(end - start)
        edges = np.concatenate([start, end])
        order = edges.argsort()
        level = np.concatenate([density, -density])[order].cumsum()
        variance = level[:-1] ** 2 @ np.diff(edges[order])
        typical = weight @ error**2
        # The scatter that the errors explain; of windows that nearly coincide it says nothing.
        explained = typical - variance
        if explained > typical / 10:
            variance *= max(1.0, weight @ (value - mean) ** 2 / explained)
        lasting = min(MODEL_ERROR**2 + LASTING_SHARE**2 * typical, typical)
        pooled = round(float(mean), 7)
        se = round(float(np.sqrt(variance + lasting * explained / typical)), 7)
    return {
        "asymmetry": pooled,
        "asymmetry_se": se,
        "asymmetry_significant": is_asymmetric(pooled, se),
    }
