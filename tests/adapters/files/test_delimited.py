import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_adapters.files import open_recording
from stream_adapters.files.delimited import rows
from stream_engine.errors import InputError

RNG = np.random.default_rng(0)
ECG, RESP = RNG.normal(0, 900, (2, 600)).round(2)
BODY = "".join(f"{ecg},{resp}\n" for ecg, resp in zip(ECG, RESP, strict=True))
CLEAN = "ECG,Resp\n" + BODY
BEGAN = datetime(2024, 1, 31, 23, 59, 58, tzinfo=UTC)


@pytest.fixture
def opened(tmp_path):
    def open_text(content, **options):
        path = tmp_path / "a.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_recording(path, **options)

    return open_text


def table(row, header="ECG,Resp"):
    return "\n".join([header, *(row(i, ECG[i], RESP[i]) for i in range(len(ECG)))]) + "\n"


def european(text):
    return text.replace(",", ";").replace(".", ",")


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": table(lambda i, e, r: f"{e:10} {r:10}", "# ECG   Resp"),
    "aligned with units": table(lambda i, e, r: f"{e:10} {r:10}", "ECG (mV)  Resp [V]"),
    "decimal commas": european(CLEAN),
    "quoted decimal commas": table(lambda i, e, r: f'"{e}";"{r}"').translate({46: 44, 59: 44}),
    "thousands": table(lambda i, e, r: f'"{e:,}","{r:,}"'),
    "european thousands": table(lambda i, e, r: f"{e:,};{r:,}", "ECG;Resp").translate(
        {46: 44, 44: 46}
    ),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-8 marked": CLEAN.encode("utf-8-sig"),
    "code page": ("Müller\nEKG (µV),Atmung\n" + BODY).encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "blank lines": CLEAN.replace("\n", "\r\r\n  \n"),
    "titles": "ECG study,\nAge,41\n\n" + CLEAN,
    "units": "ECG,Resp\nmV,V\n" + BODY,
    "dashes for units": "ECG,Resp\n-,-\n" + BODY,
    "group names": "Heart,Lungs\n" + CLEAN,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "footer": CLEAN + "Total,123\nEnd of export\n,\n,\n",
    "repeated header": CLEAN.replace(f"\n{ECG[300]},", f"\nECG,Resp\n{ECG[300]},"),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "pandas index": table(lambda i, e, r: f"{i},{e},{r}", ",ECG,Resp"),
    "R row names": table(lambda i, e, r: f'"{i + 1}" {e} {r}', '"ECG" "Resp"'),
    "notes": table(lambda i, e, r: f'{e},"a,\nb",{r}' if i == 9 else f"{e},,{r}", "ECG,note,Resp"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_samples(opened, samples_of, monkeypatch, form):
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 2000)
    recording = opened(FORMS[form], rate=100)
    np.testing.assert_array_equal(samples_of(recording, "ecg"), ECG)
    np.testing.assert_array_equal(samples_of(recording, "resp"), RESP)
    assert recording.warnings == []


@pytest.mark.parametrize(
    "content",
    [
        european(table(lambda i, e, r: f"{round(e)}.5", "ECG")),
        table(lambda i, e, r: f"{round(e)}.5", "ECG"),
    ],
)
def test_one_column_is_not_split_at_its_decimal_mark(opened, samples_of, content):
    expected = [float(f"{round(value)}.5") for value in ECG]
    np.testing.assert_array_equal(samples_of(opened(content, rate=100), "ecg"), expected)


def test_whole_numbers_with_thousands_marks_are_not_fractions(opened, samples_of):
    content = table(lambda i, e, r: f"{round(e):,}\t{round(r):,}", "ECG\tResp")
    np.testing.assert_array_equal(samples_of(opened(content, rate=100), "ecg"), ECG.round())


def test_without_a_header_columns_go_by_index(opened, samples_of):
    np.testing.assert_array_equal(samples_of(opened(BODY, rate=100, resp="1"), "resp"), RESP)


