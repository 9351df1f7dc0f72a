"""The recordings of a condition, one value of each measure apiece, and what to know about them."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stream_adapters.host.text import printable
from stream_adapters.results.records import KIND_OF
from stream_adapters.results.store import Header, Results, find_stores
from stream_adapters.results.store.layout import flat_settings
from stream_adapters.results.summary import (
    BANDS,
    HOURLY_BANDS,
    PERIODS,
    PHASES,
    reasons_text,
    summarise,
)
from stream_adapters.views.compare.statistics import Friedman, Spread, friedman, holm, spread
from stream_engine.analyses.periods import RESOLVED
from stream_engine.errors import InputError
from stream_engine.events import Condition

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
    """One value of each measure, for a whole recording or for one of its conditions."""

    name: str
    header: Header
    values: Mapping[str, Any]
    """By flat name, such as `ins_coherence_hf`."""
    order: int | None
    """Of the gapped fits, unless AIC chose it."""
    lacking: Mapping[str, str]
    """The phases that have no value, and why."""
    label: str = ""
    conditions: Mapping[str, "Recording"] = field(default_factory=dict)
    """Those that are long enough to have values, by their label in lower case."""

    def value(self, measure: str) -> float | None:
        return self.values.get(measure)


def _whole(name: str, results: Results) -> Recording:
    summary = summarise(results)
    rolling = summary["rolling"]
    parts = {part: summary[part] for part in (*PERIODS, "granger", "baroreflex", "breaths")}
    parts |= {phase: rolling[phase] for phase in PHASES}
    values = {f"{part}_{key}": value for part in parts for key, value in parts[part].items()}
    lacking = {
        phase: summary["no_coherence"] or reasons_text(rolling[phase]["withheld"], 1)
        for phase in PHASES
        if not rolling[phase]["usable"]
    }
    rows = [row for row in results.events(Condition) if row.window_s]
    conditions = {}
    for row in rows:  # of labels that differ only in case, the longest stands for them
        alike = (other for other in rows if other.condition.casefold() == row.condition.casefold())
        longest = max(alike, key=lambda other: other.duration_s)
        conditions[row.condition.casefold()] = _condition(name, results.header, longest)
    return Recording(
        name, results.header, values | rolling, rolling["order"], lacking, "", conditions
    )


def _condition(name: str, header: Header, row: Condition) -> Recording:
    """Its row under the names that the whole recording's means have."""
    kind = KIND_OF[Condition]
    values = {
        re.sub("_significant$", r"\g<0>_share", re.sub("^epoch_", "whole_", key)): value
        for key, value in zip(kind.names, kind.row(row), strict=True)
    }
    for band in BANDS:
        ins, exp = (values[f"{phase}_coherence_{band}"] for phase in ("ins", "exp"))
        values[f"ins_exp_raw_difference_{band}"] = None if None in (ins, exp) else ins - exp
    lacking = {
        phase: reasons_text(values[f"{phase}_reasons"].split(";"), 1)
        for phase in PHASES
        if values[f"{phase}_status"] == "withheld"
    }
    order = None if header.settings.rolling.order == "aic" else row.all.order
    return Recording(name, header, values, order, lacking, row.condition)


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

    def friedman(self) -> dict[str, tuple[Friedman, float | None]]:
        """The test of the three phases in each of Fonseca's measures, and its corrected p."""
        tests = [
            friedman(zip(*(self.values(f"{phase}_{measure}") for phase in PHASES), strict=True))
            for measure in FONSECA
        ]
        corrected = holm([test.p for test in tests])
        return dict(zip(FONSECA, zip(tests, corrected, strict=True), strict=True))

    def mixed_orders(self) -> str:
        """How many recordings have each order of the gapped model, if they differ."""
        return _mix(str(recording.order) for recording in self.recordings if recording.order)


def load_cohort(name: str, paths: Sequence[Path]) -> Cohort:
    """Read every store in those folders. One that cannot count is left out, with the reason."""
    found = (folder.absolute() for folder in find_stores(*paths))
    folders = [Path(os.path.normpath(folder)) for folder in found]
    root = os.path.commonpath([folder.parent for folder in folders])
    recordings: dict[str, Recording] = {}
    left_out = []
    for folder in folders:
        label = folder.relative_to(root).as_posix()
        try:
            with Results(folder) as results:
                recording = _whole(label, results)
        except InputError as error:
            left_out.append(f"{label}: {error}")
            continue
        if recording.header.fingerprint is not None and not recording.header.finished:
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
    if any(one["rolling.order"] == "aic" for one in settings):
        yield "AIC chose each fit's order, so the values of ALL, INS and EXP mix model orders."
    sensors = (
        f"{r.header.channels.get('resp', 'a channel')} as {r.header.settings.resp.kind}"
        for r in recordings
        if r.value("breaths_count")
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
    return separator.join(map(printable, names[:most])) + more
