import json
from dataclasses import replace
from datetime import datetime
from itertools import groupby
from zoneinfo import ZoneInfo

import pytest

from stream_adapters.programs.offline import keeper as keeping
from stream_adapters.results import tables
from stream_adapters.results.records import KIND_OF, iso_time
from stream_adapters.results.store import Results, StorageError
from stream_adapters.results.store.layout import STORED
from stream_adapters.results.tables import LONG, LongTables, export_tables
from stream_engine.events import Beat, Notice, Rolling
from stream_engine.table import Table
from tests.adapters.stored import MARKS, SETTINGS, START, create, simulated, table, window, write
from tests.support import cardioresp

EXPORTED = [kind for kind in STORED if kind.exported]


def parsed(cell, like):
    if isinstance(like, str):
        return cell
    value = json.loads(cell) if cell else None
    return tuple(value) if isinstance(value, list) else value


def test_the_tables_hold_the_records_of_the_messages(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PAGE_ROWS", 50)
    export_tables(write(tmp_path, simulated(marks=MARKS)))
    with Results(tmp_path) as results:
        for kind in EXPORTED:
            records = [kind.record(e, START, results.zone) for e in results.events(kind.event_type)]
            rows = table(tmp_path / f"{kind.table}.csv")
            assert list(rows[0]) == list(records[0])
            for row, record in zip(rows, records, strict=True):
                times = [datetime.fromisoformat(r.pop("time")).timestamp() for r in (row, record)]
                assert times[0] == pytest.approx(times[1], abs=0.0011)
                for name, cell in row.items():
                    assert parsed(cell, record[name]) == pytest.approx(record[name], abs=1e-6)
    flags = {row["ins_coherence_hf_significant"] for row in table(tmp_path / "rolling.csv")}
    assert {"", "true"} <= flags <= {"", "true", "false"}


@pytest.mark.parametrize("step", [7, 10_000])
def test_tables_written_as_the_results_pass_are_those_of_an_export(tmp_path, monkeypatch, step):
    monkeypatch.setattr(keeping, "ROWS_AT_ONCE", 10 * step)
    events = simulated()
    with create(tmp_path) as store, LongTables(tmp_path, store.header) as long_tables:
        keeper = keeping.Keeper(store, long_tables)
        for first in range(0, len(events), step):
            for kind, run in groupby(events[first : first + step], type):
                alike = list(run)
                keeper.take([Table.of(kind, alike)] if KIND_OF[kind] in LONG else alike)
        keeper.flush()
        assert not list(tmp_path.glob("[!.]*.csv"))
    export_tables(tmp_path, but=LONG)
    written = {path: path.read_bytes() for path in tmp_path.iterdir()}
    export_tables(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == written


def test_an_analysis_that_fails_leaves_no_part_of_a_table(tmp_path):
    with (
        create(tmp_path) as store,
        pytest.raises(FileNotFoundError, match="the recording"),
        LongTables(tmp_path, store.header) as long_tables,
    ):
        long_tables.write(Table.of(Rolling, [window(120)]))
        raise FileNotFoundError("the recording")
    assert not list(tmp_path.glob("*.csv*"))


def test_an_empty_store_gives_headers_and_a_summary(tmp_path):
    summary = export_tables(write(tmp_path, []))
    assert (tmp_path / "beats.csv").read_text() == "t,time,rr_ms,label\n"
    assert all(table(tmp_path / f"{kind.table}.csv") == [] for kind in EXPORTED)
    assert json.loads((tmp_path / "summary.json").read_text()) == json.loads(json.dumps(summary))


def test_missing_values_and_an_unknown_start_are_empty_cells(tmp_path):
    beats = [Beat(0.5, None, "normal"), Beat(1.30000004, 800.00004, "ectopic")]
    export_tables(write(tmp_path, [*beats, Beat(2.0, float("nan"), "noisy")], start=None))
    lines = (tmp_path / "beats.csv").read_text().splitlines()
    assert lines[1:] == ["0.5,,,normal", "1.3,,800,ectopic", "2,,,noisy"]


@pytest.mark.parametrize(
    ("zone", "change"),
    [
        ("Europe/Rome", "2026-10-25T01:00Z"),
        ("Australia/Lord_Howe", "2026-10-03T15:30Z"),
        ("America/St_Johns", "2026-03-08T05:30Z"),
    ],
)
def test_times_are_right_across_a_change_of_daylight_saving(tmp_path, zone, change):
    start = datetime.fromisoformat(change).timestamp() - 60.25
    times = [-7200, 0, 60.249, 60.2499, 60.251, 4000.007]
    beats = [Beat(t, None, "normal") for t in times]
    export_tables(write(tmp_path, beats, start=start, settings=replace(SETTINGS, timezone=zone)))
    written = [row["time"] for row in table(tmp_path / "beats.csv")]
    assert written == [iso_time(t, start, ZoneInfo(zone)) for t in times]
    assert written[2][-6:] != written[3][-6:]


def test_text_stays_text(tmp_path):
    messages = ["=cmd|' /C calc'!A0", 'a "b", c;d', "two\nlines\x1b[2J", " @sum", "µV"]
    export_tables(write(tmp_path, [Notice(1.0, "x", message) for message in messages]))
    cells = [row["message"] for row in table(tmp_path / "events.csv")]
    assert cells == ["'=cmd|' /C calc'!A0", 'a "b", c;d', r"two\nlines\x1b[2J", "' @sum", "µV"]


def test_a_failed_export_leaves_the_earlier_table(tmp_path, monkeypatch):
    export_tables(write(tmp_path, [Beat(1.0, None, "normal")]))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(tables, "csv_lines", full)
    with pytest.raises(StorageError, match=r"beats\.csv: No space"):
        export_tables(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_export_does_every_subject_while_they_are_written_and_names_a_damaged_one(tmp_path):
    (write(tmp_path / "a", []) / "results.sqlite").write_text("not a store at all" * 10)
    with create(tmp_path / "b") as store:
        store.append([window(120)])
        done = cardioresp("export", tmp_path)
    assert [row["t"] for row in table(tmp_path / "b" / "rolling.csv")] == ["120"]
    assert done.returncode == 2
    assert "is damaged" in done.stderr
    assert "Traceback" not in done.stderr
