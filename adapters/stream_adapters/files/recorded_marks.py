"""A live run's marks, and the stretches whose time is a guess, as an EDF+ file of annotations.

Either may become known long after its time, and be more than a signal file has room for. So they
are kept as hypnograms usually are: in a file of their own, with one record that holds them all.
"""

import re
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

from stream_adapters.files.edf_header import EdfHeader, EdfSignal
from stream_adapters.files.reader import Mark

_ANNOTATION = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]+))?\x14([^\x14\0]*)\x14\0")
_DOUBT = re.compile(r"(.+) time uncertain by (\d+(?:\.\d+)?) s")


def doubt_label(signal: str, uncertainty_s: float) -> str:
    return f"{signal} time uncertain by {uncertainty_s:.3f} s"


def doubt_in(mark: Mark) -> tuple[str, float] | None:
    """The signal and the uncertainty, if that is what this annotation gives."""
    noted = _DOUBT.fullmatch(mark.label)
    return (noted[1], float(noted[2])) if noted else None


def holds_marks(header: EdfHeader) -> bool:
    return all(signal.is_annotations for signal in header.signals)


def encode_marks(marks: Iterable[Mark], began: datetime, patient: str, recording: str) -> bytes:
    """A whole file. `began` is the time that the onsets count from."""
    first_s = began.microsecond / 1e6
    text = f"{first_s:+.6f}\x14\x14\0" + "".join(
        f"{first_s + onset_s:+.6f}\x15{duration_s:.6f}\x14{label}\x14\0"
        for onset_s, duration_s, label in sorted(marks)
    )
    record = text.encode(errors="replace")
    record += b"\0" * (len(record) % 2)
    signals = (EdfSignal("EDF Annotations", len(record) // 2),)
    return EdfHeader(signals, 0, began, 1, "EDF+C", patient, recording).encode() + record


def read_marks(path: Path, header: EdfHeader) -> list[Mark]:
    found = _ANNOTATION.findall(path.read_bytes()[header.size :])
    return [
        Mark(round(float(t) - float(found[0][0]), 6), float(s or 0), label.decode(errors="replace"))
        for t, s, label in found[1:]
    ]
