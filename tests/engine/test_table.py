"""Events as columns."""

import numpy as np

from stream_engine.events import Beat, Notice, PhaseResult, Rolling
from stream_engine.table import Table, spread

FITTED = PhaseResult("caution", "warming_up", 90, 4, 0.9, 0.25, coherence_lf_significant=False)
LACKING = PhaseResult("withheld", "too_few_rows", 0)


def test_a_table_gives_back_the_events_that_it_was_made_of():
    windows = [
        Rolling(5.0, 300.0, "strict", FITTED, LACKING, FITTED, asymmetry_significant=True),
        Rolling(10.0, 300.0, "strict", LACKING, FITTED, LACKING, 61.5, condition="tilt"),
    ]
    table = Table.of(Rolling, windows)
    assert repr(table.events()) == repr(windows)  # which tells 1 from 1.0 and from True
    np.testing.assert_array_equal(table["ins_coherence_lf"], [np.nan, 0.25])
    assert Table.of(Rolling, []).events() == []


def test_spreading_keeps_the_order_of_results():
    beats = Table(Beat, np.array([[1, np.nan, 0], [1.8, 800, 1]]), ("normal", "ectopic"))
    notice = Notice(2.0, "gap_start", "ECG: samples are missing")
    assert spread([beats, notice]) == [
        Beat(1.0, None, "normal"),
        Beat(1.8, 800.0, "ectopic"),
        notice,
    ]
