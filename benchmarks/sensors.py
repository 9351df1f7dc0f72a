"""Breathing derived from the ECG: its rate, its coherence beside a real sensor's, and its errors.

    python -m benchmarks.sensors [rate] [peaks] [truth]

The first two tables need the recordings in CARDIORESP_DATA; the third is simulated. Every other
record of BIDMC and MARSH, from the first, was used to set the method up. The rest were held out.
"""

import os
import sys
from pathlib import Path

import edfio
import numpy as np
import wfdb

from benchmarks.detection_breaths import read_bidmc, table
from stream_engine import Chunk, Settings
from stream_engine.events import Hourly, Rolling
from stream_engine.settings import RespSettings, RollingSettings
from tests.engine.harness import monitored
from tests.engine.shaped_ecg import ONE_SHAPE, shaped_ecg

RATE_TOLERANCE = 2.0  # breaths a minute
PEAKS = ("vlf_peak", "lf_peak", "hf_peak")
RATES_HZ = (100, 128, 250, 500)
FIRST_SEED = 1000


def analysed(ecg, resp=None, *, surrogates=0, hop_s=5.0):
    """Each signal is its rate and its samples. Without `resp`, breathing is derived."""
    settings = Settings(
        surrogates=surrogates,
        resp=RespSettings(kind="belt" if resp else "ecg"),
        rolling=RollingSettings(hop_s=hop_s),
    )
    chunks = [Chunk("ecg", 0, *ecg)] + ([Chunk("resp", 0, *resp)] if resp else [])
    return monitored(chunks, settings, transient=False)


def wfdb_signal(path, label):
    record = wfdb.rdrecord(str(path))
    column = [name.strip(", ") for name in record.sig_name].index(label)
    return record.fs, record.p_signal[:, column]


def rate_errors(data, name):
    """For each window of a BIDMC record, the rate less the annotators'; NaN if it has none."""
    annotators, errors = read_bidmc(data, name)[2:], []
    for window in analysed(wfdb_signal(data / "bidmc" / name, "II"))[Rolling]:
        marks = [t[(window.t - window.window_s < t) & (t <= window.t)] for t in annotators]
        marked = np.mean([60 / np.diff(t).mean() for t in marks])
        errors.append((window.breath_rate or np.nan) - marked)
    return np.array(errors)


def rate_table(data):
    errors = [rate_errors(data, path.stem) for path in sorted(data.glob("bidmc/*.hea"))]
    rows = []
    for name, part in (("Set-up", errors[::2]), ("Held out", errors[1::2])):
        every = np.abs(np.concatenate(part))
        given = every[np.isfinite(every)]
        shares = 100 * len(given) / len(every), 100 * np.mean(given <= RATE_TOLERANCE)
        rows.append([name, len(part), *shares, f"{np.median(given):.2f}"])
    header = ["BIDMC", "Records", "Windows with a rate, %", "Within 2 a minute, %", "Median error"]
    return table("Breathing rate against the annotators", header, rows)


def paired_recordings(data):
    for path in sorted(data.glob("fantasia/*.hea")):
        yield "Fantasia", *(wfdb_signal(path.with_suffix(""), label) for label in ("ECG", "RESP"))
    for number, path in enumerate(sorted(data.glob("marsh/*.edf"))):
        signals = map(edfio.read_edf(path).get_signal, ("ECG", "Resp"))
        name = "MARSH, held out" if number % 2 else "MARSH, set-up"
        yield name, *((each.sampling_frequency, each.data) for each in signals)


def peaks_table(data):
    hours = {}
    for name, ecg, resp in paired_recordings(data):
        both = analysed(ecg, resp, hop_s=60)[Hourly], analysed(ecg, hop_s=60)[Hourly]
        for pair in zip(*both, strict=True):
            peaks = [[getattr(hour, peak) for peak in PEAKS] for hour in pair]
            hours.setdefault(name, []).append(peaks)
    rows = []
    for name, peaks in hours.items():
        for band, (real, derived) in zip(PEAKS, np.array(peaks, float).T, strict=True):
            given = np.isfinite(real + derived)
            count = f"{given.sum()} of {np.isfinite(real).sum()}"
            real, derived = real[given], derived[given]
            figures = real.mean(), derived.mean(), np.abs(derived - real).mean()
            figures += (np.corrcoef(real, derived)[0, 1],)
            rows.append([name, band, count, *(f"{figure:.2f}" for figure in figures)])
    header = ["Records", "Value", "Hours", "Sensor", "Derived", "Mean difference, unsigned", "r"]
    return table("Hourly peaks beside the real sensor's", header, rows)


def verdicts(fs, subjects):
    """The shares of windows with a rate and with significant HF coherence, as one cell."""
    windows = []
    for seed, options in enumerate(subjects, FIRST_SEED):
        ecg = fs, shaped_ecg(fs, seed=seed * fs, duration_s=425, **options)
        windows += analysed(ecg, surrogates=100, hop_s=60)[Rolling]
    rated = np.mean([window.breath_rate is not None for window in windows])
    coupled = np.mean([bool(window.all.coherence_hf_significant) for window in windows])
    return f"{100 * rated:.0f} / {100 * coupled:.1f}"


def truth_table():
    apart = {"depth": 0.05, "coupled": False}
    kinds = {
        "One shape, deep sinus arrhythmia": list(ONE_SHAPE.values()) * 2,
        "Shape and intervals both breathe": [{"depth": 0.05}] * 6,
        "Shape breathes, intervals are random": [apart] * 18,
        "The same, and size follows the interval": [apart | {"filling": 0.1}] * 3,
    }
    rows = [
        [name, len(each), *(verdicts(fs, each) for fs in RATES_HZ)] for name, each in kinds.items()
    ]
    header = ["Simulated", "Subjects a rate", *(f"{fs} Hz" for fs in RATES_HZ)]
    return table("Windows with a rate / with significant HF coherence, %", header, rows)


if __name__ == "__main__":
    for wanted in sys.argv[1:] or ("rate", "peaks", "truth"):
        if wanted == "truth":
            print(truth_table(), end="\n\n")
        else:
            make = {"rate": rate_table, "peaks": peaks_table}[wanted]
            print(make(Path(os.environ["CARDIORESP_DATA"])), end="\n\n")
