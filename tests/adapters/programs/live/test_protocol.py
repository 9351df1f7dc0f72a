"""The tutorial's protocol: rest, paced breathing and rest, marked over LSL and recorded."""

import os
import re
from dataclasses import replace

import edfio
import numpy as np
import pytest

from stream_adapters.simulator import Scenario, signal
from tests.adapters.programs.live.test_end_to_end import table
from tests.support import cardioresp

PART_S = 330
REST = Scenario(duration_s=PART_S)
PARTS = (
    ("rest", REST),
    ("paced", replace(REST, seed=1, breath_rate=6, breath_variation=0.01)),
    ("rest", replace(REST, seed=2)),
)


def write_protocol(path):
    signals = [
        edfio.EdfSignal(np.concatenate([signal(part, role) for _, part in PARTS]), fs, label=label)
        for role, label, fs in (("ecg", "ECG", 250), ("resp", "Belt", 25))
    ]
    marks = [edfio.EdfAnnotation(i * PART_S, None, label) for i, (label, _) in enumerate(PARTS)]
    edfio.Edf(signals, annotations=marks).write(path)
    return path


def test_the_live_conditions_are_those_of_the_run_s_recording(run, tmp_path):
    name, study = f"protocol{os.getpid()}", tmp_path / "study"
    streams = [
        x for role in ("ecg", "resp", "markers") for x in (f"--lsl-{role}", f"{name}-{role}")
    ]
    service = run(*streams, "--out", study, "--record", "--surrogates", 19).wait_for("ready")
    played = write_protocol(tmp_path / "protocol.edf")
    assert (
        cardioresp("replay", played, "--to", "lsl", "--speed", 500, "--subject", name).returncode
        == 0
    )
    service.wait_for(f"t={3 * PART_S - 5}s")
    service.stop()
    assert cardioresp("analyze", study / name, "--out", tmp_path / "again").returncode == 0

    live, again = (table(out / "conditions.csv") for out in (study / name, tmp_path / "again"))
    assert [(row["condition"], row["stretches"]) for row in live] == [("rest", "2"), ("paced", "1")]
    assert float(live[1]["breath_rate"]) == pytest.approx(6, abs=0.2)
    assert live[1]["all_reasons"] == "regular_breathing"
    for ours, theirs in zip(live, again, strict=True):
        assert ours["all_coherence_breath_significant"] == "true"
        for column, cell in ours.items():
            if re.fullmatch("(granger|epoch)_.*_threshold", column):
                # IAAFT sorts the intervals, so the least rounding draws other surrogates.
                assert float(theirs[column]) == pytest.approx(float(cell), rel=0.5), column
            elif cell[-1:].isdigit() and column != "time":
                assert float(theirs[column]) == pytest.approx(float(cell), rel=0.02, abs=0.01), (
                    column
                )
            else:
                assert theirs[column] == cell, column
