"""What a program's own header says about the columns under it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from stream_adapters.files.delimited.layout import Layout, find_layout
from stream_adapters.files.delimited.time_column import holds_clock, numbers
from stream_engine.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Device:
    header_lines: int
    labels: Sequence[str]
    """Of the last columns. Those before them hold a time, a date or a counter."""
    fs: float | None
    units: Sequence[str] = ()
    aliases: Sequence[str] = ()
    began: datetime | None = None
    clock_s: float | None = None
    has_counter: bool = False
    """Whether the first column counts the samples, and wraps around."""
    most_unnamed: int = 1
    warnings: Sequence[str] = ()

    def layout(self, head: Sequence[str]) -> Layout:
        """The layout of the table under the header, with the header's names."""
        found = find_layout(["\n"] * self.header_lines + list(head[self.header_lines :]))
        width = len(found.labels)
        filled = max((i + 1 for i, c in enumerate(found.sample) if "".join(c).strip()), default=0)
        lead = filled - len(self.labels)
        if lead <= 0:  # the last channels may be empty
            is_timed = holds_clock(found, 0) or np.all(np.diff(numbers(found, 0)) > 0)
            lead = int(bool(self.most_unnamed and is_timed and width > len(self.labels)))
        if lead > self.most_unnamed or width < len(self.labels):
            raise InputError(
                f"its header names {len(self.labels)} channels, but its rows hold {filled} "
                "columns: export it again"
            )

        def placed(names: Sequence[str], before: str = "") -> list[str]:
            return ([before] * lead + list(names) + [""] * width)[: lead + len(self.labels)]

        labels = placed(self.labels, "digital" if self.has_counter else "time")
        labels[0] = "nSeq" if self.has_counter else labels[0]
        return replace(
            found,
            labels=[label or found.labels[i] for i, label in enumerate(labels)]
            + list(found.labels[len(labels) :]),
            units=(placed(self.units) + [""] * width)[:width],
            aliases=placed(self.aliases),
            stated_hz=self.fs,
        )
