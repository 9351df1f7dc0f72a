import html
import re
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import cardioresp
from stream_adapters.cli.app import app
from stream_adapters.files.edf_writer import Track, write_edf
from stream_adapters.programs.reopen import find_origin
from stream_adapters.results.records import KINDS
from stream_adapters.results.store import Results
from stream_adapters.simulator import Scenario, simulate
from stream_engine.events import Beat, Mark
from tests.adapters.stored import START, create

ROOT = Path(__file__).parent.parent
TABLES = [kind.table for kind in KINDS if kind.exported]
BEGAN = datetime.fromtimestamp(START, UTC)
MARKS = pd.DataFrame({"onset": [0, 150], "duration": [150, None], "trial_type": ["rest", "tilt"]})


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A recording, its marks, and in `out` what the command makes of them."""
    folder = tmp_path_factory.mktemp("study")
    tracks = {"ecg": Track("ECG", 250, -5, 5), "resp": Track("Resp", 250, -5, 5)}
    chunks = simulate(Scenario(duration_s=300, resp_hz=250), chunk_s=100)
    write_edf(folder / "tilt.edf", chunks, tracks, BEGAN)
    MARKS.to_csv(folder / "events.tsv", sep="\t", index=False, na_rep="n/a")
    words = ["analyze", folder / "tilt.edf", "--marks", folder / "events.tsv", "--surrogates", 19]
    app([*map(str, words), "--out", str(folder / "out")], standalone_mode=False)
    return folder


@pytest.fixture(scope="module")
def arrays(study):
    return [signal.data for signal in edfio.read_edf(study / "tilt.edf").signals]


def assert_equals_the_command(result, study):
    assert list(result.conditions.condition) == ["rest", "tilt"]
    for name in TABLES:
        assert_frame_equal(getattr(result, name), pd.read_csv(study / "out" / f"{name}.csv"))


def test_a_path_and_a_folder_give_the_commands_tables(study, capsys):
    result = cardioresp.analyze(study / "tilt.edf", marks=study / "events.tsv", surrogates=19)
    loaded = cardioresp.load(str(study / "out"))
    assert_equals_the_command(result, study)
    assert_equals_the_command(loaded, study)
    assert result.summary == loaded.summary
    assert capsys.readouterr().out == ""
    page = re.search('<iframe sandbox [^>]*srcdoc="([^"]*)"', loaded._repr_html_())[1]
    assert html.unescape(page) == (study / "out" / "report.html").read_text("utf-8")


def test_arrays_give_the_commands_tables_and_are_kept_for_the_view(study, arrays, tmp_path):
    ecg, resp = arrays
    options = {"fs": 250, "marks": MARKS, "start": BEGAN, "surrogates": 19, "out": tmp_path}
    result = cardioresp.analyze(ecg=ecg[:, None], resp=pd.Series(resp), **options)
    assert_equals_the_command(result, study)
    with pytest.raises(cardioresp.InputError, match="another recording"):
        cardioresp.analyze(ecg=-ecg, resp=resp, **options)
    with Results(tmp_path) as stored:
        first = next(find_origin(tmp_path, stored.header).open().chunks())
    np.testing.assert_array_equal(first.samples, ecg)


def test_each_array_may_have_its_own_rate_and_masked_samples_are_missing(arrays):
    ecg = np.ma.masked_where(np.arange(75_000) // 2500 == 10, arrays[0])
    rates = {"ecg": 250, "resp": 25}
    result = cardioresp.analyze(ecg=ecg, resp=arrays[1][::10], fs=rates, surrogates=0)
    assert not result.beats.t.between(100, 110).any()
    assert result.summary["breaths"]["breath_rate"] == pytest.approx(13, abs=1)


def raw_of(arrays, names, types, first_samp=0):
    info = mne.create_info(names, 250.0, types)
    return mne.io.RawArray(np.array(arrays), info, first_samp=first_samp, verbose="error")


@pytest.mark.parametrize(
    ("names", "types", "chosen"),
    [
        (["Cz", "A", "B"], ["eeg", "ecg", "resp"], {}),
        (["Cz", "EKG", "Thorax"], "eeg", {}),
        (["Cz", "A", "B"], "misc", {"ecg": "A-Cz", "resp": 2}),
    ],
)
def test_a_raw_gives_the_commands_tables_with_its_annotations(study, arrays, names, types, chosen):
    raw = raw_of([0 * arrays[0], *arrays], names, types, first_samp=2500)
    raw.set_meas_date(START - 10)
    raw.set_annotations(mne.Annotations([0, 150], [150, 0], ["rest", "tilt"]))
    assert_equals_the_command(cardioresp.analyze(raw, surrogates=19, **chosen), study)


def test_the_seam_of_two_raws_spoils_only_itself_and_a_bad_channel_is_passed_over(arrays):
    halves = [raw_of([0 * arrays[0], *arrays], ["ECG I", "ECG III", "Resp"], "misc") for _ in "ab"]
    raw = mne.concatenate_raws([half.crop(0, 60) for half in halves], verbose="error")
    raw.info["bads"] = ["ECG I"]
    result = cardioresp.analyze(raw, surrogates=0)
    assert result.marks[["label", "duration_s"]].to_numpy().tolist() == [["BAD boundary", 0.004]]
    assert result.summary["channels"]["ecg"].startswith("ECG III")


def test_a_run_that_goes_on_is_loaded_as_it_is_now_and_labels_stay_text(tmp_path):
    with create(tmp_path / "bed") as store:
        store.append([Beat(1.0, None, "normal"), Mark(0.0, "01"), Mark(0.5, "2")])
        files = set((tmp_path / "bed").iterdir())
        result = cardioresp.load(tmp_path)
        assert set((tmp_path / "bed").iterdir()) == files
    assert (list(result.beats.t), list(result.marks.label)) == ([1.0], ["01", "2"])


ONES = np.ones(5000)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (None, {}, "give a path"),
        (None, {"ecg": ONES}, "fs=250"),
        (None, {"ecg": "II", "fs": 250}, "array of numbers"),
        (None, {"ecg": ONES.reshape(2, -1), "fs": 250}, "one channel"),
        (None, {"ecg": ONES, "resp": ONES[:500], "fs": 250}, "its own rate"),
        (None, {"ecg": ONES, "fs": 20}, "needs 90"),
        (None, {"ecg": ONES, "fs": 250, "resp_kind": "nose"}, "--resp-kind"),
        (ONES, {}, "neither a path nor"),
        ("a.edf", {"ecg": ONES}, "not both"),
        ("-absent.edf", {}, "check the path"),
        (raw_of([ONES], ["Cz"], "eeg"), {}, "no channel is named like an ECG .* 'Cz'"),
    ],
)
def test_a_mistake_is_explained(given, options, message):
    with pytest.raises(cardioresp.InputError, match=message):
        cardioresp.analyze(given, **options)


def test_an_unknown_keyword_and_a_missing_pandas_are_named(study, monkeypatch):
    with pytest.raises(TypeError, match="'surogates'"):
        cardioresp.analyze(study / "tilt.edf", surogates=0)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(cardioresp.InputError, match=r"pip install 'cardioresp\[notebook\]'"):
        cardioresp.load(study / "out")


def test_importing_it_loads_nothing_heavy():
    heavy = "{'numba', 'pandas', 'scipy', 'typer', 'stream_adapters'}"
    script = f"import sys, cardioresp; sys.exit(bool({heavy} & sys.modules.keys()))"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_lines_of_the_readme_and_the_manual_run(study, arrays, monkeypatch):
    monkeypatch.chdir(study)
    pages = [(ROOT / name).read_text("utf-8") for name in ("README.md", "docs/notebook.md")]
    blocks = re.findall(r"```python\n(import cardioresp\n.*?)```", "".join(pages), re.DOTALL)
    assert blocks
    for block in dict.fromkeys(blocks):
        names = {}
        exec(block, names)
        assert list(names["result"].conditions.condition) == ["rest", "tilt"]
