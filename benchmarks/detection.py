"""Beat detection beside the offline tools: python -m benchmarks.detection

Reads the folder named by CARDIORESP_DATA and prints Markdown tables. The peers see each record
whole and run with their defaults; they take some minutes, which --no-peers saves. The labels
have a benchmark of their own, `detection_labels`.
"""

import argparse
import os
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb

from benchmarks import detection_breaths
from stream_adapters.simulator import Scenario, signal, truth
from stream_engine.signals.ecg import BeatDetector
from stream_engine.signals.stage import IRREGULAR, NORMAL

TOLERANCE_S = 0.15
BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
NORMAL_SYMBOLS = list("NLR")


class Found(NamedTuple):
    """All that the stage reported for one signal."""

    t: np.ndarray
    rr_ms: np.ndarray
    label: np.ndarray
    notices: list


class Reference(NamedTuple):
    """One lead and the cardiologists' annotations of it."""

    samples: np.ndarray
    fs: float
    t: np.ndarray
    symbol: np.ndarray
    rhythm: np.ndarray
    flutter: list


def detect(samples, fs, *, t0=0.0, cuts=()):
    detector = BeatDetector(fs, t0)
    parts = [detector.push(piece) for piece in np.split(np.array(samples, float), cuts)]
    parts.append(detector.finish())
    columns = (np.concatenate([getattr(p, name) for p in parts]) for name in Found._fields[:3])
    return Found(*columns, [notice for part in parts for notice in part.notices])


def read_annotated(path, lead=0):
    record, notes = wfdb.rdrecord(str(path), channels=[lead]), wfdb.rdann(str(path), "atr")
    t, symbol = notes.sample / record.fs, np.array(notes.symbol)
    is_beat, is_change = np.isin(symbol, BEAT_SYMBOLS), symbol == "+"
    rhythms = np.array(["(N", *(note.strip("\0") for note in np.array(notes.aux_note)[is_change])])
    rhythm = rhythms[np.searchsorted(t[is_change], t[is_beat])]
    flutter = list(zip(t[symbol == "["], t[symbol == "]"], strict=True))
    return Reference(record.p_signal[:, 0], record.fs, t[is_beat], symbol[is_beat], rhythm, flutter)


def pair(true_t, found_t):
    """For each true beat, the index of the nearest found one, or -1. None is used twice."""
    padded = np.r_[-np.inf, found_t, np.inf]
    index = np.searchsorted(padded, true_t)
    index -= true_t - padded[index - 1] < padded[index] - true_t
    index[np.abs(padded[index] - true_t) > TOLERANCE_S] = 0
    index[1:][np.diff(index) == 0] = 0
    return index - 1


def tally(reference, t, label=None):
    """Counts and sums that can be added over records.

    An ectopic that was not detected has no label, and is left out. A normal one is not kept.
    """
    counted = np.ones(len(t), bool)
    for start, end in reference.flutter:
        counted &= (t < start) | (t > end)
    label = np.full(len(t), NORMAL) if label is None else label
    t, label = t[counted], label[counted]
    index = pair(reference.t, t)
    hit, given = index >= 0, np.r_[label, -1][index]
    sums = Counter(hit=hit.sum(), false=len(t) - hit.sum(), missed=(~hit).sum())

    is_normal = np.isin(reference.symbol, NORMAL_SYMBOLS)
    error_ms = 1000 * np.diff(np.r_[t, np.nan][index] - reference.t)
    for name, usable in (("nn", is_normal & hit), ("used", is_normal & (given == NORMAL))):
        intervals = usable[1:] & usable[:-1] & (np.diff(index) == 1)
        sums[name], sums[f"{name} of"] = np.sum(error_ms[intervals] ** 2), intervals.sum()
    is_supraventricular = np.isin(reference.symbol, list("AaJS"))
    is_lone = is_supraventricular & np.r_[False, is_normal[:-1]] & np.r_[is_normal[1:], False]
    for name, among, right in (
        ("V", hit & (reference.symbol == "V"), given != NORMAL),
        ("VE", hit & np.isin(reference.symbol, list("VE")), given != NORMAL),
        ("S", hit & is_supraventricular, given != NORMAL),
        ("lone", hit & is_lone, given != NORMAL),
        ("kept", is_normal & (reference.rhythm == "(N"), given == NORMAL),
        ("AF", is_normal & (reference.rhythm == "(AFIB"), given == IRREGULAR),
    ):
        sums[name], sums[f"{name} of"] = (among & right).sum(), among.sum()
    return sums


