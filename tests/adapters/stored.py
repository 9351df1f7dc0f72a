"""Stores for tests: of made-up results with known values, or of a simulated subject's."""

import csv
from functools import cache

from stream_adapters.results.store import Store
from stream_adapters.simulator import Dropout, Scenario, simulate
from stream_engine import Monitor, Settings
from stream_engine.analyses.conditions import conclude
from stream_engine.events import Hourly, Mark, PhaseResult, Rolling

START = 1_767_268_800.0  # noon, UTC
SETTINGS = Settings(surrogates=19)
SCENARIO = Scenario(
    duration_s=900,
    start=START,
    pressure_hz=125,
    dropouts=(Dropout("ecg", 600, 760, "missing"), Dropout("resp", 700, 730, "missing")),
)
MARKS = (Mark(0.0, "rest"), Mark(320.0, "tilt", 275.0))


@cache
def simulated(scenario=SCENARIO, channels=("ecg", "resp", "pressure"), marks=()):
    monitor = Monitor(SETTINGS, start=scenario.start)
    monitor.mark(marks)
    chunks = (chunk for chunk in simulate(scenario, chunk_s=60) if chunk.channel in channels)
    events = [*(event for chunk in chunks for event in monitor.feed(chunk)), *monitor.finish()]

    def recall(kind, since, until):
        return (event for event in events if type(event) is kind and since <= event.t <= until)

    return [*marks, *events, *conclude(recall, marks, monitor.t, SETTINGS)]


def create(folder, **header):
    usual = {"subject": folder.name, "settings": SETTINGS, "start": START}
    return Store.create(folder, **usual | header)


def write(folder, events, duration_s=None, **header):
    with create(folder, **header) as store:
        store.append(events)
        if duration_s:
            store.finish(duration_s)
    return folder


def phase(hf, **values):
    """A phase with that HF coherence, or a withheld one if `hf` is a reason."""
    if isinstance(hf, str):
        return PhaseResult("withheld", hf, 0)
    return PhaseResult("ok", "", 300, 4, coherence_lf=0.1, coherence_hf=hf, **values)


def window(t, whole=0.5, ins=0.6, exp=0.4, **values):
    parts = (hf if isinstance(hf, PhaseResult) else phase(hf) for hf in (whole, ins, exp))
    return Rolling(float(t), 300.0, "strict", *parts, **values)


def hour(t, hf=0.5, period="day", partial=False):
    return Hourly(
        float(t), period, partial, 12, 0.9, "ok", "", vlf_peak=0.2, lf_peak=0.3, hf_peak=hf
    )


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
