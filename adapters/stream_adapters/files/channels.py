"""Finds the ECG, respiration and pressure among a recording's signals.

Any ECG lead gives the same beats, so the best-known one is taken. Respiration sensors do not give
the same phases, so between several that serve equally the user chooses, by name or by kind. A name
that could mean two signals is refused, and a listing shows only the names that select.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from stream_adapters.files.labels import is_mmhg, lead_rank, resp_kind_of, role_of, words
from stream_adapters.files.reader import Signal
from stream_adapters.host.text import printable
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS, INPUTS, Channel
from stream_engine.settings import RespKind
from stream_engine.signals.stage import CHANNEL_NAMES, RATE_LIMITS_HZ

LEAVE_OUT = "none"
MAX_LISTED = 40
AIRFLOW_KINDS = ("flow", "nasal-pressure", "thermistor")


@dataclass
class Choice:
    indices: dict[Channel, int] = field(default_factory=dict)
    reference: int | None = None
    """The signal to subtract from the ECG."""
    remarks: list[str] = field(default_factory=list)
    """About the signals that were passed over."""


def kind_of(signal: Signal) -> RespKind | None:
    return resp_kind_of(signal.label, signal.unit, signal.sensor)


def _meanings(signals: Sequence[Signal], name: str) -> list[int]:
    """Every signal that the name could mean, as a label however it is spelled, or as an index."""
    counted = re.fullmatch(r"(#?)([0-9]{1,6})", name)
    by_index = [int(counted[2])] if counted and int(counted[2]) < len(signals) else []
    if counted and counted[1] and by_index:
        return by_index
    for spelling in (str.strip, words):
        wanted = spelling(name)
        if found := [
            i
            for i, s in enumerate(signals)
            if wanted and wanted in map(spelling, (s.label, s.name, s.stream, s.alias))
        ]:
            return sorted({*found, *by_index})
    return by_index


def listing(signals: Sequence[Signal], indices: Sequence[int] | None = None) -> str:
    """The signals, each under the index and the quoted name that select it and no other."""
    indices = range(len(signals)) if indices is None else indices
    numbered = any(words(name).isdecimal() for s in signals for name in (s.label, s.stream))

    def entry(index: int) -> str:
        name = printable(signals[index].name, 80)
        if _meanings(signals, name) != [index]:
            return f"'#{index}' ({name})" if numbered else f"{index} ({name})"
        return f"'{name}'" if numbered else f"{index} '{name}'"

    more = ", ..." if len(indices) > MAX_LISTED else ""
    return ", ".join(map(entry, indices[:MAX_LISTED])) + more


def _named(signals: Sequence[Signal], role: Channel, name: str) -> int:
    found = _meanings(signals, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"--{role} {printable(name)} could mean more than one channel: give one of "
            + listing(signals, found)
        )
    raise InputError(
        f"there is no channel '{printable(name)}': give --{role} one of {listing(signals)}"
    )


def _difference(signals: Sequence[Signal], name: str) -> tuple[int, int] | None:
    """The two signals of a lead written A-B, unless one signal has that very name."""
    dashes = [] if _meanings(signals, name) else [m.start() for m in re.finditer("-", name)]
    for a, b in ((name[:at].strip(), name[at + 1 :].strip()) for at in dashes):
        if _meanings(signals, a) and _meanings(signals, b):
            pair = _named(signals, "ecg", a), _named(signals, "ecg", b)
            first, second = (signals[index] for index in pair)
            if (first.fs, first.unit.lower()) != (second.fs, second.unit.lower()):
                raise InputError(
                    f"{listing(signals, pair)} differ in rate or unit, so their difference is no "
                    "lead: give --ecg one of them"
                )
            return pair
    return None


def _rate_problem(signal: Signal, role: Channel) -> str | None:
    name = printable(signal.name, 60)
    if signal.is_intervals:
        return None if role == "rr" else f"'{name}' holds beat intervals, not a waveform"
    low, high = RATE_LIMITS_HZ[role]
    if low <= signal.fs <= high:
        return None
    return (
        f"'{name}' is sampled at {signal.fs:g} Hz, but "
        f"{CHANNEL_NAMES[role]} needs {low:g} to {high:g} Hz"
    )


def _problem(signal: Signal, role: Channel) -> str | None:
    """Why a signal is not taken for the role that its label suggests."""
    if role == "pressure" and signal.unit and not is_mmhg(signal.unit):
        return f"'{printable(signal.name, 60)}' is in {printable(signal.unit, 20)}, not mmHg"
    return _rate_problem(signal, role)


def _best(signals: Sequence[Signal], role: Channel, found: list[int], kind: RespKind | None) -> int:
    if role == "ecg":
        return min(found, key=lambda i: lead_rank(signals[i].label))
    if role != "resp" or len(found) == 1:
        return found[0]
    kinds = {i: kind_of(signals[i]) for i in found}
    fitting = [i for i in found if kind and kinds[i] == kind]
    for like in AIRFLOW_KINDS if kind in AIRFLOW_KINDS else ():
        if "flow" in (kind, like):  # a cannula and a thermistor never stand in for each other
            fitting = fitting or [i for i in found if kinds[i] == like]
    if not fitting and kind not in AIRFLOW_KINDS:  # these two bend the breath's shape the most
        fitting = [i for i in found if kinds[i] != "thermistor"]
        fitting = [i for i in fitting if kinds[i] != "nasal-pressure"] or fitting
    if len(fitting) == 1:
        return fitting[0]
    raise InputError(
        f"several channels could be the respiration: {listing(signals, found)}. "
        "Choose one with --resp"
    )


def _take_named(signals: Sequence[Signal], names: Mapping[Channel, str | None]) -> Choice:
    choice = Choice()
    for role, name in names.items():
        if name is None or name.casefold() == LEAVE_OUT:
            continue
        if role == "ecg" and (pair := _difference(signals, name)):
            index, choice.reference = pair
        else:
            index = _named(signals, role, name)
        if index in (choice.reference, *choice.indices.values()):
            raise InputError(f"one channel was given two roles: choose from {listing(signals)}")
        taken: Channel = "rr" if role == "ecg" and signals[index].is_intervals else role
        if problem := _rate_problem(signals[index], taken):
            raise InputError(f"{problem}: choose another channel with --{role}")
        choice.indices[taken] = index
    return choice


def _take_evident(
    signals: Sequence[Signal], role: Channel, kind: RespKind | None, choice: Choice
) -> None:
    free = [i for i in range(len(signals)) if i not in (choice.reference, *choice.indices.values())]
    found = [i for i in free if role_of(signals[i].label, signals[i].unit) == role]
    found = [i for i in found if not signals[i].is_intervals]
    usable = [i for i in found if not _problem(signals[i], role)]
    lists = [i for i in free if role == "ecg" and signals[i].is_intervals]
    if usable or lists:
        taken = role if usable else "rr"
        choice.indices[taken] = best = _best(signals, taken, usable or lists, kind)
        if others := [i for i in (*usable, *lists) if i != best]:
            choice.remarks.append(f"--{role} could also take {listing(signals, others)}")
    elif found and role == "ecg":
        problem = _problem(signals[found[0]], role)
        raise InputError(f"{problem}: check the rate, or leave it out with --ecg {LEAVE_OUT}")
    elif found:
        choice.remarks.append(f"{_problem(signals[found[0]], role)}, so it is left out")


def choose_channels(
    signals: Sequence[Signal], names: Mapping[Channel, str | None], resp_kind: RespKind | None
) -> Choice:
    """The signal for each role: the one that was named, or else the evident one."""
    fastest = max(signal.fs for signal in signals)
    if fastest < RATE_LIMITS_HZ["resp"][0]:
        raise InputError(
            f"it holds no waveforms: at {fastest:g} Hz, single beats and breaths cannot be seen. "
            f"Give the raw recording, with ECG at {RATE_LIMITS_HZ['ecg'][0]:g} Hz or more, or "
            f"respiration at {RATE_LIMITS_HZ['resp'][0]:g} Hz or more"
        )
    derives = resp_kind == "ecg"
    if derives and (names.get("resp") or LEAVE_OUT).casefold() != LEAVE_OUT:
        raise InputError("--resp-kind ecg reads no respiration channel: leave out it or --resp")
    choice = _take_named(signals, names)
    for role in CHANNELS:
        if names.get(role) is None and not (derives and role == "resp"):
            _take_evident(signals, role, resp_kind, choice)
    chosen = choice.indices = {r: choice.indices[r] for r in INPUTS if r in choice.indices}
    has_heart = bool(chosen.keys() & {"ecg", "rr"})
    if derives and "ecg" not in chosen:
        cure = "leave it out" if "rr" in chosen else f"give --ecg one of {listing(signals)}"
        raise InputError(f"--resp-kind ecg needs an ECG waveform, and none was found: {cure}")
    if not has_heart and "resp" not in chosen:
        raise InputError(
            f"no channel is named like an ECG or a respiration among {listing(signals)}. "
            "If one of them is, name it with --ecg or --resp"
        )
    if not (has_heart and (derives or "resp" in chosen)) and len(signals) > len(chosen):
        choice.remarks.append(f"the file's channels are {listing(signals)}")
    return choice
