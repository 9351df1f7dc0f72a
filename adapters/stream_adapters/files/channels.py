"""Finds the ECG, respiration and pressure among a file's signals, by their usual names.

Any ECG lead gives the same beats, so the best-known one is taken. Respiration sensors do not give
the same phases, so between several of them the user chooses, by name or by kind.
"""

import re
from collections.abc import Mapping, Sequence

from stream_adapters.files.reader import Signal
from stream_adapters.host.text import printable
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS, Channel
from stream_engine.settings import RespKind
from stream_engine.signals.stage import CHANNEL_NAMES, RATE_LIMITS_HZ

LEAVE_OUT = "none"
MAX_LISTED = 40

# Patterns for the words of a label, as `_words` spells them.
_ECG = r"\b(e[ck]g(bit|i+|raw|lead)?|electrocardiogram)\b"
_LEAD_II = r"^((lead|ml|d) ?)?ii$|\b(e[ck]g|lead) ?(ml)?ii\b"
_OTHER_LEAD = r"^((lead|ml|d) ?)?(i|iii)$|^(lead )?(av[rlf]|m?v( [1-6])?|(mcl|cm|cs|cc)( \d)?)$"
_RESP = r"\b(resp(bit|iration|iratory|iband)?|rsp|breath(ing)?|atmung|atem|pneumo(gram)?)\b"
_RESP_KINDS: dict[RespKind, str] = {
    "flow": r"\b((air)?flow|nasal|cannula|therm(istor|ocouple)|pneumotach\w*)\b",
    "piezo": r"\b(pzt|piezo\w*)\b",
    "belt": r"\b(tho(r|rax|racic)?|chest|abd(o|om|omen|ominal)?|ribcage|belt|rip|effort)\b",
}
_PRESSURE = r"\b(abp|art|arterial|i?bp|blood pressure|finap\w*|rebap)\b|^pressure$"
_NOT_A_WAVEFORM = (
    r"\b(rate|hr|rr|bpm|quality|peaks?|troughs|onsets|offsets|phase|events?|status|time(stamp)?"
    r"|sys(tolic)?|dia(s|stolic)?|mean|acc\w*|temp\w*|emg|eeg|eog|cm ?h 2 o)\b"
)
_UNIT_IN_BRACKETS = r"[(\[]\s*([mµμu]?v|volts?|mm ?hg|a\.?u\.?)\s*[)\]]"


def _words(label: str) -> str:
    """The label as lower-case words and numbers with single spaces between them."""
    bare = re.sub(_UNIT_IN_BRACKETS, " ", label.casefold())
    return " ".join(re.findall(r"[^\W\d_]+|\d+", bare))


