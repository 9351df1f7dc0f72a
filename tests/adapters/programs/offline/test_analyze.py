import csv
import json
import math
import os
import pty
import re
import shlex
import shutil
import subprocess
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from distributed import LocalCluster

from stream_adapters.cli.app import app
from stream_adapters.config import Config
from stream_adapters.files import RecordingFiles, find_recordings
from stream_adapters.files.edf_writer import Track, write_edf
from stream_adapters.files.recorder.archive import Archive
from stream_adapters.files.recorder.volume import Owner
from stream_adapters.programs.live import serve
from stream_adapters.programs.offline import batch
from stream_adapters.programs.offline.job import Job, run_job
from stream_adapters.programs.reopen import find_origin
from stream_adapters.results.store import Results, Store, writer
from stream_adapters.simulator import Scenario, SimulatorSource, signal, simulate
from stream_engine.errors import InputError
from stream_engine.settings import RespSettings, Settings
from tests.support import COMMAND, cardioresp, free_port

TRACKS = {"ecg": Track("ECG", 250, -5, 5), "resp": Track("Thorax", 25, -10, 10)}


def simulated(path, tracks=TRACKS, **scenario):
    path.parent.mkdir(exist_ok=True)
    write_edf(path, simulate(Scenario(duration_s=200, **scenario)), tracks)
    return path


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def analyze(tmp_path, capfd, monkeypatch):
    """Runs the command in this process, in a folder with a.edf, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    simulated(tmp_path / "a.edf")

    def run(line):
        app(["analyze", *shlex.split(line)], standalone_mode=False)
        return " ".join(capfd.readouterr().out.split())

    return run


def test_one_recording_gives_tables_a_summary_and_a_report(analyze):
    said = analyze("a.edf --out out --start 2026-03-14T23:30 --timezone Europe/Rome --order 5")
    assert "ECG: ECG, 250 Hz Respiration: Thorax, 25 Hz" in said
    assert said.endswith("Report: out/report.html")
    last = rows(Path("out/rolling.csv"))[-1]
    assert (last["time"], last["all_order"]) == ("2026-03-14T23:33:20.000+01:00", "5")
    assert float(last["all_coherence_hf"]) > float(last["all_coherence_hf_threshold"])
    assert json.loads(Path("out/summary.json").read_text())["duration_s"] == 200


def test_the_airflow_recording_gives_all_three_phases(analyze, data):
    analyze(f"{data}/healthy/airflow_10min.edf --resp-kind flow --out out")
    row = next(row for row in rows(Path("out/rolling.csv")) if float(row["t"]) == 300)
    names = [
        f"{phase}_coherence_{band}" for phase in ("all", "ins", "exp") for band in ("lf", "hf")
    ]
    by_plain_numpy = [0.55, 0.32, 0.73, 0.47, 0.62, 0.28]
    assert [float(row[name]) for name in names] == pytest.approx(by_plain_numpy, abs=0.12)


def test_every_kind_of_real_file_gives_beats_or_breaths(analyze, data):
    folders = " ".join(
        f"{data}/{name}" for name in ("biopac", "xdf", "opensignals", "wfdb-samples")
    )
    assert "9 of 9 recordings" in analyze(f"{folders} --out out --surrogates 0")
    for folder in Path("out").iterdir():
        assert len(rows(folder / "beats.csv")) + len(rows(folder / "breaths.csv")) >= 10


def test_recorded_files_are_joined_and_analysed_with_the_settings_of_their_run(analyze):
    scenario = Scenario(duration_s=300, resp_kind="flow")
    settings = Settings(surrogates=0, resp=RespSettings(kind="flow"))
    config = Config(out="live", record=True, headless=True, analysis=settings)
    serve(config, sources=[SimulatorSource({"bed1": scenario}, speed=math.inf, packet_s=2)])
    analyze("live/bed1 --out again")
    live, again = rows(Path("live/bed1/rolling.csv")), rows(Path("again/rolling.csv"))
    assert [row["time"] for row in again] == [row["time"] for row in live]
    for name in ("ins_coherence_hf", "exp_coherence_lf"):
        expected = [float(row[name]) for row in live]
        assert [float(row[name]) for row in again] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("left_out", "table", "reason"),
    [("resp", "beats", "no breathing"), ("ecg", "breaths", "no heartbeats")],
)
def test_one_channel_gives_its_events_and_says_why_no_more(analyze, left_out, table, reason):
    assert f"No coherence: {reason}" in analyze(f"a.edf --out out --{left_out} none")
    assert len(rows(Path(f"out/{table}.csv"))) > 35


def stored_settings(folder):
    return json.loads(Path(folder, "summary.json").read_text())["settings"]


def test_the_kind_that_a_label_tells_is_taken_unless_one_is_stated(analyze):
    simulated(Path("b.edf"), TRACKS | {"resp": Track("Nasal flow", 25, -10, 10)}, resp_kind="flow")
    Path("silent.toml").write_text("[analysis]\nsurrogates = 0\n")
    Path("belt.toml").write_text("[analysis]\nsurrogates = 0\nresp.kind = 'belt'\n")
    assert "as with --resp-kind flow" in analyze("b.edf --out 1 --config silent.toml")
    assert "already analysed" in analyze("b.edf --out 1 --config silent.toml")
    analyze("b.edf --out 2 --config belt.toml")
    assert [stored_settings(folder)["resp"]["kind"] for folder in "12"] == ["flow", "belt"]
    with pytest.raises(InputError, match=r"resp\.kind was flow"):
        analyze("b.edf --out 1 --config silent.toml --resp-kind belt")


def test_an_ecg_alone_suggests_deriving_breathing_and_keeps_the_zone_of_its_header(analyze):
    content = bytearray(simulated(Path("b.edf"), {"ecg": TRACKS["ecg"]}).read_bytes())
    content[88:184] = b"Startdate 12-OCT-2018 X X Faros180_TZ=+0530".ljust(80) + b"12.10.1816.54.12"
    Path("b.edf").write_bytes(content)
    assert "--resp-kind ecg" in analyze("b.edf --out 1 --until 20")
    said = analyze("b.edf --out 2 --until 20 --resp-kind ecg --timezone UTC")
    assert "Respiration: derived from the ECG" in said
    times = [rows(Path(folder, "beats.csv"))[0]["time"] for folder in "12"]
    assert [time[:16] + time[-6:] for time in times] == [
        "2018-10-12T16:54+05:30",
        "2018-10-12T11:24+00:00",
    ]


def test_intervals_beside_a_belt_give_what_the_ecg_gives(analyze):
    analyze("a.edf --out 1 --surrogates 0")
    beats = np.array([float(row["t"]) for row in rows(Path("1/beats.csv"))])
    np.savetxt("rr.txt", np.diff(beats) * 1000, "%.0f")
    simulated(Path("b.edf"), {"resp": TRACKS["resp"]})
    line = f"b.edf --with rr.txt --ecg-delay {-beats[0]} --out 2 --surrogates 0"
    assert "begin together" in analyze(line)
    ecg, listed = (rows(Path(folder, "rolling.csv"))[-2] for folder in "12")
    for name in ("ins_coherence_hf", "exp_coherence_hf"):
        assert float(listed[name]) == pytest.approx(float(ecg[name]), abs=0.02)
    with Results(Path("2")) as results:
        origin = find_origin(results.path.parent, results.header)
        assert list(origin.open().channels) == ["resp", "rr"]
    Path("rr.txt").write_text("800\n900\n" * 50)
    with pytest.raises(InputError, match="another recording"):
        analyze(line)


def test_marks_give_a_row_for_each_condition_within_the_part(analyze):
    Path("m.tsv").write_text("onset\tduration\ttrial_type\n0\tn/a\trest\n110\tn/a\ttilt\n")
    line = "a.edf --marks m.tsv --from 20 --out out --surrogates 0"
    with pytest.raises(InputError, match=r"labelled 'stand'.*'rest', 'tilt'"):
        analyze(f"{line} --conditions rest,stand")
    analyze(line)
    found = {row["condition"]: float(row["duration_s"]) for row in rows(Path("out/conditions.csv"))}
    assert found == {"rest": 90, "tilt": 90}
    Path("m.tsv").write_text("onset\tduration\ttrial_type\n")
    with pytest.raises(InputError, match="or marks"):
        analyze(line)


def test_the_results_of_an_earlier_release_are_kept_and_named_as_such(analyze, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(writer, "__version__", "0.1.0")
        analyze("a.edf --out out --until 20")
    assert re.search(r"from release 0\.1\.0.*--overwrite", analyze("a.edf --out out --until 20"))
    assert "0.1.0" not in analyze("a.edf --out out --until 20 --overwrite")


def test_warnings_of_the_engine_and_the_reader_reach_the_terminal(analyze):
    Path("a.edf").write_bytes(Path("a.edf").read_bytes()[:-1000])
    said = analyze("a.edf --out out --invert-resp")
    assert "truncated" in said
    assert "invert" in said


def test_flags_override_the_configuration(analyze):
    Path("c.toml").write_text("[analysis]\nsurrogates = 50\n[analysis.rolling]\nhop_s = 20\n")
    analyze("a.edf --out out --config c.toml --surrogates 0")
    settings = json.loads(Path("out/summary.json").read_text())["settings"]
    assert (settings["surrogates"], settings["rolling"]["hop_s"]) == (0, 20)


def test_finished_work_is_kept_and_other_results_are_never_replaced_unasked(analyze):
    analyze("a.edf --out out")
    written = Path("out/results.sqlite").stat().st_mtime_ns
    Path("out/report.html").unlink()
    assert "already analysed" in analyze("a.edf --out out")
    assert Path("out/report.html").exists()
    with pytest.raises(InputError, match=r"other settings \(surrogates was 100.*--overwrite"):
        analyze("a.edf --out out --surrogates 0")
    for flag in ("--resp none", "--resp-delay 0.2", "--from 5", "--until 0:03:00"):
        with pytest.raises(InputError, match="other flags"):
            analyze(f"a.edf --out out {flag}")
    simulated(Path("a.edf"), seed=1)
    with pytest.raises(InputError, match="another recording"):
        analyze("a.edf --out out")
    assert Path("out/results.sqlite").stat().st_mtime_ns == written
    assert "already" not in analyze("a.edf --out out --overwrite")


def test_a_live_store_is_left_alone(analyze):
    Store.create(Path("out"), subject="bed1", settings=Settings(), start=0.0).close()
    with pytest.raises(InputError, match="a live run"):
        analyze("a.edf --out out")


def test_interrupted_work_is_redone(analyze):
    def interrupt(share):
        raise KeyboardInterrupt

    job = Job(find_recordings([Path("a.edf")])[0], Path("out"), "a", Settings())
    with pytest.raises(KeyboardInterrupt):
        run_job(job, interrupt)
    again, fresh = run_job(job), run_job(replace(job, folder=Path("fresh")))
    assert not again.was_done
    assert again.summary == fresh.summary


def test_equal_stems_get_folders_of_their_own():
    paths = ["x/a.edf", "y/a.edf", "x/b.edf", "x/B.csv", "x/c.edf", "p/x/a.edf", "x/..=1.edf"]
    names = batch.subject_names([RecordingFiles("edf", (Path(path),)) for path in paths])
    assert len({name.casefold() for name in names}) == len(paths)
    assert names[1:5] == ["y_a", "b_edf", "B_csv", "c"]
    assert names[-1] == "_1"


@pytest.mark.parametrize("how", ["", "--jobs 2"])
def test_a_bad_file_does_not_stop_a_batch_and_a_second_run_resumes(analyze, how):
    simulated(Path("b.edf"), seed=1)
    Path("bad.csv").write_text("ECG,Resp\n")
    with pytest.raises(InputError, match=r"^absent.edf: No such file.*\nbad.csv: it holds no rows"):
        analyze(f"bad.csv a.edf absent.edf b.edf --out out {how}")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a", "b"]
    shutil.move("out/b", "first_b")
    said = analyze("a.edf b.edf --out out")
    assert re.findall(r"(\w).edf \(already", said) == ["a"]
    assert rows(Path("out/b/rolling.csv")) == rows(Path("first_b/rolling.csv"))


def test_a_cluster_gives_the_same_results(analyze, tmp_path):
    simulated(Path("b.edf"), seed=1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **options
    ) as c:
        done = cardioresp(
            "analyze",
            "a.edf",
            "no.edf",
            "b.edf",
            "--out",
            "far",
            "--scheduler",
            c.scheduler_address,
        )
    assert done.returncode == 2
    assert "no.edf: No such file" in done.stderr
    analyze("a.edf b.edf --out near")
    for name in "ab":
        assert rows(Path(f"far/{name}/rolling.csv")) == rows(Path(f"near/{name}/rolling.csv"))


def test_an_absent_scheduler_is_named(analyze, monkeypatch):
    monkeypatch.setattr(batch, "CONNECT_TIMEOUT_S", 0.3)
    with pytest.raises(InputError, match="cannot reach a Dask scheduler"):
        analyze(f"a.edf --out out --scheduler tcp://127.0.0.1:{free_port()}")


def test_a_terminal_gets_a_progress_bar(analyze):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "analyze", "a.edf", "--out", "out"]
    shown = b""
    with subprocess.Popen(
        command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        with suppress(OSError):
            while block := os.read(ours, 4096):
                shown += block
    os.close(ours)
    assert re.search(rb"a\.edf.*100%.*Report", shown, re.DOTALL)


def test_the_examples_in_the_manual_run(analyze):
    page = (Path(__file__).parents[4] / "docs/recordings.md").read_text(encoding="utf-8")
    scenario = Scenario(duration_s=200, resp_hz=250)
    flow = TRACKS | {"resp": Track("Flow", 25, -10, 10)}
    simulated(Path("night.edf"), flow, resp_kind="flow")
    simulated(Path("archive/a.edf"))
    table = np.c_[signal(scenario, "ecg"), signal(scenario, "resp")]
    np.savetxt("rest.csv", table, "%.4f", ",", header="ECG,Resp")
    Archive(Path("ward/bed1"), Owner("bed1", 1e9, ZoneInfo("UTC"))).write([*simulate(scenario)])
    examples = re.findall(r"^\$ cardioresp analyze (.*)", page, re.MULTILINE)
    assert len(examples) == 4
    for line in examples:
        assert "17 of 17" in analyze(line)
