import re

import pytest

from stream_adapters.files import Signal
from stream_adapters.files.channels import choose_channels, listing
from stream_adapters.files.labels import resp_kind_of, role_of
from stream_engine.errors import InputError

NAMES = {
    "ecg": "ECG|ekg|II|II,|MLII|Lead II|V5|aVR|MCL1|ECG1|ecg_mV|ECG (V)|ECGBIT1"
    "|EKG - ERS100C|ecgRaw|ECGL|cardiac|Shimmer_1_ECG_LL-RA_24BIT|RESP_ECG_LA_RA_24BIT",
    "resp": "Resp|RESPIRATION|rsp|Thorax|THOR RES|Abdo|Flow|Airflow|PZT|RESPBIT0|Nasal Pressure"
    "|resp_c|RespBelt|Chest|PTAF|Pres|Therm|NEW AIR|Shimmer_1_ECG_RESP_24BIT|Nasal temp",
    "pressure": "ABP|ART,|BP|Pressure|Arterial pressure (mmHg)",
    None: "ECG_Rate|Resp rate|RespRate|HR|PLETH|CVP|PAP|EEG C3|time|ABP sys|EDA (V)|start|Response"
    "|Skin temp|Snore|Flow limitation|Blood flow",
}


def choose(labels, kind=None, **names):
    chosen = choose_channels([Signal(label, 250) for label in labels], names, kind).indices
    return {role: labels[index] for role, index in chosen.items()}


@pytest.mark.parametrize("role", NAMES)
def test_usual_names_are_known(role):
    assert [name for name in NAMES[role].split("|") if role_of(name) != role] == []


@pytest.mark.parametrize(
    ("label", "unit", "role"),
    [
        ("Pressure", "cmH2O", None),
        ("Pressure (mbar)", "", None),
        ("Pressure", "uV", None),
        ("ABP", "V", None),
        ("Pres", "mmHg", "pressure"),
        ("Pressure", "mm Hg", "pressure"),
        ("Nasal Pressure", "cmH2O", "resp"),
    ],
)
def test_only_a_pressure_in_mmhg_is_arterial(label, unit, role):
    choice = choose_channels([Signal("ECG", 250), Signal(label, 250, unit)], {}, None)
    assert choice.indices == {"ecg": 0} | ({role: 1} if role else {})


@pytest.mark.parametrize(
    ("said", "kind"),
    [
        (("PTAF",), "nasal-pressure"),
        (("Nasal Pressure", "cmH2O"), "nasal-pressure"),
        (("Cannula Flow",), "nasal-pressure"),
        (("Flow", "cmH2O"), "nasal-pressure"),
        (("NEW AIR",), "thermistor"),
        (("Airflow", "uV", "Thermocouple"), "thermistor"),
        (("Resp", "L/s"), "flow"),
        (("Resp (l/min)",), "flow"),
        (("Flow", "uV", "unknown"), "flow"),
        (("Resp", "V", "piezo film"), "piezo"),
        (("Thorax", "uV"), "belt"),
        (("Resp", "L"), None),
        (("Resp C",), None),
    ],
)
def test_the_label_unit_or_transducer_tells_the_kind(said, kind):
    assert resp_kind_of(*said) == kind


@pytest.mark.parametrize(
    ("kind", "taken"),
    [(None, "Chest"), ("flow", "PTAF"), ("nasal-pressure", "PTAF"), ("thermistor", "Therm")],
)
def test_the_kind_picks_among_the_sensors_of_a_sleep_study(kind, taken):
    assert choose(["Therm", "PTAF", "Chest"], kind)["resp"] == taken


def test_breathing_derived_from_the_ecg_takes_no_other_sensor():
    assert choose(["ECG", "Thorax", "Abdomen"], "ecg") == {"ecg": "ECG"}
    with pytest.raises(InputError, match="needs an ECG"):
        choose(["Thorax"], "ecg")


def test_a_label_that_is_another_channels_index_is_refused():
    with pytest.raises(InputError, match="more than one channel"):
        choose(["1", "2", "3"], resp="1")
    assert choose(["0", "1"], resp="1") == {"resp": "1"}


@pytest.mark.parametrize("stream", ["", "Amp"])
@pytest.mark.parametrize("labels", [["1", "2", "3"], ["a", "b", "b"], ["2", "x", "x"]])
def test_a_listing_shows_only_what_selects_each_channel(labels, stream):
    signals = [Signal(label, 250, stream=stream) for label in labels]
    for index, entry in enumerate(listing(signals).split(", ")):
        names = ["".join(pair) for pair in re.findall(r"^(\d+) |'(.*?)'", entry)]
        assert {choose_channels(signals, {"resp": n}, None).indices["resp"] for n in names} == {
            index
        }


def test_a_lead_is_a_difference_unless_a_channel_has_that_name():
    def lead(labels, name):
        choice = choose_channels([Signal(label, 250) for label in labels], {"ecg": name}, None)
        return choice.indices["ecg"], choice.reference

    assert lead(["A", "B"], "b-a") == (1, 0)
    assert lead(["A", "B", "A-B"], "A-B") == (2, None)
    assert lead(["ECG-L", "ECG-R"], "ECG-L-ECG-R") == (0, 1)
    with pytest.raises(InputError, match="differ in rate or unit"):
        choose_channels([Signal("A", 250), Signal("B", 500)], {"ecg": "A-B"}, None)


@pytest.mark.parametrize(
    ("labels", "best"),
    [(["V", "III", "II"], "II"), (["ECG I", "ECG II"], "ECG II"), (["V1", "V5"], "V1")],
)
def test_lead_two_is_preferred_and_the_others_are_named(labels, best):
    choice = choose_channels([Signal(label, 250) for label in labels], {}, None)
    assert labels[choice.indices["ecg"]] == best
    assert all(f"'{label}'" in choice.remarks[0] for label in labels if label != best)


def test_several_respirations_need_a_flag_or_a_kind():
    labels = ["ECG", "Thorax", "Abdomen", "Flow"]
    with pytest.raises(InputError, match=r"1 'Thorax', 2 'Abdomen', 3 'Flow'.*--resp"):
        choose(labels)
    with pytest.raises(InputError, match="--resp"):
        choose(labels, "belt")
    assert choose(labels, "flow")["resp"] == "Flow"
    assert choose(labels, resp="abdomen")["resp"] == "Abdomen"
    assert choose(labels, resp="1")["resp"] == "Thorax"
    assert choose(labels, resp="none") == {"ecg": "ECG"}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({}, "no channel is named like"),
        ({"ecg": "heart"}, "no channel 'heart'.*0 'a', 1 .b., 2 .b."),
        ({"ecg": "3"}, "no channel '3'"),
        ({"ecg": "b"}, "more than one"),
        ({"ecg": "a", "resp": "0"}, "two roles"),
    ],
)
def test_a_wrong_choice_lists_the_channels(names, message):
    with pytest.raises(InputError, match=message):
        choose(["a", "b", "b"], **names)


def test_slow_channels_are_refused_or_left_out():
    with pytest.raises(InputError, match=r"50 Hz, but ECG needs 90.*--ecg none"):
        choose_channels([Signal("ECG", 50), Signal("Resp", 50)], {}, None)
    choice = choose_channels([Signal("ECG", 250), Signal("Resp", 1)], {}, None)
    assert choice.indices == {"ecg": 0}
    assert "1 Hz" in choice.remarks[0]
