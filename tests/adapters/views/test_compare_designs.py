from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from stream_adapters.cli.compare import compare
from stream_adapters.views.compare.statistics import holm, mann_whitney, wilcoxon
from stream_engine import InputError
from stream_engine.events import Baroreflex
from tests.adapters.stored import phase, table, window, write
from tests.adapters.views.made_up import condition

REST, TILT = np.random.default_rng(2).uniform(0.2, 0.5, (2, 9)).round(3) + np.array([[0], [0.2]])


def protocol(folder, orders=(4,) * 9, seconds=300.0):
    for index, order in enumerate(orders):
        rest, tilt = float(REST[index]), float(TILT[index])
        events = [
            window(120),
            condition("rest" if index else "Rest", rest, resolved_coherence_hf=rest),
            condition("tilt", tilt, order, seconds, t=300.0, resolved_coherence_hf=tilt),
            *[condition("cough", t=700.0)] * (index < 2),
        ]
        write(folder / f"{folder.name}{index}", events)
    return folder


def rows_of(path):
    return {row["measure"]: row for row in table(path)}


def said(capsys):
    return " ".join(capsys.readouterr().out.split())


def test_holm_agrees_with_statsmodels():
    ps = [0.04, 0.001, 0.04, 0.9, 0.012, 0.3]
    corrected = holm([None, *ps])
    assert corrected[0] is None
    assert corrected[1:] == pytest.approx(multipletests(ps, method="holm")[1])


@pytest.mark.parametrize("sizes", [(6,), (15,), (60,), (4, 4), (7, 15), (12, 20)])
def test_an_interval_ends_where_scipy_s_test_begins_to_reject(sizes):
    *first, second = (np.random.default_rng(n + i).normal(i, 1, n) for i, n in enumerate(sizes))
    test = mann_whitney(first[0], second) if first else wilcoxon(second)
    oracle = stats.mannwhitneyu if first else stats.wilcoxon
    assert test.p == pytest.approx(oracle(second, *first).pvalue)
    for edge, outward in ((test.low, -1e-9), (test.high, 1e-9)):
        outside, inside = (oracle(second - edge - s, *first).pvalue for s in (outward, -outward))
        assert outside < 0.05 <= inside


def test_effect_sizes_of_known_samples():
    paired, groups = wilcoxon([-1.0, 2, 3, 4, 5, 30]), mann_whitney([1, 2, 3, 6], [4, 5, 7, 8])
    assert (paired.shift, paired.rank_biserial) == pytest.approx((3.5, 19 / 21))
    assert (groups.shift, groups.rank_biserial) == pytest.approx((3, 12 / 16))
    assert mann_whitney([1, 2, 3], [4, 5, 6, None]).p is None
    assert mann_whitney([1] * 5, [1] * 5).p == 1


@pytest.mark.parametrize("paired", [True, False])
def test_false_positives_coverage_and_power_on_known_truth(paired):
    """300 studies of 12 people with skewed values, of which three measures have no effect."""
    first, second = np.random.default_rng(3).gamma(2, 1, (2, 300, 4, 12))
    second[:, 0] += 3
    studies = [
        [wilcoxon(b - a) if paired else mann_whitney(a, b) for a, b in zip(*study, strict=True)]
        for study in zip(first, second, strict=True)
    ]
    raw = np.array([[test.p for test in study] for study in studies]) < 0.05
    corrected = np.array([holm([test.p for test in study]) for study in studies]) < 0.05
    assert 0.025 < raw[:, 1:].mean() < 0.07
    assert corrected[:, 1:].any(axis=1).mean() < 0.07 < raw[:, 1:].any(axis=1).mean()
    assert corrected[:, 0].mean() > 0.85
    assert np.mean([study[0].low <= 3 <= study[0].high for study in studies]) > 0.92