def _says(label: str, pattern: str) -> bool:
    """Whether the label matches, read whole or with a word starting at each inner capital."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", label)
    return any(re.search(pattern, _words(spelling)) for spelling in (label, spaced))


def resp_kind_of(label: str) -> RespKind | None:
    """The kind of sensor that a label suggests, if any."""
    return next((kind for kind, pattern in _RESP_KINDS.items() if _says(label, pattern)), None)


def role_of(label: str, unit: str = "") -> Channel | None:
    """The channel that a label suggests, if any."""
    if _says(label, _NOT_A_WAVEFORM) or re.search(_NOT_A_WAVEFORM, _words(unit)):
        return None
    if _says(label, _ECG) and _says(label, _RESP):
        return None
    if any(_says(label, pattern) for pattern in (_ECG, _LEAD_II, _OTHER_LEAD)):
        return "ecg"
    if _says(label, _PRESSURE):
        return "pressure"
    return "resp" if _says(label, _RESP) or resp_kind_of(label) else None


def _listing(signals: Sequence[Signal], indices: Sequence[int] | None = None) -> str:
    indices = range(len(signals)) if indices is None else indices
    names = [f"{i} '{printable(signals[i].name, 60)}'" for i in indices[:MAX_LISTED]]
    return ", ".join(names) + (", ..." if len(indices) > MAX_LISTED else "")


def _named(signals: Sequence[Signal], role: Channel, name: str) -> int:
    """The signal with this label, however it is spelled, or else with this index."""
    for spelling in (str.strip, _words):
        found = [
            i
            for i, s in enumerate(signals)
            if spelling(name) in filter(None, map(spelling, (s.label, s.name, s.stream)))
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"--{role} '{printable(name)}' fits {_listing(signals, found)}: give the index"
            )
    if re.fullmatch(r"[0-9]{1,6}", name) and int(name) < len(signals):
        return int(name)
    raise InputError(
        f"there is no channel '{printable(name)}': give --{role} the label or index of one of "
        + _listing(signals)
    )


def _rate_problem(signal: Signal, role: Channel) -> str | None:
    low, high = RATE_LIMITS_HZ[role]
    if low <= signal.fs <= high:
        return None
    return (
        f"'{printable(signal.name, 60)}' is sampled at {signal.fs:g} Hz, but "
        f"{CHANNEL_NAMES[role]} needs {low:g} to {high:g} Hz"
    )


def _best(signals: Sequence[Signal], role: Channel, found: list[int], kind: RespKind | None) -> int:
    if role == "ecg":
        return min(found, key=lambda i: [not _says(signals[i].label, p) for p in (_LEAD_II, _ECG)])
    if role == "pressure" or len(found) == 1:
        return found[0]
    of_kind = [i for i in found if kind and resp_kind_of(signals[i].label) == kind]
    if len(of_kind) == 1:
        return of_kind[0]
    raise InputError(
        f"several channels could be the respiration: {_listing(signals, found)}. "
        "Choose one with --resp, by label or index"
    )


def choose_channels(
    signals: Sequence[Signal], names: Mapping[Channel, str | None], resp_kind: RespKind | None
) -> tuple[dict[Channel, int], list[str]]:
    """The index of each role's signal, and remarks on the signals that were passed over."""
    fastest = max(signal.fs for signal in signals)
    if fastest < RATE_LIMITS_HZ["resp"][0]:
        raise InputError(
            f"it holds no waveforms: at {fastest:g} Hz, single beats and breaths cannot be seen. "
            f"Give the raw recording, with ECG at {RATE_LIMITS_HZ['ecg'][0]:g} Hz or more, or "
            f"respiration at {RATE_LIMITS_HZ['resp'][0]:g} Hz or more"
        )
    chosen = {
        role: _named(signals, role, name)
        for role, name in names.items()
        if name is not None and name.casefold() != LEAVE_OUT
    }
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"one channel was given two roles: choose from {_listing(signals)}")
    for role, index in chosen.items():
        if problem := _rate_problem(signals[index], role):
            raise InputError(f"{problem}: choose another channel with --{role}")

    remarks = []
    for role in (role for role in CHANNELS if names.get(role) is None):
        found = [i for i, s in enumerate(signals) if role_of(s.label, s.unit) == role]
        found = [i for i in found if i not in chosen.values()]
        usable = [i for i in found if not _rate_problem(signals[i], role)]
        if usable:
            chosen[role] = _best(signals, role, usable, resp_kind)
            if others := [i for i in usable if i != chosen[role]]:
                remarks.append(f"--{role} could also take {_listing(signals, others)}")
        elif found and role == "ecg":
            problem = _rate_problem(signals[found[0]], role)
            raise InputError(f"{problem}: check the rate, or leave it out with --ecg {LEAVE_OUT}")
        elif found:
            remarks.append(f"{_rate_problem(signals[found[0]], role)}, so it is left out")
    if not chosen.keys() & {"ecg", "resp"}:
        raise InputError(
            f"no channel is named like an ECG or a respiration among {_listing(signals)}. "
            "Choose with --ecg and --resp, by label or index"
        )
    if not chosen.keys() >= {"ecg", "resp"} and len(signals) > len(chosen):
        remarks.append(f"the file's channels are {_listing(signals)}")
    return {role: chosen[role] for role in CHANNELS if role in chosen}, remarks
