"""The marks that a job analyses, checked against the conditions that were asked for."""

import math
from pathlib import Path

from stream_adapters.files import Recording
from stream_adapters.files.marks import marks_of, within
from stream_adapters.host.text import printable
from stream_engine.errors import InputError
from stream_engine.events import Mark
from stream_engine.marks import Timetable
from stream_engine.settings import ConditionSettings, Settings

MAX_LISTED = 30


def checked_marks(
    recording: Recording, path: Path | None, settings: Settings, *, insist: bool
) -> list[Mark]:
    """`insist` makes a condition that no mark has an error, and not only a warning."""
    from stream_engine.analyses.conditions import MOST_CONDITIONS

    marks = marks_of(recording, path, settings.timezone)
    labels = [f"'{printable(label, 40)}'" for label in dict.fromkeys(m.label for m in marks)]
    for wanted in settings.conditions.labels:
        if not Timetable(ConditionSettings(labels=(wanted,)), marks).conditions(math.inf):
            listed = ", ".join(labels[:MAX_LISTED]) + ", ..." * (len(labels) > MAX_LISTED)
            cure = (
                f"give --conditions some of {listed}" if marks else "it has none, so give --marks"
            )
            problem = f"no mark is labelled '{printable(wanted, 40)}': {cure}"
            if insist:
                raise InputError(f"{recording.path}: {problem}")
            recording.warnings.append(problem)
    marks = within(marks, recording.part, settings.conditions)
    count = len(Timetable(settings.conditions, marks).conditions(math.inf))
    if count > MOST_CONDITIONS:
        recording.warnings.append(
            f"its marks have {count} labels, and only the {MOST_CONDITIONS} longest conditions "
            "get results: choose with --conditions"
        )
    return marks
