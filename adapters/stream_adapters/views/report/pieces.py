"""What the sections on the several analyses have in common."""

from collections.abc import Mapping
from typing import Any

from stream_adapters.results.store import Results
from stream_adapters.results.summary import Summary, figure, reasons_text
from stream_adapters.views.direction import tests_direction
from stream_adapters.views.report.markup import Markup, note, section, small
from stream_adapters.views.report.timeline import Lane, Timeline

PHASE_NAMES = {"all": "ALL: whole breath", "ins": "INS: inspiration", "exp": "EXP: expiration"}


def band_name(name: str, hz: tuple[float, float]) -> str:
    return f"{name.upper()}, {hz[0]:g} to {hz[1]:g} Hz"


def tested(means: Mapping[str, Any], name: str, spec: str = ".2f") -> str:
    """A mean, and beside it the share of its tests that passed."""
    share = means.get(f"{name}_significant_share")
    mean = figure(means[name], spec)
    return mean if share is None else small(mean, f"({share:.0%})")


def without_old_direction_tests(means: Mapping[str, Any], summary: Summary) -> Mapping[str, Any]:
    """The means, less the tests of the heart's lead unless they are the one-armed ones."""
    if tests_direction(summary["version"]):
        return means
    return {k: v for k, v in means.items() if not (k.startswith("rr_to_resp") and "_share" in k)}


def withheld_blocks(results: Results, timeline: Timeline, source: str) -> Lane:
    """Where an analysis by blocks of beats has no value, and why."""
    lane = Lane(timeline)
    sql = f"SELECT t_start, t, reasons FROM {source} WHERE status = 'withheld'"
    for t_start, t, reasons in results.query(sql):
        lane.mark(t_start, t, reasons_text(reasons.split(";"), 1))
    return lane


def withheld_section(title: str, blocks: Mapping[str, Any]) -> Markup:
    """What stands in for a section whose blocks were all withheld, if it had any."""
    why = reasons_text(blocks["withheld"])
    return section(title, note(f"Withheld: {why}.")) if why else Markup()
