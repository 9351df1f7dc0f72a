"""Night, day and overall means of hourly rows (Niccolai et al.)."""

from collections.abc import Sequence
from statistics import fmean

from stream_engine.events import DayNight, Hourly, PeriodMeans

BANDS = ("vlf_peak", "lf_peak", "hf_peak", "vlf_mean", "lf_mean", "hf_mean")
LOW_COVERAGE = 0.5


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
    if not usable:
        return PeriodMeans(0, 0.0, "withheld", "low_coverage")
    means = {}
    for band in BANDS:
        values = [value for hour in usable if (value := getattr(hour, band)) is not None]
        means[band] = round(fmean(values), 7) if values else None
    coverage = round(fmean(hour.coverage for hour in hours), 4)
    if coverage < LOW_COVERAGE:
        return PeriodMeans(len(usable), coverage, "caution", "low_coverage", **means)
    return PeriodMeans(len(usable), coverage, "ok", "", **means)