def test_empty_and_unreadable_cells_are_missing_samples(opened, samples_of):
    odd = {0: ",1", 5: "NaN,1", 6: "#DIV/0!,1", 7: "inf,1", 300: ",", 301: ",", 400: "ERR,1"}
    recording = opened(table(lambda i, e, r: odd.get(i, f"{e},{r}")), rate=100)
    expected = np.where(np.isin(np.arange(600), list(odd)), np.nan, ECG)
    np.testing.assert_array_equal(samples_of(recording, "ecg"), expected)
    assert "line 402 holds 'ERR'" in recording.warnings[0]


def test_a_long_empty_start_keeps_its_time(opened, samples_of):
    recording = opened("ECG,Resp\n" + ",\n" * 3000 + BODY, rate=100)
    np.testing.assert_array_equal(samples_of(recording, "ecg"), np.r_[[np.nan] * 3000, ECG])


def test_a_file_cut_inside_its_last_stamp_is_read(opened, samples_of):
    recording = opened("time,ECG\n" + "".join(f"{90 + i / 250},1\n" for i in range(5000)) + "1")
    assert (recording.channels["ecg"].fs, np.nansum(samples_of(recording, "ecg"))) == (250, 5000)


def test_a_slower_column_has_its_own_rate(opened, samples_of):
    recording = opened(table(lambda i, e, r: f"{e},{'' if i % 10 else r}"), rate=250)
    assert recording.channels["resp"].fs == 25
    np.testing.assert_array_equal(samples_of(recording, "resp"), RESP[::10])


@pytest.mark.parametrize("title", ["# Sampling rate: 250 Hz", "fs=250", "Sample Rate (Hz),250"])
def test_a_rate_above_the_table_is_used(opened, title):
    assert opened(f"{title}\n{CLEAN}").channels["ecg"].fs == 250


def clock(spelling):
    return lambda t: f"{BEGAN + timedelta(seconds=t):{spelling}}"


TIMES = {
    "time": (lambda t: f"{t + 7:.3f}", None),
    "Время": (lambda t: f"{t:.3f}", None),
    "Time (ms)": (lambda t: f"{t * 1000:.0f}", None),
    "t": (lambda t: f"{t * 1000:.0f}", None),
    "time_min": (lambda t: f"{t / 60:.9f}", None),
    "timestamp": (lambda t: f"{BEGAN.timestamp() + t:.3f}", BEGAN),
    "timeStamp": (lambda t: f"{(BEGAN.timestamp() + t) * 1000:.0f}", BEGAN),
    "sensor time": (lambda t: f"{(BEGAN.timestamp() + t) * 1e9:.0f}", BEGAN),
    "Time": (lambda t: f"{45322 + (86398 + t) / 86400:.11f}", BEGAN),
    "iso": (clock("%Y-%m-%dT%H:%M:%S.%f%z"), BEGAN),
    "day first": (clock("%d/%m/%Y %H:%M:%S.%f"), BEGAN),
    "american": (clock("%m/%d/%Y %I:%M:%S.%f %p"), BEGAN),
    "month name": (clock("%d-%b-%Y %H:%M:%S.%f"), BEGAN),
    "Date,Clock": (clock("%d.%m.%Y,%H:%M:%S.%f"), BEGAN),
    "time of day": (clock("%H:%M:%S.%f"), None),
    "'Elapsed time'": (lambda t: f"'0:{t:06.3f}'", None),
}


@pytest.mark.parametrize("name", TIMES)
def test_a_time_column_gives_rate_start_and_gaps(opened, samples_of, name):
    spell, began = TIMES[name]
    content = table(lambda i, e, r: f"{spell((i + 75 * (i >= 400)) / 250)},{e}", f"{name},ECG")
    recording = opened(content)
    assert recording.channels["ecg"].fs == 250
    assert recording.start == (began and pytest.approx(began.timestamp(), abs=1e-3, rel=0))
    np.testing.assert_array_equal(samples_of(recording, "ecg"), np.insert(ECG, 400, [np.nan] * 75))


@pytest.mark.parametrize("day", [(2024, 3, 31), (2024, 10, 27)])
def test_a_change_of_summer_time_is_no_gap(opened, samples_of, day):
    first = datetime(*day, 0, 59, 59, tzinfo=UTC).timestamp()

    def row(i, ecg, _):
        return f"{datetime.fromtimestamp(first + i / 250, ZoneInfo('Europe/Rome')):%F %T.%f},{ecg}"

    recording = opened(table(row, "time,ECG"), timezone="Europe/Rome")
    assert recording.start == first
    np.testing.assert_array_equal(samples_of(recording, "ecg"), ECG)


