import pytest

from stream_engine import InputError
from stream_engine.events import PhaseResult, Rolling
from stream_engine.service.rules import Rule, RuleWatch

LOW = Rule(name="low", value="ins_coherence_hf", below=0.3, for_s=10)


def row(t, value):
    ins = PhaseResult("withheld" if value is None else "ok", "", 100, coherence_hf=value)
    other = PhaseResult("ok", "", 100, coherence_hf=0.0)
    return Rolling(t, 300.0, "strict", other, ins, other)


def events(rule, values, times=None):
    watch = RuleWatch(rule, hop_s=5.0)
    rows = map(row, times or range(0, 1000, 5), values)
    return [(notice.t, notice.code) for r in rows if (notice := watch.check(r))]


def test_a_rule_fires_once_after_its_time_and_ends_when_the_value_returns():
    values = [0.5, 0.2, 0.2, 0.2, 0.2, 0.3, 0.5]
    assert events(LOW, values) == [(15, "rule_start"), (25, "rule_end")]


@pytest.mark.parametrize("between", [0.5, None])
def test_a_good_or_withheld_value_restarts_the_count(between):
    assert events(LOW, [0.2, 0.2, between, 0.2, 0.2]) == []


def test_withheld_values_never_fire_and_end_a_fired_rule():
    assert events(LOW, [None] * 10) == []
    assert events(LOW, [0.2, 0.2, 0.2, None]) == [(10, "rule_start"), (15, "rule_end")]


def test_time_without_rows_does_not_count():
    assert events(LOW, [0.2, 0.2, 0.2], times=[0, 5, 600]) == []


def test_two_limits_fire_outside_them():
    rule = Rule(name="odd", value="ins_coherence_hf", below=0.3, above=0.7, for_s=0)
    assert events(rule, [0.5, 0.8, 0.5, 0.1]) == [
        (5, "rule_start"),
        (10, "rule_end"),
        (15, "rule_start"),
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"value": "hart_rate", "above": 1}, "did you mean 'heart_rate'"),
        ({"value": "ins_status", "above": 1}, "not a measure"),
        ({"value": "heart_rate"}, "needs a limit"),
        ({"value": "heart_rate", "above": 50, "below": 100}, "less than above"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Rule(name="r", **keys)
