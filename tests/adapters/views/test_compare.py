import re
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.libqsturng import psturng

from stream_adapters.cli.compare import compare
from stream_adapters.views.compare.statistics import friedman, wilcoxon
from stream_engine import InputError
from stream_engine.settings import RespSettings
from tests.adapters.stored import SETTINGS, hour, simulated, table, window, write
from tests.support import cardioresp

VALUES = np.random.default_rng(1).uniform(0.1, 0.6, (8, 3)).round(3) + np.array([0, 0.3, 0])


def group(folder, values=VALUES, name="s{}"):
    """Recordings of differing length, each with its three HF coherences."""
    for index, row in enumerate(values):
        windows = [
            window(120 + 5 * n, *row, ins_exp_difference_hf=0.01 * (index + 1))
            for n in range(index + 1)
        ]
        write(folder / name.format(index), [*windows, hour(0, 0.1 * index)])
    return folder


def row_of(path, measure):
    return next(row for row in table(path) if row["measure"] == measure)


def said(capsys):
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("centre", "sentence"),
    [
        (0.02, "No difference found between inflow and outflow"),
        (0.3, "The heart answers inflow more than outflow"),
        (-0.3, "The heart answers outflow more than inflow"),
    ],
)
def test_the_group_s_sentence_comes_from_the_asymmetry_alone(tmp_path, capsys, centre, sentence):
    for index in range(10):
        found = {"asymmetry": centre + index / 1000, "asymmetry_se": 0.1, "asymmetry_status": "ok"}
        write(tmp_path / f"s{index}", [window(300, ins_exp_difference_hf=0.3, **found)])
    compare([tmp_path])
    assert sentence in said(capsys)


@pytest.mark.parametrize("levels", [3, 1000], ids=["ties", "no ties"])
def test_friedman_agrees_with_scipy(levels):
    cases = np.random.default_rng(0).integers(levels, size=(15, 3))
    test = friedman(cases.tolist())
    assert (test.chi_square, test.p) == pytest.approx(tuple(stats.friedmanchisquare(*cases.T)))


def test_the_post_hoc_test_is_tukey_s_on_the_mean_ranks():
    cases = [[1, 2, 3]] * 5 + [[2, 1, 3]] * 2 + [[1, 3, 2]] * 2 + [[3, 2, 1]]
    error = np.sqrt(3 * 4 / (12 * len(cases)))
    ranges = [abs(a - b) / error for a, b in combinations(np.mean(cases, axis=0), 2)]
    expected = np.ravel([psturng(q, 3, np.inf) for q in ranges])
    assert friedman(cases).pairs == pytest.approx(expected, abs=0.01)


def test_wilcoxon_agrees_with_a_count_of_all_signs():
    differences = [1.0, -2.0, 3.0, 4.0, -5.0, 6.0, 7.0, 8.0]
    as_low = sum(np.dot(signs, range(1, 9)) <= 7 for signs in product([0, 1], repeat=8))
    test = wilcoxon([*differences, None])
    assert (test.n, test.statistic, test.p) == (8, 7, pytest.approx(2 * as_low / 256))


def test_degenerate_samples_give_no_finding():
    assert friedman([[1, 2, 3], [1, 2, 3], [1, None, 3]]).p is None
    assert friedman([[1, 1, 1]] * 5).p is None
    assert wilcoxon([1.0] * 5).p is None
    assert wilcoxon([0.0] * 9).p == 1


def test_each_recording_counts_once(tmp_path):
    done = cardioresp("compare", group(tmp_path / "rest"), "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    means = row_of(tmp_path / "out/compare_means.csv", "ins_coherence_hf")
    mean, sd = VALUES[:, 1].mean(), VALUES[:, 1].std(ddof=1)
    assert [float(means[key]) for key in ("n", "mean", "sd")] == pytest.approx([8, mean, sd])
    assert f"{mean:.2f} ({sd:.2f})" in done.stdout
    p = float(row_of(tmp_path / "out/compare_friedman.csv", "coherence_hf")["p"])
    assert p == pytest.approx(stats.friedmanchisquare(*VALUES.T).pvalue)
    assert float(row_of(tmp_path / "out/compare_means.csv", "day_hf_peak")["mean"]) == 0.35
    raw = VALUES[:, 1] - VALUES[:, 2]
    difference = f"HF {raw.mean():.2f} ({raw.std(ddof=1):.2f}) 0.04 (0.02) 8 Chance"
    assert difference in " ".join(done.stdout.split())
    assert "Caution" not in done.stdout


@pytest.mark.parametrize("names", [("s{}", "s{}"), ("s{}_rest", "tilt-s{}"), ("{}/a", "{}/b")])
def test_two_conditions_are_paired_by_name(tmp_path, capsys, names):
    change = np.array([0.01, 0.02, -0.03, 0.04, 0.05, 0.06, 0.07])
    group(tmp_path / "a", VALUES, names[0])
    group(tmp_path / "b", VALUES[:7] + change[:, None], names[1])
    first, second = ([p.parent for p in (tmp_path / c).rglob("*.sqlite")] for c in "ab")
    compare(first, second[::-1], tmp_path)
    row = row_of(tmp_path / "compare_wilcoxon.csv", "all_coherence_hf")
    assert (row["n"], float(row["p"])) == ("7", pytest.approx(stats.wilcoxon(change).pvalue))
    assert float(row["mean_a"]) == pytest.approx(VALUES[:7, 0].mean())
    assert f"with no partner: {names[0].format(7)}" in said(capsys)


def test_conditions_with_no_name_in_common_are_refused(tmp_path):
    with pytest.raises(InputError, match="no recording has a partner"):
        compare([group(tmp_path / "a", VALUES[:2])], [group(tmp_path / "b", VALUES[:2], "x{}")])


def test_exclusions_and_mixtures_are_stated(tmp_path, capsys):
    group(tmp_path, VALUES[:1])
    shutil.copytree(tmp_path / "s0", tmp_path / "twin")
    write(tmp_path / "cut", [window(120)], fingerprint="abc")
    write(tmp_path / "fast", [window(120, ins="too_few_rows")], subject="s0")
    write(
        tmp_path / "flow", simulated(), settings=replace(SETTINGS, resp=RespSettings(kind="flow"))
    )
    write(tmp_path / "=belt", [e for e in simulated() if e.t < 100])
    (write(tmp_path / "torn", []) / "results.sqlite").write_text("torn" * 100)
    compare([tmp_path], out=tmp_path / "out")
    text = said(capsys)
    for words in (
        "4 recordings",
        "twin: the same results as s0",
        "cut: its analysis did not finish",
        "is damaged",
        "No INS value in 1 (too few samples in this phase to fit the model): fast",
        "Mixed settings: resp.kind is belt in 3; flow in 1",
        "the sensors differ",
        "Counted more than once: s0",
        "Too few recordings for Friedman's test",
        "3/2/3",
        "Granger causality",
        "causal_gain",
    ):
        assert words in text
    assert table(tmp_path / "out/compare_recordings.csv")[0]["recording"] == "'=belt"


def test_the_examples_of_the_manual_run(tmp_path):
    docs = Path(__file__).parents[3] / "docs"
    text = "".join((docs / page).read_text("utf-8") for page in ("results.md", "reference.md"))
    for condition in ("rest", "tilt"):
        group(tmp_path / condition, VALUES[:2], "s0{}")
    commands = re.findall(r"^cardioresp (.*)", text, re.MULTILINE)
    assert len(commands) == 5
    for command in commands:
        done = cardioresp(*command.split(), cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")
    (script,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.startswith(f"[(120.0, {VALUES[1, 1]})")
