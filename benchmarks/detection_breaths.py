"""Breath detection on the real recordings, beside NeuroKit2 and a second annotator.

`python -m benchmarks.detection_breaths` finds the recordings through CARDIORESP_DATA.
"""

import csv
import os
import warnings
from itertools import product
from pathlib import Path
from typing import NamedTuple

import edfio
import numpy as np
import wfdb
from scipy import ndimage, signal

from benchmarks.breath_patterns import PATTERNS, SHAPES, draw_breaths
from stream_engine.settings import RespSettings
from stream_engine.signals.resp import BreathDetector
from stream_engine.signals.stage import EXP, INS, UNKNOWN

TOLERANCE_S = 0.5
DERIVED_HZ = 100
ONSET_S = 0.15
FIRST_FRESH_SEED = 1000  # the defaults were chosen on lower seeds


class Found(NamedTuple):
    """All that the stage reported for one signal."""

    flow: np.ndarray
    t: np.ndarray
    phase: np.ndarray
    notices: list

    @property
    def breaths(self):
        """Rows of t_ins, t_exp and t_end, as in breaths.csv."""
        t, phase = self.t, self.phase
        first = np.flatnonzero((phase[:-2] == INS) & (phase[1:-1] == EXP) & (phase[2:] != UNKNOWN))
        return np.column_stack([t[first], t[first + 1], t[first + 2]])

    @property
    def warnings(self):
        return {notice.code for notice in self.notices} & {"resp_polarity", "resp_kind"}

    def inspiring(self, t):
        return np.r_[UNKNOWN, self.phase][np.searchsorted(self.t, t, side="right")] == INS


def detect(samples, fs, *, t0=0.0, cuts=(), **settings):
    detector = BreathDetector(fs, t0, RespSettings(**settings))
    parts = [detector.push(piece) for piece in np.split(np.array(samples, float), cuts)]
    parts.append(detector.finish())
    return Found(
        np.concatenate([part.flow for part in parts]),
        np.concatenate([part.change_t for part in parts]),
        np.concatenate([part.change_phase for part in parts]),
        [notice for part in parts for notice in part.notices],
    )


def count_matches(found, marked):
    """Hits, false detections and misses, each time being matched at most once."""
    i = j = hits = 0
    while i < len(found) and j < len(marked):
        if abs(found[i] - marked[j]) <= TOLERANCE_S:
            i, j, hits = i + 1, j + 1, hits + 1
        elif found[i] < marked[j]:
            i += 1
        else:
            j += 1
    return np.array([hits, len(found) - hits, len(marked) - hits])


def f1(counts):
    hits, false, missed = counts
    return 200 * hits / (2 * hits + false + missed)


def read_bidmc(data, name):
    """The impedance signal, its rate, and each annotator's ends of inspiration."""
    path = str(data / "bidmc" / name)
    record, marks = wfdb.rdrecord(path), wfdb.rdann(path, "breath")
    column = [label.strip(", ") for label in record.sig_name].index("RESP")
    t, who = marks.sample / record.fs, np.array(marks.aux_note)
    return record.p_signal[:, column], record.fs, t[who == "ann1"], t[who == "ann2"]


def read_marsh(data, name):
    """The thermistor's signal, its rate, and the authors' ends of inspiration."""
    thermistor = edfio.read_edf(data / "marsh" / f"{name}.edf").get_signal("Therm")
    with (data / "marsh" / f"{name}_end_of_inspiration.csv").open() as file:
        marked = [float(row["t"]) for row in csv.DictReader(file) if row["channel"] == "Therm"]
    return thermistor.data, thermistor.sampling_frequency, np.array(marked)


def airflow_sensors(data):
    """The airflow recording, and what a drifting, noisy belt and a piezo would have made of it."""
    airflow = edfio.read_edf(data / "healthy" / "airflow_10min.edf").get_signal("Airflow")
    step = round(airflow.sampling_frequency / DERIVED_HZ)
    flow = signal.resample_poly(airflow.data, 1, step, padtype="line")
    t = np.arange(len(flow)) / DERIVED_HZ
    volume = np.cumsum(flow - flow.mean()) / DERIVED_HZ
    tidal = 2 * np.abs(flow - flow.mean()).mean()  # roughly, for breaths of 8 s
    noise = 0.02 * tidal * np.random.default_rng(0).standard_normal(len(t))
    belt = volume + tidal * (np.sin(2 * np.pi * t / 120) + t / 100) + noise
    piezo = signal.lfilter(*signal.butter(1, 0.1, "highpass", fs=DERIVED_HZ), volume) + noise
    return t, {"flow": flow, "belt": belt, "piezo": piezo}


def offline_mask(flow, zero):
    """Lobes of flow above `zero` that reach a quarter of the usual peak: no code of the stage."""
    smooth = ndimage.gaussian_filter1d(flow - zero, 0.1 * DERIVED_HZ)
    peak = np.percentile(smooth, 95)
    lobes, count = ndimage.label(smooth > 0.03 * peak)
    return (ndimage.maximum(smooth, lobes, np.arange(count + 1)) > peak / 4)[lobes]


