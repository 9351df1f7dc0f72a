"""How often chance is called coupling: python -m benchmarks.calibration

Pairs each BIDMC patient's ECG with other patients' breathing, then runs the records as they are,
the healthy recordings and the apnoea nights. Reads the folder named by CARDIORESP_DATA.
"""

import argparse
import os
from collections import Counter
from pathlib import Path

import numpy as np

from stream_adapters.files import open_recording
from stream_engine import Settings
from stream_engine.events import Epoch, Granger, Rolling
from stream_engine.settings import RespSettings, RollingSettings
from tests.engine.harness import monitored, night_peaks

PHASES = ("all", "ins", "exp")
MEASURES = ("coherence", "resp_to_rr", "rr_to_resp")
BANDS = ("lf", "hf", "breath")
ESTIMATORS = ("strict", "crossing")


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")


def mean(results, name):
    return np.mean([value for r in results if (value := getattr(r, name)) is not None])


def share(results, name):
    return f"{100 * mean(results, name + '_significant'):.1f}%"


def run(ecg, resp, estimator="strict"):
    return monitored([*ecg, *resp], Settings(rolling=RollingSettings(estimator=estimator)))


def mismatched(records, partners):
    for estimator in ESTIMATORS:
        runs = [
            run(ecg, records[(i + step) % len(records)][1], estimator)
            for i, (ecg, _) in enumerate(records)
            for step in range(1, partners + 1)
        ]
        windows = [window for kinds in runs for window in kinds[Rolling]]
        rows = []
        for phase in PHASES:
            fits = [getattr(window, phase) for window in windows]
            levels = [mean(fits, name) for name in ("coherence_hf", "coherence_hf_threshold")]
            shares = [" / ".join(share(fits, f"{m}_{b}") for b in BANDS) for m in MEASURES]
            rows.append([phase.upper(), *(f"{level:.2f}" for level in levels), *shares])
        table(
            f"{len(runs)} mismatched pairs, {estimator}: significant in LF / HF / at the rate",
            ["Phase", "Mean HF coherence", "Mean HF threshold", *MEASURES],
            rows,
        )
        differences = [share(windows, f"ins_exp_difference_{band}") for band in BANDS[:2]]
        print(f"\nINS-EXP difference called significant: {' / '.join(differences)}")
        print(f"Mean corrected HF difference: {mean(windows, 'ins_exp_difference_hf'):.3f}")
    blocks = [block for kinds in runs for block in kinds[Granger]]
    epochs = [e for kinds in runs for e in kinds[Epoch] if e.status != "withheld"]
    print(f"Granger total called significant: {share(blocks, 'total')}")
    passing = np.mean([[e.hf_peak > e.hf_peak_threshold, e.hf_peak > 0.5] for e in epochs], 0)
    print(f"Epochs' HF peak over its threshold: {passing[0]:.1%}; over 0.5: {passing[1]:.1%}")


def matched(records):
    rows = []
    for estimator in ESTIMATORS:
        runs = [run(*record, estimator)[Rolling] for record in records]
        counts = [
            sum(any(getattr(w, phase).status != "withheld" for w in windows) for windows in runs)
            for phase in PHASES
        ]
        causes = Counter(
            windows[-1].ins.reasons
            for windows in runs
            if all(w.ins.status == "withheld" for w in windows)
        )
        rows.append([estimator, *counts, ", ".join(f"{k} {n}" for k, n in causes.most_common())])
    header = ["Estimator", "ALL", "INS", "EXP", "Why no INS"]
    table(f"BIDMC records, of {len(records)}, that get a value", header, rows)


def healthy(data):
    rows = []
    for name, kind, rate in (
        ("airflow_10min.edf", "flow", None),
        ("bio_resting_8min_100hz.csv", "belt", 100),
    ):
        chunks = open_recording(data / "healthy" / name, rate=rate).chunks()
        windows = monitored(chunks, Settings(resp=RespSettings(kind=kind)))[Rolling]
        fits = [[getattr(window, phase) for window in windows] for phase in PHASES]
        cells = [
            " / ".join(
                f"{mean(phase, band):.2f} ({share(phase, band)})"
                for band in ("coherence_lf", "coherence_hf")
            )
            for phase in fits
        ]
        rows.append([name, *cells])
    header = ["Recording", "ALL", "INS", "EXP"]
    table("Healthy recordings: mean LF / HF coherence (windows significant)", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--partners", type=int, default=6, help="other patients for each ECG")
    options = parser.parse_args()
    data = Path(os.environ["CARDIORESP_DATA"])
    records = []
    for path in sorted((data / "bidmc").glob("*.hea")):
        chunks = list(open_recording(path).chunks())
        records.append([[c for c in chunks if c.channel == role] for role in ("ecg", "resp")])
    mismatched(records, options.partners)
    matched(records)
    healthy(data)
    nights = [
        [path.stem, *(f"{peak:.2f}" for peak in night_peaks(path))]
        for path in sorted((data / "apnea-nights").glob("*.csv"))
    ]
    table("Apnea-ECG nights: mean of the epochs' peaks", ["Night", "VLF", "LF", "HF"], nights)


if __name__ == "__main__":
    main()
