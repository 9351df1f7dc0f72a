"""Night, day and overall means of hourly rows (Niccolai et al.)."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from stream_engine.analyses.pooling import Estimate, pool
from stream_engine.events import DayNight, Hourly, PeriodMeans

BANDS = ("vlf_peak", "lf_peak", "hf_peak", "vlf_mean", "lf_mean", "hf_mean")
RESOLVED = ("resolved_coherence_lf", "resolved_coherence_hf")
INHERITED = ("derived_respiration", "alignment_unknown")  # cautions that no averaging removes
LOW_COVERAGE = 0.5
HOUR_S = 3600.0


def commonest_order(counts: Mapping[int, int]) -> int:
    """The one whose windows are averaged, from so many of each. A tie goes to the higher."""
    return max(counts, key=lambda order: (counts[order], order))


def period_means(hours: Sequence[Hourly]) -> DayNight:
    """Every hour that gave values counts once, as in the paper."""
    return DayNight(
        hours[-1].t if hours else 0.0,
        night=_means([hour for hour in hours if hour.period == "night"]),
        day=_means([hour for hour in hours if hour.period == "day"]),
        whole=_means(hours),
    )


def _means(hours: Sequence[Hourly]) -> PeriodMeans:
    usable = [hour for hour in hours if hour.status != "withheld"]
    means: dict[str, Any] = _plain_means(hours, RESOLVED) | pool(
        Estimate(hour.t, hour.t + HOUR_S, hour.asymmetry, hour.asymmetry_se)
        for hour in hours
        if hour.asymmetry is not None and hour.asymmetry_se is not None
    )
    if not usable:
        return PeriodMeans(0, 0.0, "withheld", "low_coverage", **means)
    means |= _plain_means(usable, BANDS)
    coverage = round(fmean(hour.coverage for hour in hours), 4)
    reasons = ["low_coverage"] * (coverage < LOW_COVERAGE)
    reasons += [reason for reason in INHERITED if any(reason in hour.reasons for hour in usable)]
    return PeriodMeans(
        len(usable), coverage, "caution" if reasons else "ok", ";".join(reasons), **means
    )


def _plain_means(hours: Sequence[Hourly], names: Sequence[str]) -> dict[str, float | None]:
    means = {}
    for name in names:
        values = [value for hour in hours if (value := getattr(hour, name)) is not None]
        means[name] = round(fmean(values), 7) if values else None
    return means
