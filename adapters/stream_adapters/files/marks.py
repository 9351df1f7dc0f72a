"""The marks of an analysis: those of a file that the user names, or else the recording's own."""

import math
import re
from pathlib import Path
from unicodedata import normalize

from stream_adapters.files.edf import read_annotations
from stream_adapters.files.finding import form_of
from stream_adapters.files.packing import check_packed, is_packed
from stream_adapters.files.reader import Mark, Span, blaming
from stream_adapters.files.recording import Recording
from stream_engine import events
from stream_engine.errors import InputError
from stream_engine.marks import Timetable, is_bad
from stream_engine.settings import ConditionSettings

_HOUSEKEEPING = re.compile(
    r"((video |data )?recording|acquisition|session|file) ?(start|end|stop|paus|resum)\w*"
    r"|(start|end|stop)( of)? ?(the )?(recording|acquisition|file)|new segment|boundary"
    r"|sync o(n|ff)"
    r"|(ecg|resp|abp|rr) missing|(impedance|montage|gain/filter|battery|segment:)\b.*|\+[\d.]+",
    re.IGNORECASE,
)


def read_marks(
    path: Path, start: float | None = None, timezone: str = "UTC", duration_s: float = math.inf
) -> list[Mark]:
    """A file's marks, timed from the start of a recording, on which any clock times are placed."""
    from stream_adapters.files.delimited.mark_table import Axis, read_mark_table

    with blaming(path):
        if not path.stat().st_size:
            raise InputError("it is empty: check that the export finished")
        if is_packed(path):
            if form_of(path) == "edf":
                raise InputError("an EDF+ file of marks is not read packed: unpack it")
            check_packed(path)
        if form_of(path) != "edf":
            return read_mark_table(path, Axis(start, timezone, duration_s))
        began, marks = read_annotations(path, timezone)
        if not marks:
            raise InputError("it holds no annotations: give the EDF+ file that has them")
    late_s = 0.0 if began is None or start is None else began - start
    return [mark._replace(onset_s=mark.onset_s + late_s) for mark in marks]


def _own(recording: Recording) -> list[Mark]:
    try:
        return [mark for mark in recording.marks if not _HOUSEKEEPING.fullmatch(mark.label.strip())]
    except InputError as error:
        recording.warnings.append(f"its own marks are left out, since they cannot be read: {error}")
        return []


def _named(recording: Recording, path: Path, timezone: str) -> list[Mark]:
    from stream_adapters.files.delimited.bids import read_sidecars

    start = recording.start
    if form_of(path) == "edf" and recording.stated_start is not None:
        start = recording.stated_start  # both headers show one clock, even if --start corrects it
    marks = read_marks(path, start, timezone, recording.duration_s)
    if form_of(path) == "edf":
        marks = [mark for mark in marks if not _HOUSEKEEPING.fullmatch(mark.label.strip())]
    elif path.name.endswith("_events.tsv") and (physio := read_sidecars(recording.path)):
        early_s = (physio.clock_s or 0.0) + recording.origin_s  # they count from the first volume
        marks = [mark._replace(onset_s=mark.onset_s - early_s) for mark in marks]
    ends = (mark.onset_s + (mark.duration_s or recording.duration_s) for mark in marks)
    if marks and (min(marks).onset_s >= recording.duration_s or max(ends) <= 0):
        raise InputError(
            f"{path}: its first mark is at {min(marks).onset_s:g} s, and none falls within the "
            f"recording's {recording.duration_s:g} s: check the file and the unit of its times"
        )
    return marks


def marks_of(recording: Recording, path: Path | None, timezone: str) -> list[events.Mark]:
    """A file's marks replace the recording's own, but for those of bad stretches."""
    marks = _own(recording)
    if path is not None:
        moments = [*sorted(m.onset_s for m in marks if not m.duration_s), recording.duration_s]
        bad = [mark for mark in marks if is_bad(mark.label)]
        # Without the marks around it, a bad stretch must itself say where it ends.
        ends = [next((t for t in moments if t > m.onset_s), m.onset_s) for m in bad]
        marks = _named(recording, path, timezone) + [
            mark._replace(duration_s=mark.duration_s or end - mark.onset_s)
            for mark, end in zip(bad, ends, strict=True)
        ]
    return [
        events.Mark(round(t, 6), normalize("NFC", label.strip()), round(length_s, 6) or None)
        for t, length_s, label in marks
    ]


def within(marks: list[events.Mark], part: Span, settings: ConditionSettings) -> list[events.Mark]:
    """The marks cut to a part of the recording, with one of each label at a time."""
    heeded = Timetable(settings, marks).marks
    opening = max((m.t for m in heeded if not m.duration_s and m.t <= part.begin), default=None)
    cut: dict[tuple[float, str], float | None] = {}
    for mark in sorted(heeded, key=lambda mark: mark.duration_s or math.inf):
        t = max(mark.t, part.begin)
        if mark.duration_s and (end := min(mark.t + mark.duration_s, part.end)) > t:
            cut[t, mark.label] = round(end - t, 6)
        elif not mark.duration_s and (mark.t == opening or part.begin < mark.t < part.end):
            cut[t, mark.label] = None
    return [events.Mark(t, label, cut[t, label]) for t, label in sorted(cut)]
