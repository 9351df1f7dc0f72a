"""The marks as the user edits them. Each change is saved at once, in a file of BIDS events."""

import csv
import io
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from stream_adapters.host.text import printable, spreadsheet_text
from stream_adapters.results.store.folder import replacing, storage_errors
from stream_adapters.views.browser.traces import Json
from stream_engine.errors import InputError
from stream_engine.events import Mark
from stream_engine.marks import ENDS, Timetable
from stream_engine.settings import ConditionSettings

MARKS_FILE = "edited_marks.tsv"  # BIDS would count the times of an _events.tsv from a first volume
LONGEST_LABEL = 80
SHORTEST_S = 0.001


def _events_file(marks: Iterable[Mark]) -> bytes:
    text = io.StringIO()
    table = csv.writer(text, delimiter="\t", lineterminator="\n")
    table.writerow(("onset", "duration", "trial_type"))
    for mark in marks:
        label = spreadsheet_text(printable(mark.label, len(mark.label)))
        table.writerow((mark.t, mark.duration_s or "n/a", label or "n/a"))
    return text.getvalue().encode()


def _in_order(marks: Iterable[Mark]) -> list[Mark]:
    return sorted(set(marks), key=lambda mark: (mark.t, mark.label, mark.duration_s or 0))


class MarkBook:
    """`analysed` are the marks behind the results, and `saved` those of an earlier visit."""

    def __init__(
        self,
        path: Path,
        analysed: Iterable[Mark],
        saved: Iterable[Mark] | None,
        settings: ConditionSettings,
        duration_s: float,
    ) -> None:
        self.path, self._settings, self._duration_s = path, settings, duration_s
        self._analysed = _in_order(analysed)
        self.marks = self._analysed if saved is None else _in_order(saved)

    @property
    def is_edited(self) -> bool:
        return self.marks != self._analysed

    @property
    def settings(self) -> ConditionSettings:
        """If only some labels were chosen as conditions, the user's new ones join them."""
        if not self._settings.labels:
            return self._settings
        new = (mark.label for mark in _in_order(set(self.marks) - set(self._analysed)))
        labels = tuple(
            label
            for label in dict.fromkeys((*self._settings.labels, *new))
            if Timetable(ConditionSettings(labels=(label,)), self.marks).conditions(math.inf)
        )
        return replace(self._settings, labels=labels or self._settings.labels)

    def add(self, begin: float, end: float, label: str) -> None:
        label = label.strip()
        if label.casefold() in ENDS or len(label) > LONGEST_LABEL or not label.isprintable():
            raise InputError(
                f"give the condition a name of up to {LONGEST_LABEL} characters, other than 'end'"
            )
        begin, end = round(max(begin, 0.0), 3), round(min(end, self._duration_s), 3)
        if not end - begin >= SHORTEST_S:
            raise InputError("a mark must end after it begins, and lie within the recording")
        # A store holds one mark for each time and label.
        others = (mark for mark in self.marks if (mark.t, mark.label) != (begin, label))
        self._save([*others, Mark(begin, label, round(end - begin, 3))])

    def remove(self, t: float, label: str) -> None:
        self._save(mark for mark in self.marks if (mark.t, mark.label) != (t, label))

    def revert(self) -> None:
        self._save(self._analysed)

    def _save(self, marks: Iterable[Mark]) -> None:
        marks = _in_order(marks)
        if marks == self._analysed:
            with storage_errors(self.path):
                self.path.unlink(missing_ok=True)
        else:
            with replacing(self.path) as file:
                file.write(_events_file(marks))
        self.marks = marks

    def shown(self) -> Json:
        timetable, analysed = Timetable(self.settings, self.marks), set(self._analysed)
        bad = [(begin, min(end, self._duration_s)) for begin, end in timetable.bad]
        labels, conditions = {m.label for m in analysed}, timetable.conditions(self._duration_s)
        return {
            "marks": [
                {"t": m.t, "duration_s": m.duration_s, "label": m.label, "new": m not in analysed}
                for m in self.marks
            ],
            # New labels go last, so that the others keep their colours.
            "conditions": sorted(conditions.items(), key=lambda item: item[0] not in labels),
            "bad": bad,
            "edited": self.is_edited,
            "file": str(self.path),
        }
