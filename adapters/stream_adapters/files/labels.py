"""What a signal's label and unit say about it: its role, and the kind of a respiration sensor."""

import re

from stream_engine.events import Channel
from stream_engine.settings import RespKind

# Patterns for the words of a label, as `words` spells them.
_ECG = r"\b(e[ck]g(bit|i+|raw|lead|[lr])?|electrocardiogram)\b"
_LEAD_II = r"^((lead|ml|d) ?)?ii$|\b(e[ck]g|lead) ?(ml)?ii\b|\be[ck]g ll ra\b"
_OTHER_LEAD = (
    r"^((lead|ml|d) ?)?(i|iii)$|^(lead )?(av[rlf]|m?v( [1-6])?|(mcl|cm|cs|cc)( \d)?)$|^cardiac$"
)
_RESP = r"\b(resp(bit|iration|iratory|iband)?|rsp|breath(ing)?|atmung|atem|pneumo(gram)?)\b"
_RESP_BY_ECG_ELECTRODES = r"\be[ck]g resp\b"
_ECG_OF_A_RESP_DEVICE = r"\be[ck]g (l[la]|vx) (ra|la|rl)\b"
_RESP_KINDS: dict[RespKind, str] = {
    "thermistor": r"\b(therm(o|ist[oe]r|ocouple|al)?|new ?air|t ?flow|flow th?|oro ?nasal"
    r"|(nasal|nose|flow) temp\w*)\b",
    "nasal-pressure": r"\b(ptaf\w*|cann?ula\w*|(nas|nasal|n) ?(p|pres\w*)|p ?flow"
    r"|(pres\w* (nasal\w*|(air)?flow))|flow pres\w*)\b|^press?$",
    "flow": r"\b((air|[cx])?flow|nasal|pneumotach\w*)\b",
    "piezo": r"\b(pzt|piezo\w*)\b",
    "belt": r"\b(tho(r|rax|racic)?|chest|abd(o|om|omen|ominal)?|ribcage|belt|rip|effort)\b",
}
_KINDS_BY_UNIT: dict[RespKind, str] = {
    "flow": r"\b(m?l|lit(er|re)s?) (s|sec|min|m)$|\blpm$",
    "nasal-pressure": r"\b([cm]m ?h 2 o|[mµμu]bar|[hk]?pa)$",
    "thermistor": r"^(deg ?)?c$",
}
_PRESSURE = r"\b(abp|art|arterial|i?bp|blood pressure|finap\w*|rebap)\b"
_ANY_PRESSURE = r"^pres(s|sure)?$"
_INTERVALS = (
    r"\b(r ?r(i|s|data|intervals?|ms)?|r ?to ?r|ibis?|nni?|ppi|pp intervals?|inter ?beat)\b"
)
_NOT_A_WAVEFORM = (
    r"\b(rate|hr|rr|bpm|quality|peaks?|troughs|onsets|offsets|phase|events?|status|time(stamp)?"
    r"|sys(tolic)?|dia(s|stolic)?|mean|acc\w*|emg|eeg|eog|leak|snor\w+|limit\w*|blood flow)\b"
)
_UNIT_IN_BRACKETS = r"[(\[]\s*([mµμu]?v|volts?|mm ?hg|a\.?u\.?)\s*[)\]]"


def words(label: str) -> str:
    """The label as lower-case words and numbers with single spaces between them."""
    bare = re.sub(_UNIT_IN_BRACKETS, " ", label.casefold())
    return " ".join(re.findall(r"[^\W\d_]+|\d+", bare))


def _says(label: str, pattern: str) -> bool:
    """Whether the label matches, read whole or with a word starting at each inner capital."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", label)
    return any(re.search(pattern, words(spelling)) for spelling in (label, spaced))


def _kind_named(text: str) -> RespKind | None:
    return next((kind for kind, pattern in _RESP_KINDS.items() if _says(text, pattern)), None)


def resp_kind_of(label: str, unit: str = "", sensor: str = "") -> RespKind | None:
    """The kind of sensor that a label, its unit or the file's word on the transducer tells."""
    named = _kind_named(label)
    if named not in (None, "flow"):
        return named
    # Sleep studies call every sensor at the nose a flow, so any closer word on it counts.
    measured = (k for k, pattern in _KINDS_BY_UNIT.items() if _says(unit or label, pattern))
    described = _kind_named(sensor)
    if named and described in ("belt", "piezo"):
        described = None
    return described if described not in (None, "flow") else next(measured, named or described)


def is_mmhg(text: str) -> bool:
    return re.search(r"mm ?_?hg", text, re.IGNORECASE) is not None


def is_any_pressure(label: str) -> bool:
    """Whether the label names a pressure without saying where."""
    return _says(label, _ANY_PRESSURE)


def names_intervals(label: str) -> bool:
    return _says(label, _INTERVALS) and not _says(label, r"\b(time(stamp)?|bpm|rate)\b")


def lead_rank(label: str) -> int:
    """0 for lead II, whose beats are usually the clearest; 1 for a named ECG; 2 for the rest."""
    return 0 if _says(label, _LEAD_II) else 1 if _says(label, _ECG) else 2


def role_of(label: str, unit: str = "") -> Channel | None:
    """The channel that a label suggests, if any."""
    if _says(label, _NOT_A_WAVEFORM) or re.search(_NOT_A_WAVEFORM, words(unit)):
        return None
    kind = _kind_named(label)
    if _says(label, r"\btemp\w*") and kind != "thermistor":
        return None
    if _says(label, _ECG) and _says(label, _RESP) and not _says(label, _ECG_OF_A_RESP_DEVICE):
        return "resp" if _says(label, _RESP_BY_ECG_ELECTRODES) else None
    if any(_says(label, pattern) for pattern in (_ECG, _LEAD_II, _OTHER_LEAD)):
        return "ecg"
    if _says(label, _PRESSURE) or (is_any_pressure(label) and is_mmhg(f"{label} {unit}")):
        return "pressure"
    if kind or _says(label, _RESP):
        return "resp"
    return "pressure" if is_any_pressure(label) and not unit else None
