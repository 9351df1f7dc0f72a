"""What an LSL stream says about itself, and which of its channels a user means."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from stream_adapters.files.labels import names_intervals, resp_kind_of, role_of
from stream_adapters.host.text import printable
from stream_adapters.lsl.strap import FASTEST_HZ
from stream_engine.clock import rate_problem
from stream_engine.errors import InputError
from stream_engine.events import Channel
from stream_engine.settings import RespKind

STRING_FORMAT = 3
MAX_LISTED = 40
OWN_SCHEMA = "cardioresp/"  # begins the `schema` in the description of our own outlets
BELT_LABEL = "force"  # Vernier's belt names what it measures, not what it is for


@dataclass(frozen=True)
class LslStream:
    name: str
    type: str
    source_id: str
    host: str
    fs: float
    """The declared rate, or 0."""
    numeric: bool
    labels: tuple[str, ...]
    """One for each channel; empty where the stream gives none."""
    units: tuple[str, ...] = ()
    """Of the first channels, as far as it describes them."""
    schema: str = ""

    @staticmethod
    def of(info: Any) -> "LslStream":
        """From a pylsl StreamInfo. Only that of an inlet has the labels."""
        labels: list[str] = []
        units: list[str] = []
        node = info.desc().child("channels").child("channel")
        while not node.empty() and len(labels) < info.channel_count():
            labels.append(node.child_value("label") or node.child_value("name"))
            units.append(node.child_value("unit"))
            node = node.next_sibling("channel")
        labels += [""] * (info.channel_count() - len(labels))
        numeric = info.channel_format() != STRING_FORMAT
        identity = info.name(), info.type(), info.source_id(), info.hostname()
        described = tuple(labels), tuple(units), info.desc().child_value("schema")
        return LslStream(*identity, info.nominal_srate(), numeric, *described)

    @property
    def is_ours(self) -> bool:
        """Whether it carries the results of a service."""
        return self.schema.startswith(OWN_SCHEMA)

    @property
    def has_marks(self) -> bool:
        return self.type in ("Markers", "markers") and not self.is_ours

    def listing(self) -> str:
        names = [f"{k} {printable(label, 40)}".strip() for k, label in enumerate(self.labels)]
        return ", ".join(names[:MAX_LISTED]) + (", ..." if len(names) > MAX_LISTED else "")

    def role_of(self, index: int) -> Channel | None:
        """The signal that a channel seems to be, by its label or else by the stream's own names."""
        if not self.numeric or self.is_ours:
            return None
        for name in self._names(index):
            if names_intervals(name) and self.fs <= FASTEST_HZ:
                return "rr"
            if (
                role := "resp"
                if name.casefold() == BELT_LABEL
                else role_of(name, self._unit(index))
            ):
                return None if self._rate_problem(role) else role
        return None

    def resp_kind(self, index: int) -> RespKind | None:
        """The kind of respiration sensor that a channel plainly is, if any."""
        kinds = (resp_kind_of(name, self._unit(index)) for name in self._names(index))
        return next(filter(None, kinds), None)

    def signal(self, role: Channel, wanted: str) -> tuple[Channel, int]:
        """What a chosen channel is taken as, and its index. Intervals may be named as the ECG."""
        if role == "ecg" and self.fs <= FASTEST_HZ:
            with suppress(InputError):
                if self.role_of(index := self.column("rr", wanted)) == "rr":
                    return "rr", index
        return role, self.column(role, wanted)

    def column(self, role: Channel, wanted: str) -> int:
        """The index of the channel with this label or index, or of the evident one for ''."""
        name = f"LSL stream '{printable(self.name, 80)}'"
        if not self.numeric:
            raise InputError(f"{name} carries text, not a signal: choose another for the {role}")
        if problem := self._rate_problem(role):
            raise InputError(f"{name} cannot be used: {problem}")
        if wanted:
            return self.index_of(wanted)
        indices = range(len(self.labels))
        found = [k for k in indices if len(indices) == 1 or self.role_of(k) == role]
        return self._only(found[:1] if role == "ecg" else found, f"{role} channel")

    def index_of(self, wanted: str) -> int:
        """The channel with this label, or else with this index."""
        indices = range(len(self.labels))
        found = [k for k in indices if self.labels[k].strip().casefold() == wanted.casefold()]
        found = found or [k for k in indices if str(k) == wanted]
        return self._only(found, f"channel '{printable(wanted, 40)}'")

    def _only(self, found: list[int], what: str) -> int:
        if len(found) == 1:
            return found[0]
        raise InputError(
            f"LSL stream '{printable(self.name, 80)}' has {'more than one' if found else 'no'} "
            f"{what}: write NAME:CHANNEL with the index or label of one of {self.listing()}"
        )

    def _names(self, index: int) -> list[str]:
        """A channel's label, and then the stream's own names if they can only speak of it."""
        alone = len(self.labels) == 1 or (index == 0 and not any(self.labels))
        return [self.labels[index], *([self.type, self.name] if alone else [])]

    def _unit(self, index: int) -> str:
        return self.units[index] if index < len(self.units) else ""

    def _rate_problem(self, role: Channel) -> str | None:
        if role != "rr":
            return rate_problem(role, self.fs) if self.fs else None
        if self.fs <= FASTEST_HZ:
            return None
        return f"at {self.fs:g} Hz it does not send each interval once: choose the ECG instead"


def wanted_channel(selector: str, *names: str) -> str | None:
    """The CHANNEL part of NAME[:CHANNEL] if NAME is one of a stream's names, else None."""
    for name in filter(None, names):  # a name may itself hold colons
        if selector == name or selector.startswith(f"{name}:"):
            return selector[len(name) + 1 :].strip()
    return None