def test_stamps_in_whole_minutes_are_not_minutes_and_seconds(opened):
    rows = (f"2024-01-31 10:{i // 1500:02},{i % 7}\n" for i in range(700, 9000))
    assert opened("time,Resp\n" + "".join(rows)).channels["resp"].fs == 25


def test_a_doubtful_date_is_not_guessed(opened):
    recording = opened(table(lambda i, e, r: f"01/02/2024 10:00:{i / 100:05.2f},{e}", "time,ECG"))
    assert recording.start is None
    assert "--start" in recording.warnings[0]


def timed(stamp, header="time,ECG"):
    return table(lambda i, e, r: f"{stamp(i)},{e}", header)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {}, "give --rate"),
        (CLEAN, {"rate": -1}, "positive"),
        ("ECG,Resp\n", {}, "no rows of numbers"),
        (CLEAN.replace(".", ","), {"rate": 100}, "names 2 columns, but the rows hold 4"),
        (CLEAN.replace(f"{ECG[500]},", "1,2,"), {"rate": 100}, "line 502 has 3 cells"),
        (CLEAN.replace(f"{ECG[500]},", '"1,'), {"rate": 100}, "line 502 is never closed"),
        (table(lambda i, e, r: f"{e},{r}" if i % 9 else "(5),1"), {"rate": 100}, r"holds '\(5\)'"),
        (timed(lambda i: i), {}, "rises by 1"),
        (timed(lambda i: i / 250), {"rate": 100}, "gives 250 Hz, but --rate says 100"),
        (timed(lambda i: i % 125 / 250), {}, "keep stepping back"),
        (timed(lambda i: -i / 250), {}, "do not increase"),
        (timed(lambda i: i % 400 / 100), {}, "jumps by -4 s at data row 401"),
        (timed(lambda i: f"{i / 250},{i / 25},1", "t_ecg,t_resp,Resp,ECG"), {}, "different times"),
    ],
    ids=range(13),
)
def test_what_cannot_be_read_is_refused_with_the_cause(opened, content, options, message):
    with pytest.raises(InputError, match=message):
        list(opened(content, **options).chunks())


PARTS = ["ECG", "time", "1", "0.5", "2,5", ",", ";", "\t", " ", "\n", "\n", '"', "-", "#", "1:00"]


@given(st.lists(st.sampled_from(PARTS), max_size=30), st.sampled_from([None, 100]))
def test_any_text_is_read_or_refused(opened, parts, rate):
    try:
        assert all(c.fs > 0 for c in opened("".join(parts), rate=rate, resp="0").chunks())
    except InputError as error:
        assert "a.csv" in str(error)


def test_opensignals_counter_shows_lost_samples(opened, samples_of):
    device = {
        "sensor": ["ECG", "RAW"],
        "column": ["nSeq", "I1", "A1", "A2"],
        "sampling rate": 100,
        "device": "bitalino",
        "date": "2024-1-31",
        "time": "23:59:58.0",
    }
    header = f"# OpenSignals Text File Format\n# {json.dumps({'a': device})}\n# EndOfHeader"
    recording = opened(table(lambda i, e, r: f"{(i + 5 * (i >= 45)) % 16}\t0\t{e}\t{r}\t", header))
    np.testing.assert_array_equal(samples_of(recording, "ecg"), np.insert(ECG, 45, [np.nan] * 5))
    assert recording.start == BEGAN.timestamp()


@pytest.mark.parametrize(
    ("pattern", "channel", "fs", "column"),
    [("OSmontage*", "ecg", 100, 6), ("*RESPIRATION*", "resp", 1000, 2)],
)
def test_real_opensignals_files(data, samples_of, pattern, channel, fs, column):
    (path,) = (data / "opensignals").glob(pattern)
    recording = open_recording(path)
    assert {role: signal.fs for role, signal in recording.channels.items()} == {channel: fs}
    np.testing.assert_array_equal(samples_of(recording, channel), np.loadtxt(path)[:, column])


def test_a_table_of_rates_holds_no_waveforms(data):
    with pytest.raises(InputError, match="no waveforms: at 1 Hz"):
        open_recording(data / "apnea-nights/c01.csv")