def score(reference):
    found = detect(reference.samples, reference.fs)
    return tally(reference, found.t, found.label)


def total(tallies):
    sums = Counter()
    for each in tallies:
        sums.update(each)
    return sums


def f1(sums):
    return detection_breaths.f1((sums["hit"], sums["false"], sums["missed"]))


def percent(sums, name):
    return 100 * sums[name] / sums[f"{name} of"] if sums[f"{name} of"] else None


def rms_ms(sums, name):
    return np.sqrt(sums[name] / sums[f"{name} of"]) if sums[f"{name} of"] else None


def simulated(fs):
    scenario = Scenario(duration_s=600, ecg_hz=fs)
    t = truth(scenario).beat_t
    symbol, rhythm = np.full(len(t), "N"), np.full(len(t), "(N")
    return Reference(signal(scenario, "ecg"), fs, t, symbol, rhythm, [])


def peer_beats(samples, fs):
    """Each peer's beat times."""
    with warnings.catch_warnings(action="ignore"):
        import neurokit2
        import sleepecg
        from wfdb.processing import xqrs_detect

        cleaned = neurokit2.ecg_clean(samples, sampling_rate=fs)
        return {
            "WFDB XQRS": xqrs_detect(samples, fs, verbose=False) / fs,
            "SleepECG": sleepecg.detect_heartbeats(samples, fs) / fs,
            "NeuroKit2": neurokit2.ecg_peaks(cleaned, sampling_rate=fs)[1]["ECG_R_Peaks"] / fs,
        }


def contest(reference, peers):
    """The tally of each detector, ours first."""
    others = peer_beats(reference.samples, reference.fs) if peers else {}
    return {"cardioresp": score(reference)} | {k: tally(reference, t) for k, t in others.items()}


def _cell(value):
    return "" if value is None else f"{value:.2f}" if isinstance(value, float) else value


def markdown(title, header, rows):
    return detection_breaths.table(title, header, [map(_cell, row) for row in rows])


def report(data, peers=True, records=None):
    """The ECG tables, as Markdown."""
    paths = sorted(path.with_suffix("") for path in (data / "mitdb").glob("*.atr"))[:records]
    each = {path.name: contest(read_annotated(path), peers) for path in paths}
    noisy = contest(read_annotated(data / "nstdb" / "118e06"), peers)
    names = list(noisy)
    sums = [total(record[name] for record in each.values()) for name in names]
    second_lead = total(score(read_annotated(path, lead=1)) for path in paths)
    blank = [None] * (len(names) - 1)
    summary = [
        ["MIT-BIH, first lead, F1", *map(f1, sums)],
        ["Error of all normal-to-normal intervals, RMS ms", *(rms_ms(s, "nn") for s in sums)],
        ["The same, of those that we label normal too", rms_ms(sums[0], "used"), *blank],
        ["Noise stress record 118e06, F1", *map(f1, noisy.values())],
        ["MIT-BIH, second lead, F1", f1(second_lead), *blank],
    ]
    for fs in (100, 130):
        errors = (rms_ms(s, "nn") for s in contest(simulated(fs), peers).values())
        summary.append([f"Simulated ECG at {fs} Hz, RR error, RMS ms", *errors])

    found, timed = [], []
    for record, tallies in (each | {"118e06": noisy}).items():
        ours = tallies["cardioresp"]
        found.append([record, ours["false"], ours["missed"], *map(f1, tallies.values())])
        timed.append([record, *(rms_ms(s, "nn") for s in tallies.values())])
    return "\n\n".join(
        [
            markdown("Beats", ["Measure", *names], summary),
            markdown("F1 by record", ["Record", "False", "Missed", *names], found),
            markdown("Interval error (RMS ms) by record", ["Record", *names], timed),
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="score cardioresp alone")
    parser.add_argument("--records", type=int, help="use only the first so many MIT-BIH records")
    options = parser.parse_args()
    if not Path(folder := os.environ.get("CARDIORESP_DATA", ""), "mitdb").is_dir():
        parser.error("set CARDIORESP_DATA to the folder that holds mitdb and nstdb")
    print(report(Path(folder), not options.no_peers, options.records))


if __name__ == "__main__":
    main()
