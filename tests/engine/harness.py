"""Runs signals through a monitor."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from stream_adapters.simulator import simulate
from stream_engine import Monitor, Settings
from stream_engine.analyses.conditions import conclude
from stream_engine.events import Condition
from stream_engine.models import fit_nuttall_strand
from stream_engine.models.preprocess import detrend


def by_kind(events):
    kinds = defaultdict(list)
    for event in events:
        kinds[type(event)].append(event)
    return kinds


def monitored(chunks, settings=None, **options):
    """The events of a whole recording, by their class."""
    monitor = Monitor(settings, **options)
    return by_kind([event for chunk in chunks for event in monitor.feed(chunk)] + monitor.finish())


def concluded(chunks, marks, settings):
    """The same with the conditions worked out, and each condition's row."""
    monitor = Monitor(replace(settings, surrogates=0), transient=False)
    monitor.mark(marks)
    kinds = by_kind([event for chunk in chunks for event in monitor.feed(chunk)] + monitor.finish())

    def recall(kind, since, until):
        return (event for event in kinds[kind] if since <= event.t <= until)

    kinds.update(by_kind(conclude(recall, marks, monitor.t, settings)))
    return kinds, {row.condition: row for row in kinds[Condition]}


def simulated(scenario, **settings):
    return monitored(simulate(scenario, chunk_s=600), Settings(**settings), start=scenario.start)


def night_peaks(path):
    """Mean VLF, LF and HF peak of a night given as heart rate and chest movement at 1 Hz."""
    night = np.genfromtxt(path, delimiter=",", names=True)
    series = np.array([night["resp_c"], 60_000 / night["hr_bpm"]])
    epochs = series[:, : series.shape[1] // 256 * 256].reshape(2, -1, 256).swapaxes(0, 1)
    epochs = epochs[np.isfinite(epochs).all(axis=(1, 2)) & (epochs.std(axis=2) > 0).all(axis=1)]
    model, hourly = fit_nuttall_strand(detrend(epochs)), Settings().hourly
    bands = (hourly.vlf_hz, hourly.lf_hz, hourly.hf_hz)
    return [model.coherence(np.arange(*band, 0.002)).max(axis=1).mean() for band in bands]
