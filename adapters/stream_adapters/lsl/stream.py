"""What an LSL stream says about itself, and which of its channels a user means."""

from dataclasses import dataclass
from typing import Any

from stream_adapters.files.channels import role_of
from stream_adapters.host.text import printable
from stream_engine.clock import rate_problem
from stream_engine.errors import InputError
from stream_engine.events import Channel

STRING_FORMAT = 3
MAX_LISTED = 40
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

    @staticmethod
    def of(info: Any) -> "LslStream":
        """From a pylsl StreamInfo. Only that of an inlet has the labels."""
        labels: list[str] = []
        node = info.desc().child("channels").child("channel")
        while not node.empty() and len(labels) < info.channel_count():
            labels.append(node.child_value("label") or node.child_value("name"))
            node = node.next_sibling("channel")
        labels += [""] * (info.channel_count() - len(labels))
        numeric = info.channel_format() != STRING_FORMAT
        identity = info.name(), info.type(), info.source_id(), info.hostname()
        return LslStream(*identity, info.nominal_srate(), numeric, tuple(labels))

    def listing(self) -> str:
        names = [f"{k} {printable(label, 40)}".strip() for k, label in enumerate(self.labels)]
        return ", ".join(names[:MAX_LISTED]) + (", ..." if len(names) > MAX_LISTED else "")

    def role_of(self, index: int) -> Channel | None:
        """The signal that a channel seems to be, by its label or else by the stream's own names."""
        if not self.numeric:
            return None
        label = self.labels[index]
        role = "resp" if label.casefold() == BELT_LABEL else role_of(label)
        if role is None and (len(self.labels) == 1 or (index == 0 and not any(self.labels))):
            role = role_of(self.type) or role_of(self.name)
        return None if role and self.fs and rate_problem(role, self.fs) else role

    def column(self, role: Channel, wanted: str) -> int:
        """The index of the channel with this label or index, or of the evident one for ''."""
        name = f"LSL stream '{printable(self.name, 80)}'"
        if not self.numeric:
            raise InputError(f"{name} carries text, not a signal: choose another for the {role}")
        if self.fs and (problem := rate_problem(role, self.fs)):
            raise InputError(f"{name} cannot be used: {problem}")
        indices = range(len(self.labels))
        if wanted:
            found = [k for k in indices if self.labels[k].strip().casefold() == wanted.casefold()]
            found = found or [k for k in indices if str(k) == wanted]
        else:
            found = [k for k in indices if len(indices) == 1 or self.role_of(k) == role]
        if len(found) == 1 or (found and role == "ecg" and not wanted):
            return found[0]
        what = f"channel '{printable(wanted, 40)}'" if wanted else f"{role} channel"
        raise InputError(
            f"{name} has {'more than one' if found else 'no'} {what}: write NAME:CHANNEL with the "
            f"index or label of one of {self.listing()}"
        )


def wanted_channel(selector: str, info: Any) -> str | None:
    """The CHANNEL part of NAME[:CHANNEL] if NAME is this stream's name or source id, else None."""
    for name in filter(None, (info.name(), info.source_id())):  # a name may itself hold colons
        if selector == name or selector.startswith(f"{name}:"):
            return selector[len(name) + 1 :].strip()
    return None