def test_common_conditions_are_paired_within_recordings_and_lead_the_text(tmp_path, capsys):
    compare([protocol(tmp_path / "s")], out=tmp_path)
    assert capsys.readouterr().out.startswith("Paired Rest and tilt within recordings (9)")
    rows = rows_of(tmp_path / "compare_wilcoxon.csv")
    row = rows["ins_coherence_hf"]
    assert list(row)[:8] == ["measure", "mean_a", "sd_a", "mean_b", "sd_b", "n", "statistic", "p"]
    assert (row["a"], row["b"], rows["whole_hf_peak"]["mean_a"]) == ("Rest", "tilt", "0.6")
    assert float(row["p"]) == pytest.approx(stats.wilcoxon(TILT, REST).pvalue)
    assert float(row["shift_low"]) < 0.2 < float(row["shift_high"])
    raw, corrected = ([float(r[key]) for r in rows.values()] for key in ("p", "p_holm"))
    assert corrected == pytest.approx(multipletests(raw, method="holm")[1])
    assert table(tmp_path / "compare_means.csv")[0]["condition"] == "Group"


def test_the_flag_chooses_conditions_and_their_direction(tmp_path):
    folder = protocol(tmp_path / "s")
    compare([folder], out=tmp_path, conditions="TILT, rest")
    assert float(rows_of(tmp_path / "compare_wilcoxon.csv")["all_coherence_hf"]["shift"]) < 0
    with pytest.raises(InputError, match="'stand': choose from Rest, tilt, cough"):
        compare([folder], conditions="rest,stand")
    with pytest.raises(InputError, match="one condition at a time"):
        compare([folder], other_group=[folder], conditions="rest,tilt")
    with pytest.raises(InputError, match="not both"):
        compare([folder], [folder], other_group=[folder])


def test_unequal_orders_are_left_out_and_unequal_lengths_named(tmp_path, capsys):
    compare([protocol(tmp_path / "s", (3, 2, *[4] * 7), 130.0)], out=tmp_path)
    rows, text = rows_of(tmp_path / "compare_wilcoxon.csv"), said(capsys)
    assert (rows["all_coherence_hf"]["n"], rows["resolved_coherence_hf"]["n"]) == ("7", "9")
    assert "order differs in Rest and tilt for s0, s1" in text
    assert "Rest typically has 300 s and tilt 130 s" in text


def test_independent_groups_are_compared_at_one_order(tmp_path, capsys):
    for name, values in (("a", REST), ("b", TILT[:6])):
        for index, value in enumerate(values.tolist()):
            fit = replace(phase(value), order=4 if index else 3)
            write(tmp_path / name / f"{name}{index}", [window(120, fit)])
    compare([tmp_path / "a"], out=tmp_path, other_group=[tmp_path / "b"])
    row = rows_of(tmp_path / "compare_mann_whitney.csv")["all_coherence_hf"]
    assert (row["n_a"], row["n_b"]) == ("8", "5")
    assert float(row["p"]) == pytest.approx(stats.mannwhitneyu(REST[1:], TILT[1:6]).pvalue)
    assert "order is not 4 for a0, b0" in said(capsys)
    assert not table(tmp_path / "compare_wilcoxon.csv")


def test_directions_and_gains_are_tested_within_recordings(tmp_path, capsys):
    for index, (low, high) in enumerate(zip(REST.tolist(), TILT.tolist(), strict=True)):
        fit = phase(0.5, rr_to_resp_hf=low, resp_to_rr_hf=high)
        block = Baroreflex(300.0, 0.0, "ok", "", gain=high, causal_gain=low)
        write(tmp_path / f"s{index}", [window(120, fit), block])
    compare([tmp_path], out=tmp_path / "out")
    rows = rows_of(tmp_path / "out/compare_within.csv")
    direction, gains = rows["all_direction_hf"], rows["baroreflex_causality"]
    assert float(gains["p"]) == pytest.approx(stats.wilcoxon(REST, TILT).pvalue)
    assert float(direction["shift"]) == -float(gains["shift"]) > 0
    assert "mostly an echo" in said(capsys)
