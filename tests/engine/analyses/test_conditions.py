import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from stream_engine import Settings
from stream_engine.events import Beat, Curve, Mark, Notice, Rolling
from stream_engine.marks import Timetable
from stream_engine.settings import ConditionSettings
from tests.engine import subjects
from tests.engine.harness import concluded

SETTINGS = Settings(resp=subjects.FLOW, surrogates=39)
PART_S = 330
PROTOCOL = (Mark(0, "rest"), Mark(PART_S, "deaf"), Mark(2 * PART_S, "rest"))


@cache
def protocol():
    """A heart that answers inflow doubly, then ignores the breath, then answers again."""
    truths = {"inflow_gain": 2, "rsa_ms": 40}, {"rsa_ms": 0}, {"inflow_gain": 2, "rsa_ms": 40}
    seeds = 0, 11, 2  # hearts of about one rate, so that the joins are no arrhythmia
    parts = [
        subjects.simulated(seed, duration_s=PART_S, rate=12, **truth)
        for seed, truth in zip(seeds, truths, strict=True)
    ]
    beat_t = np.concatenate([part.beat_t[:-1] + i * PART_S for i, part in enumerate(parts)])
    return parts, subjects.Subject(np.concatenate([part.flow for part in parts]), beat_t).chunks()


def test_each_condition_comes_from_its_own_samples_alone():
    parts, chunks = protocol()
    _, rows = concluded(chunks, PROTOCOL, SETTINGS)
    rest, deaf = rows["rest"], rows["deaf"]
    assert [(r.t, r.duration_s, r.stretches) for r in (rest, deaf)] == [(0, 660, 2), (330, 330, 1)]
    assert rest.all.coherence_hf > 0.6 and rest.all.coherence_hf_significant
    assert deaf.all.coherence_hf < 0.05 and deaf.asymmetry_reasons == "weak_response"
    assert rest.asymmetry == pytest.approx(1 / 3, abs=0.15) and rest.asymmetry_significant
    assert deaf.sdnn_ms == pytest.approx(1000 * np.diff(parts[1].beat_t).std(), rel=0.02)
    assert (rest.epoch.count, deaf.epoch.count) == (2, 1)
    assert rest.epoch.hf_peak_significant and rest.granger.total_significant
    assert deaf.granger.total < rest.granger.total / 5
    assert rest.baroreflex.reasons == "no_pressure"


def test_a_condition_that_is_one_window_has_that_window_s_values():
    kinds, rows = concluded(protocol()[1], [Mark(20, "rest", 300)], SETTINGS)
    (window,) = (w for w in kinds[Rolling] if w.condition)
    assert (window.t, window.condition) == (320, "rest")
    for name in ("all", "ins", "exp"):
        expected = getattr(window, name).coherence_hf
        assert getattr(rows["rest"], name).coherence_hf == pytest.approx(expected, abs=0.02)
    curves = {(c.condition, c.name): c.values for c in kinds[Curve]}
    in_hf = np.mean(curves["rest", "ins_coherence"][30:])
    assert in_hf == pytest.approx(rows["rest"].ins.coherence_hf, abs=0.01)
    assert ("", "exp_gain_resp_to_rr") in curves


def test_short_stretches_are_pooled_without_being_joined():
    epochs = [Mark(t, "REM", 30) for t in range(0, PART_S, 60)]
    _, rows = concluded(protocol()[1], [*epochs, Mark(400, "brief", 20)], SETTINGS)
    assert (rows["REM"].stretches, rows["REM"].duration_s) == (6, 180)
    assert rows["REM"].all.rows <= 6 * (120 - 24 - 4)
    assert rows["REM"].all.coherence_hf > 0.6
    assert rows["REM"].granger.reasons == rows["brief"].all.reasons == "too_short"


def test_the_seams_between_stretches_do_not_make_the_heart_lead(data):
    flows, periods = subjects.patients(data)
    marks = [Mark(10 + 30 * turn, "ab"[turn % 2]) for turn in range(14)]
    made = (subjects.hybrid(1000 + seed, flows, periods, duration_s=430) for seed in range(40))
    fits = [row.all for one in made for row in concluded(one.chunks(), marks, SETTINGS)[1].values()]
    flags = [fit.rr_to_resp_lf_significant for fit in fits if fit.rr_to_resp_lf_threshold]
    assert len(flags) > 70 and np.mean(flags) <= 0.1


def test_a_window_that_spans_two_conditions_belongs_to_neither():
    kinds, _ = concluded(protocol()[1], PROTOCOL, replace(SETTINGS, surrogates=0))
    found = {w.t: w.condition for w in kinds[Rolling]}
    assert [found[t] for t in (330, 335, 625, 630, 660, 665, 960)] == (
        ["rest", None, None, "deaf", "deaf", None, "rest"]
    )


def test_a_bad_stretch_is_left_out_of_everything():
    marks = [Mark(0, "all"), Mark(PART_S - 5, "BAD_deaf", PART_S + 10)]
    kinds, rows = concluded(protocol()[1], marks, SETTINGS)
    assert not [beat for beat in kinds[Beat] if 325 < beat.t < 665]
    assert list(rows) == ["all"] and rows["all"].duration_s == 650
    assert rows["all"].all.coherence_hf > 0.6
    assert {n.reason for n in kinds[Notice] if n.code == "gap_start"} == {"marked_bad"}


def test_any_mark_ends_a_condition_unless_it_is_ignored():
    marks = [Mark(0, "Rest"), Mark(50, "S 12"), Mark(100, "tilt"), Mark(200, "recovery")]

    def stretches(**chosen):
        return Timetable(ConditionSettings(**chosen), marks).conditions(300)

    assert stretches(labels=("rest", "tilt")) == {"Rest": [(0, 50)], "tilt": [(100, 200)]}
    assert stretches(ignore=("s *",))["Rest"] == [(0, 100)]
    assert stretches()["recovery"] == [(200, 300)]
    ended = Timetable(ConditionSettings(), [Mark(0, "bad"), Mark(9, "a"), Mark(20, "end")])
    assert (ended.bad, ended.conditions(math.inf)) == ([(0, 9)], {"a": [(9, 20)]})


def test_a_long_break_in_the_recording_is_no_part_of_a_condition():
    first, _, last = protocol()[0]
    chunks = [*first.chunks(), *(replace(chunk, t=5000.0) for chunk in last.chunks())]
    _, rows = concluded(chunks, [Mark(0, "rest")], replace(SETTINGS, surrogates=0))
    assert (rows["rest"].stretches, rows["rest"].duration_s) == (2, pytest.approx(660, abs=1))