def neurokit(samples, fs):
    """Times of the troughs and peaks that NeuroKit2's biosppy method finds."""
    with warnings.catch_warnings(action="ignore"):
        import neurokit2

        cleaned = neurokit2.rsp_clean(samples, sampling_rate=fs, method="biosppy")
        _, found = neurokit2.rsp_peaks(cleaned, sampling_rate=fs, method="biosppy")
    return found["RSP_Troughs"] / fs, found["RSP_Peaks"] / fs


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = ([f"{c:.1f}" if isinstance(c, float) else str(c) for c in line] for line in lines)
    return f"### {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in cells)


def _bidmc_table(records, peers):
    counts = {}
    for name, (samples, fs, ann1, ann2) in records.items():
        found = [detect(samples, fs).breaths[:, 1], ann1]
        found += [neurokit(samples, fs)[1]] if peers else []
        counts[name] = np.array([count_matches(times, ann2) for times in found])
    counts = {"total": sum(counts.values()), **counts}
    header = ["Record", "False", "Missed", "cardioresp", "Other annotator"] + ["NeuroKit2"] * peers
    rows = [[name, *each[0, 1:], *map(f1, each)] for name, each in counts.items()]
    return table("End of inspiration against `ann2`, F1 at 0.5 s", header, rows)


def _mask_table(data, peers):
    t, sensors = airflow_sensors(data)
    masks = {kind: detect(x, DERIVED_HZ, kind=kind).inspiring(t) for kind, x in sensors.items()}
    flow = sensors["flow"]
    references = masks["flow"], offline_mask(flow, flow.mean()), offline_mask(flow, np.median(flow))
    for kind in ("belt", "piezo") if peers else ():
        turns = np.sort(np.concatenate(neurokit(sensors[kind], DERIVED_HZ)))
        masks[f"{kind}, NeuroKit2 trough to peak"] = np.searchsorted(turns, t) % 2 == 1
    header = ["Mask from", "Our mask of flow", "Offline, zero at mean", "Offline, zero at median"]
    rows = [[name, *(100 * np.mean(m == r) for r in references)] for name, m in masks.items()]
    return table("INS mask on the airflow recording, % of samples that agree", header, rows)


def _marsh_table(data):
    names = sorted(path.stem for path in (data / "marsh").glob("*.edf"))
    counts = {}
    for name in names:
        samples, fs, marked = read_marsh(data, name)
        found = (detect(samples, fs, kind=kind).breaths[:, 1] for kind in ("thermistor", "belt"))
        counts[name] = np.array([count_matches(times, marked) for times in found])
    groups = {"total": names, "tuned on": names[::2], "held out": names[1::2]}
    counts = {
        label: sum(counts[name] for name in group) for label, group in groups.items()
    } | counts
    rows = [[name, *each[0, 1:], *map(f1, each)] for name, each in counts.items()]
    header = ["Record", "False", "Missed", "As a thermistor", "As a belt"]
    return table("End of inspiration on MARSH, F1 at 0.5 s", header, rows)


def _onset_table():
    spoils = {"Noise 0.5%": (0.005, 0), "Noise 2%": (0.02, 0), "Heart ripple 3%": (0.005, 0.03)}
    rows = []
    for name, pattern in PATTERNS.items():
        errors = {label: [] for label in spoils}
        for seed, outflow in enumerate([*SHAPES] * 2, FIRST_FRESH_SEED):
            breaths = draw_breaths(pattern, outflow=outflow, seed=seed)
            for (label, spoil), kind in product(spoils.items(), ("belt", "flow", "piezo")):
                samples = breaths.recorded(kind, 25, *spoil, seed=seed)
                errors[label].append(breaths.errors_s(detect(samples, 25, kind=kind)))
        rows.append([name, *(100 * np.mean(np.abs(each) <= ONSET_S) for each in errors.values())])
    return table(f"Simulated onsets within {ONSET_S} s, %", ["Pattern", *spoils], rows)


def _warning_table(records):
    set_ups = {
        "As recorded": lambda x, fs: detect(x, fs),
        "Inverted": lambda x, fs: detect(x, fs, invert=True),
        "Declared as flow": lambda x, fs: detect(x, fs, kind="flow"),
        "Its derivative, declared as belt": lambda x, fs: detect(np.gradient(x), fs),
    }
    rows = []
    for name, set_up in set_ups.items():
        given = [set_up(samples, fs).warnings for samples, fs, *_ in records.values()]
        codes = (sum(code in each for each in given) for code in ("resp_polarity", "resp_kind"))
        rows.append([name, *codes, sum(map(bool, given))])
    header = ["Set-up", "Polarity", "Kind", "Either"]
    return table(f"BIDMC records, of {len(records)}, with a warning", header, rows)


def report(data, peers=True):
    """The tables, as Markdown."""
    names = sorted(path.stem for path in (data / "bidmc").glob("*.breath"))
    records = {name: read_bidmc(data, name) for name in names}
    tables = _bidmc_table(records, peers), _mask_table(data, peers), _warning_table(records)
    marsh = [_marsh_table(data)] if (data / "marsh").is_dir() else []
    return "\n\n".join([*tables, *marsh, _onset_table()])


if __name__ == "__main__":
    print(report(Path(os.environ["CARDIORESP_DATA"])))
