"""The recordings of a condition, one value of each measure apiece, and what to know about them."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from stream_adapters.results.store import Header, Results, find_stores
from stream_adapters.results.store.layout import flat_settings
from stream_adapters.results.summary import BANDS, HOURLY_BANDS, PERIODS, PHASES, Summary, summarise
from stream_adapters.views.compare.statistics import Friedman, Spread, friedman, spread
from stream_engine.analyses.periods import RESOLVED
from stream_engine.errors import InputError

FONSECA = [
    f"{measure}_{place}"
    for measure in ("coherence", "resp_to_rr", "rr_to_resp", "gain_resp_to_rr", "gain_rr_to_resp")
    for place in (*BANDS, "breath")
]
GRANGER = ["total", "resp_to_rr", "resp_to_rr_extended", "rr_to_resp", "instantaneous"]
GRANGER_BANDS = ("", "_lf", "_hf")
BAROREFLEX = ["frequency", "coherence", "sap_to_rr", "rr_to_sap", "gain", "causal_gain"]
CONTEXT = ["heart_rate", "breath_rate", "sdnn_ms", "rmssd_ms", "lf_power_ms2", "hf_power_ms2"]
MEASURES = [
    *(f"{phase}_{measure}" for measure in FONSECA for phase in PHASES),
    *(f"ins_exp_{kind}_{band}" for band in BANDS for kind in ("raw_difference", "difference")),
    *(f"{period}_{band}_peak" for period in PERIODS for band in HOURLY_BANDS),
    *(f"granger_{measure}{band}" for measure in GRANGER for band in GRANGER_BANDS),
    *(f"baroreflex_{measure}" for measure in BAROREFLEX),
    *CONTEXT,
    "asymmetry",
    *RESOLVED,
]
_HARMLESS_SETTINGS = ("seed", "timezone", "max_lead_s", "resp.invert")


@dataclass(frozen=True)
class Recording:
    name: str
    header: Header
    summary: Summary

    def value(self, measure: str) -> float | None:
        """A value of the summary by its flat name, such as `ins_coherence_hf`."""
        rolling = self.summary["rolling"]
        part, _, name = measure.partition("_")
        if measure in rolling:
            part, name = "rolling", measure
        found: float | None = (rolling if part in PHASES else self.summary)[part].get(name)
        return found


@dataclass(frozen=True)
class Cohort:
    name: str
    paths: Sequence[Path]
    recordings: list[Recording]
    left_out: list[str]

    def values(self, measure: str) -> list[float | None]:
        return [recording.value(measure) for recording in self.recordings]

    def spread(self, measure: str) -> Spread:
        return spread(self.values(measure))

    def friedman(self, measure: str) -> Friedman:
        return friedman(zip(*(self.values(f"{phase}_{measure}") for phase in PHASES), strict=True))


def load_cohort(name: str, paths: Sequence[Path]) -> Cohort:
    """Read every store in those folders. One that cannot count is left out, with the reason."""
    found = (folder.absolute() for path in paths for folder in find_stores(path))
    folders = [Path(os.path.normpath(folder)) for folder in found]
    root = os.path.commonpath([folder.parent for folder in folders])
    recordings: dict[str, Recording] = {}
    left_out = []
    for folder in folders:
        label = folder.relative_to(root).as_posix()
        try:
            with Results(folder) as results:
                recording = Recording(label, results.header, summarise(results))
        except InputError as error:
            left_out.append(f"{label}: {error}")
            continue
        if recording.summary["interrupted"]:
            left_out.append(f"{label}: its analysis did not finish")
        elif twin := recordings.get(recording.header.store_id):
            left_out.append(f"{label}: the same results as {twin.name}, which count once")
        else:
            recordings[recording.header.store_id] = recording
    if not recordings:
        raise InputError("\n".join(["there are no results to compare:", *left_out]))
    return Cohort(name, paths, list(recordings.values()), left_out)


def pair_up(first: Cohort, second: Cohort) -> list[tuple[Recording, Recording]]:
    """Match by folder name or, failing that, by the words that differ within each condition."""
    for keys in (_names, _telling_words):
        others = dict(zip(keys(second), second.recordings, strict=True))
        own = dict(zip(keys(first), first.recordings, strict=True))
        unique = (len(own), len(others)) == (len(first.recordings), len(second.recordings))
        if unique and own.keys() & others.keys():
            return [(recording, others[key]) for key, recording in own.items() if key in others]
    raise InputError(
        f"no recording has a partner in the other condition ({first.recordings[0].name} and "
        f"{second.recordings[0].name} are examples): give each person's two folders the same name"
    )


def _names(cohort: Cohort) -> list[str]:
    return [recording.name for recording in cohort.recordings]


def _telling_words(cohort: Cohort) -> list[str]:
    """Such as `s01` for `s01_rest` among others that end in `rest`."""
    names = [re.findall(r"[^\W_]+", name) for name in _names(cohort)]
    shared = set(names[0]).intersection(*names)
    return [" ".join(word for word in name if word not in shared) for name in names]


def cautions(cohorts: Sequence[Cohort]) -> Iterator[str]:
    """What makes these recordings less comparable than a table would suggest."""
    recordings = [recording for cohort in cohorts for recording in cohort.recordings]
    settings = [flat_settings(recording.header.settings) for recording in recordings]
    for key in settings[0]:
        if key not in _HARMLESS_SETTINGS and (mix := _mix(str(one[key]) for one in settings)):
            yield f"Mixed settings: {key} is {mix}. Their values may not be comparable."
    if mix := _mix(recording.header.version for recording in recordings):
        yield f"Mixed releases of cardioresp: {mix}."
    if mix := _mix(str(order) for r in recordings if (order := r.summary["rolling"]["order"])):
        yield (
            f"Mixed orders of the rolling model: {mix}. Their coherences cannot be compared "
            "between recordings: analyse all with the lowest, by --order."
        )
    sensors = (
        f"{r.header.channels.get('resp', 'a channel')} as {r.header.settings.resp.kind}"
        for r in recordings
        if r.summary["breaths"]["count"]
    )
    if mix := _mix(sensors):
        yield (
            f"Gains carry the unit of the respiration sensor, and the sensors differ: {mix}. "
            "Means of gains mix those units. Friedman's test, made within each recording, holds."
        )
    for cohort in cohorts:
        subjects = Counter(recording.header.subject for recording in cohort.recordings)
        if repeated := [subject for subject, count in subjects.items() if count > 1]:
            yield (
                f"Counted more than once: {listing(repeated)}. The tests take each recording for "
                "another person. For two conditions, use --against."
            )


def _mix(values: Iterable[str]) -> str:
    counts = Counter(values).most_common()
    return listing([f"{value} in {count}" for value, count in counts], "; ") * (len(counts) > 1)


def listing(names: Sequence[str], separator: str = ", ", most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return separator.join(names[:most]) + more
