"""Verdicts on subjects whose truth is known: python -m benchmarks.verdicts

Each subject goes through a whole monitor as ECG and flow, and gives one window and one Granger
block. Hybrids are made from the BIDMC records in the folder named by CARDIORESP_DATA. Nothing was
tuned on seeds from 10,000 on.
"""

import argparse
import os
from functools import cache, partial
from operator import attrgetter
from pathlib import Path

import numpy as np

from benchmarks.calibration import table
from stream_adapters.files import open_recording
from stream_engine import Settings
from stream_engine.events import DayNight, Granger, Mark, Rolling
from stream_engine.settings import RollingSettings
from tests.engine import subjects
from tests.engine.harness import concluded, monitored

ONE_WINDOW = Settings(resp=subjects.FLOW, rolling=RollingSettings(hop_s=305, warmup_s=300))
VENTILATOR = {"rate": 15, "variation": 0.001}
PACED = {"rate": 6, "variation": 0.02, "paced": True}
PATH = {"path": 0.2}
GAPS = {"gaps": 5}
DOUBLED = {"inflow_gain": 2}
ROWS = (
    ("Constant response: `ins_exp_difference_hf`", {}, "ins_exp_difference_hf"),
    ("Constant response: `asymmetry`", {}, "asymmetry"),
    ("The same, with respiration 0.5 s late", {"late_s": 0.5}, "asymmetry"),
    ("Twice the gain in inflow: `asymmetry`", DOUBLED, "asymmetry"),
    ("No path from heart to breath: `rr_to_resp_lf`", {}, "all.rr_to_resp_lf"),
    ("The same: `rr_to_resp_hf`", {}, "all.rr_to_resp_hf"),
    ("The same: Granger's `rr_to_resp`", {}, "granger.rr_to_resp"),
    ("A path from heart to breath: `rr_to_resp_lf`", PATH, "all.rr_to_resp_lf"),
    ("The same: Granger's `rr_to_resp`", PATH, "granger.rr_to_resp"),
    ("No coupling: `resolved_coherence_hf`", {"rsa_ms": 0}, "resolved_coherence_hf"),
    ("Gaps in the flow, constant response: `asymmetry`", GAPS, "asymmetry"),
    ("Gaps, no coupling: `coherence_hf`", GAPS | {"rsa_ms": 0}, "all.coherence_hf"),
    ("Gaps, no path: `rr_to_resp_lf`", GAPS, "all.rr_to_resp_lf"),
    ("The same: `rr_to_resp_hf`", GAPS, "all.rr_to_resp_hf"),
    ("Gaps, with a path: `rr_to_resp_lf`", GAPS | PATH, "all.rr_to_resp_lf"),
    ("Paced at 6 a minute, coupled: `coherence_breath`", PACED, "all.coherence_breath"),
    ("The same, uncoupled", PACED | {"rsa_ms": 0}, "all.coherence_breath"),
    ("Ventilator: `coherence_lf`, where the truth is 0", VENTILATOR, "all.coherence_lf"),
    ("Ventilator, no path: `rr_to_resp_lf`", VENTILATOR, "all.rr_to_resp_lf"),
    ("The same: Granger's `rr_to_resp`", VENTILATOR, "granger.rr_to_resp"),
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=200, help="in each cell")
    parser.add_argument("--seed", type=int, default=10_000, help="the first one")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.subjects)
    data = Path(os.environ["CARDIORESP_DATA"])
    flows, periods = subjects.patients(data)
    makers = subjects.simulated, partial(subjects.hybrid, flows=flows, periods=periods)

    @cache
    def runs(make, **truth):
        return [monitored(make(seed, **truth).chunks(), ONE_WINDOW) for seed in seeds]

    def flagged(make, truth, name):
        """The share of all subjects: one without a verdict counts as not flagged."""
        if "rate" in truth and make is not subjects.simulated:
            return ""
        kind = Granger if name.startswith("granger.") else Rolling
        flag = attrgetter(f"{name.removeprefix('granger.')}_significant")
        return f"{np.mean([any(map(flag, run[kind][:1])) for run in runs(make, **truth)]):.0%}"

    table(
        f"Called significant, of {len(seeds)} subjects",
        ["Truth and test", "Simulated", "Hybrid"],
        [[title, *(flagged(make, *row) for make in makers)] for title, *row in ROWS],
    )
    windows = [run[Rolling][0] for run in runs(subjects.simulated, **VENTILATOR)]
    print(
        f"\nVentilator: mean `coherence_lf` {np.mean([w.all.coherence_lf for w in windows]):.2f}, "
        f"with a caution in {np.mean([w.all.status == 'caution' for w in windows]):.0%}; mean "
        f"`resolved_coherence_lf` {np.mean([w.resolved_coherence_lf for w in windows]):.2f}"
    )
    sliding_windows(makers[1], seeds[: len(seeds) // 2])
    pooled_conditions(makers[1], seeds[: len(seeds) // 2])
    whole_recordings(seeds[: len(seeds) // 4])
    inspiration_coverage(data)


def sliding_windows(make, seeds):
    """The windows between two tests use the levels of an earlier one."""
    settings = Settings(resp=subjects.FLOW)
    made = (make(seed, duration_s=470).chunks() for seed in seeds)
    windows = [window for chunks in made for window in monitored(chunks, settings)[Rolling]]
    names = "all.rr_to_resp_lf", "all.rr_to_resp_hf", "asymmetry"
    flags = (map(attrgetter(f"{name}_significant"), windows) for name in names)
    shares = ", ".join(
        f"`{n}` {np.mean(list(map(bool, f))):.0%}" for n, f in zip(names, flags, strict=True)
    )
    print(f"Every window of {len(seeds)} hybrids with a constant response and no path: {shares}")


def pooled_conditions(make, seeds):
    """Two conditions that take turns, each with five stretches of 45 s."""
    marks = [Mark(10 + 45 * turn, "ab"[turn % 2]) for turn in range(10)]
    for title, truth in (("no path", {}), ("a path", PATH)):
        made = (make(seed, duration_s=460, **truth).chunks() for seed in seeds)
        rows = [row for chunks in made for row in concluded(chunks, marks, ONE_WINDOW)[1].values()]
        share = np.mean([bool(row.all.rr_to_resp_lf_significant) for row in rows])
        print(f"{len(rows)} pooled conditions of hybrids with {title}: `rr_to_resp_lf` {share:.0%}")


def whole_recordings(seeds):
    settings = Settings(resp=subjects.FLOW, surrogates=0, rolling=RollingSettings(hop_s=60))
    for title, truth in (("Constant response", {}), ("Twice the gain in inflow", DOUBLED)):
        made = (subjects.simulated(seed, duration_s=1800, **truth) for seed in seeds)
        wholes = [monitored(subject.chunks(), settings)[DayNight][-1].whole for subject in made]
        share = np.mean([bool(whole.asymmetry_significant) for whole in wholes])
        print(f"{title}, pooled over 30 simulated minutes: {share:.0%} of {len(seeds)} flagged")


def inspiration_coverage(data):
    windows = [
        window
        for path in sorted((data / "bidmc").glob("*.hea"))
        for window in monitored(open_recording(path).chunks(), Settings(surrogates=0))[Rolling]
        if window.all.status != "withheld"
    ]
    share = np.mean([window.ins.status != "withheld" for window in windows])
    lowered = np.mean([window.all.order < 4 for window in windows])
    print(f"BIDMC windows with ALL that have INS: {share:.0%}; at a lower order: {lowered:.0%}")


if __name__ == "__main__":
    main()
