import pytest

from stream_adapters.files import Signal
from stream_adapters.files.channels import choose_channels, role_of
from stream_engine.errors import InputError

NAMES = {
    "ecg": "ECG|ekg|II|II,|MLII|Lead II|V5|aVR|MCL1|ECG1|ecg_mV|ECG (V)|ECGBIT1"
    "|EKG - ERS100C|ecgRaw",
    "resp": "Resp|RESPIRATION|rsp|Thorax|THOR RES|Abdo|Flow|Airflow|PZT|RESPBIT0|Nasal Pressure"
    "|resp_c|RespBelt|Chest",
    "pressure": "ABP|ART,|BP|Pressure|Arterial pressure (mmHg)",
    None: "ECG_Rate|Resp rate|RespRate|HR|PLETH|CVP|PAP|EEG C3|time|ABP sys|EDA (V)|start|Response",
}


def choose(labels, kind=None, **names):
    chosen, _ = choose_channels([Signal(label, 250) for label in labels], names, kind)
    return {role: labels[index] for role, index in chosen.items()}


@pytest.mark.parametrize("role", NAMES)
def test_usual_names_are_known(role):
    assert [name for name in NAMES[role].split("|") if role_of(name) != role] == []


def test_a_mask_pressure_is_not_arterial():
    assert role_of("Pressure", "cmH2O") is None


@pytest.mark.parametrize(
    ("labels", "best"),
    [(["V", "III", "II"], "II"), (["ECG I", "ECG II"], "ECG II"), (["V1", "V5"], "V1")],
)
def test_lead_two_is_preferred_and_the_others_are_named(labels, best):
    chosen, remarks = choose_channels([Signal(label, 250) for label in labels], {}, None)
    assert labels[chosen["ecg"]] == best
    assert all(f"'{label}'" in remarks[0] for label in labels if label != best)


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
        ({"ecg": "heart"}, "no channel 'heart'.*0 'a', 1 'b', 2 'b'"),
        ({"ecg": "3"}, "no channel '3'"),
        ({"ecg": "b"}, "give the index"),
        ({"ecg": "a", "resp": "0"}, "two roles"),
    ],
)
def test_a_wrong_choice_lists_the_channels(names, message):
    with pytest.raises(InputError, match=message):
        choose(["a", "b", "b"], **names)


def test_slow_channels_are_refused_or_left_out():
    with pytest.raises(InputError, match=r"50 Hz, but ECG needs 90.*--ecg none"):
        choose_channels([Signal("ECG", 50), Signal("Resp", 50)], {}, None)
    chosen, remarks = choose_channels([Signal("ECG", 250), Signal("Resp", 1)], {}, None)
    assert chosen == {"ecg": 0}
    assert "1 Hz" in remarks[0]
