"""Beat labels, from the ECG and from timing alone: python -m benchmarks.detection_labels

Reads the folder named by CARDIORESP_DATA and prints Markdown tables of percentages.
"""

import os
import sys
from pathlib import Path

import edfio
import numpy as np

from benchmarks.detection import detect, markdown, percent, read_annotated, score, tally, total
from stream_adapters.simulator import Scenario, signal, truth
from stream_engine.signals.ecg import TimingLabeller
from stream_engine.signals.stage import IRREGULAR, NORMAL

# The records on which no constant of the labels was fitted.
HELD_OUT = {
    *("106", "109", "115", "119", "207", "215", "230"),
    *("806", "828", "841", "850", "868", "877", "886"),
    *("0037", "0256", "3029", "5377", "8722"),
}
# svdb has no rhythm labels. To a language model's reading these two are partly in fibrillation.
DOUBTFUL_RHYTHM = {"841", "868"}
FREQUENT_SHARE = 0.05  # of a record's beats that are ectopic
COLUMNS = {
    "V": "Ventricular flagged",
    "VE": "With escape beats",
    "S": "Supraventricular flagged",
    "lone": "Lone ones",
    "kept": "Sinus kept",
    "AF": "Fibrillation irregular",
}
SEEDS = range(9000, 9030)


def by_timing(t):
    """The label of each of these beats, from their times alone."""
    labeller = TimingLabeller()
    return np.r_[labeller.push(t).label, labeller.flush().label]


def paced_breather(seed):
    """Five minutes of slow, deep, even breaths, which swing the interval by up to a half."""
    rng = np.random.default_rng(seed)
    return Scenario(
        duration_s=300,
        seed=seed,
        breath_rate=rng.uniform(4.5, 8),
        breath_variation=0.03,
        heart_rate=rng.uniform(52, 75),
        rsa_ins_ms=rng.uniform(150, 320),
        rsa_exp_ms=rng.uniform(120, 280),
    )


def fibrillating(seed):
    heart_rate = np.random.default_rng(seed).uniform(55, 110)
    return Scenario(duration_s=300, seed=seed, heart_rate=heart_rate, fibrillation=((0, 300),))


def abrupt_slowing(seed, duration_s=300):
    """Beat times of a heart that slows by 30 to 75% within a beat of each breath's release."""
    rng = np.random.default_rng(seed)
    breath_s, fastest_s, slowing = rng.uniform([6, 0.6, 0.3], [12, 0.85, 0.75])
    times = [0.5]
    while times[-1] < duration_s:
        vagal = np.interp(times[-1] / breath_s % 1, [0, 0.05, 0.35, 0.9], [0, 1, 0.85, 0])
        times.append(times[-1] + fastest_s * (1 + slowing * vagal) * rng.normal(1, 0.015))
    return np.array(times)


def _is_frequent(sums):
    return sums["V of"] + sums["S of"] > FREQUENT_SHARE * sums["hit"]


def _annotated_table(title, tallies):
    """`tallies` holds each database's tallies by record."""
    groups = {}
    for database, records in tallies.items():
        groups[database] = list(records.values())
        groups[f"{database}, held out"] = [records[name] for name in records.keys() & HELD_OUT]
    sinus = tallies["mitdb"] | tallies["svdb"]
    sinus = {name: sums for name, sums in sinus.items() if name not in DOUBTFUL_RHYTHM}
    frequent = {name: sums for name, sums in sinus.items() if _is_frequent(sums)}
    groups["Frequent ectopics"] = list(frequent.values())
    groups["Frequent ectopics, held out"] = [frequent[name] for name in frequent.keys() & HELD_OUT]
    for records in tallies.values():
        groups |= {name: [sums] for name, sums in records.items()}
    rows = [
        [name, len(members), *(percent(total(members), column) for column in COLUMNS)]
        for name, members in groups.items()
    ]
    return markdown(title, ["Records", "Count", *COLUMNS.values()], rows)


def _annotated_tables(data):
    from_ecg, from_timing = {"mitdb": {}, "svdb": {}}, {"mitdb": {}, "svdb": {}}
    for database in from_ecg:
        for path in sorted((data / database).glob("*.atr")):
            reference = read_annotated(path.with_suffix(""))
            from_ecg[database][path.stem] = score(reference)
            from_timing[database][path.stem] = tally(reference, reference.t, by_timing(reference.t))
    return [
        _annotated_table("From the first lead", from_ecg),
        _annotated_table("From the annotated beat times alone", from_timing),
    ]


def _share_row(name, label, labels):
    """`labels` holds, for each subject, those from the ECG and those from timing alone."""
    shares = (100 * np.mean(np.concatenate(each) == label) for each in zip(*labels, strict=True))
    return [name, *shares]


def _rhythm_table(data):
    marsh = {}
    for path in sorted((data / "marsh").glob("*.edf")):
        ecg = edfio.read_edf(path).get_signal("ECG")
        found = detect(ecg.data, ecg.sampling_frequency)
        marsh[path.stem] = found.label, by_timing(found.t)
    rows = [
        _share_row("marsh, kept", NORMAL, marsh.values()),
        _share_row("marsh, held out, kept", NORMAL, [marsh[k] for k in marsh.keys() & HELD_OUT]),
        _share_row("marsh 4301, kept", NORMAL, [marsh["4301"]]),
    ]
    for name, label, make in (
        ("Simulated slow deep breathing, kept", NORMAL, paced_breather),
        ("Simulated fibrillation, irregular", IRREGULAR, fibrillating),
    ):
        labels = [
            (detect(signal(one, "ecg"), one.ecg_hz).label, by_timing(truth(one).beat_t))
            for one in map(make, SEEDS)
        ]
        rows.append(_share_row(name, label, labels))
    abrupt = np.concatenate([by_timing(abrupt_slowing(seed)) for seed in SEEDS])
    rows.append(["Simulated abrupt slowing, kept", None, 100 * np.mean(abrupt == NORMAL)])
    return markdown("Rhythms", ["Beats", "From the ECG", "From timing alone"], rows)


def main():
    data = Path(os.environ.get("CARDIORESP_DATA", ""))
    if not (data / "svdb").is_dir():
        sys.exit("set CARDIORESP_DATA to the folder that holds mitdb, svdb and marsh")
    print(*_annotated_tables(data), _rhythm_table(data), sep="\n\n")


if __name__ == "__main__":
    main()
