"""Opens a recording: joins its files, finds its channels, and puts them on one time axis.

`t` is 0 at the first sample of the chosen channels. Neither a sensor's delay nor the choice of a
part moves that, so a time means the same in every analysis of a recording.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from stream_adapters.files.channels import Choice, choose_channels
from stream_adapters.files.finding import RecordingFiles, find_recordings
from stream_adapters.files.formats import open_reader
from stream_adapters.files.joined import JoinedReader
from stream_adapters.files.labels import is_any_pressure, is_mmhg, lead_rank
from stream_adapters.files.likeness import hides_a_lead, is_arterial
from stream_adapters.files.moments import seconds_into
from stream_adapters.files.reader import Mark, Reader, Span, blaming, crop, interleave, is_near
from stream_adapters.host.text import printable
from stream_engine.arrays import Floats
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk
from stream_engine.settings import RespKind
from stream_engine.signals.stage import stands_for

GLIMPSE_S = 30.0


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user said about the files. Channels go by label or index, or else are found."""

    ecg: str | None = None
    resp: str | None = None
    pressure: str | None = None
    rate: float | None = None
    """For samples that come with no time."""
    resp_kind: RespKind | None = None
    """The kind of sensor, only if it was stated. It decides between several of them."""
    start: float | None = None
    timezone: str = "UTC"
    """For clock times with no offset."""
    others: tuple[RecordingFiles, ...] = ()
    """Files with more channels of the same recording."""
    ecg_delay: float | None = None
    resp_delay: float | None = None
    pressure_delay: float | None = None
    since: str | None = None
    until: str | None = None

    @property
    def delays_s(self) -> dict[Channel, float]:
        """Those that were given."""
        given: dict[Channel, float | None]
        given = {"ecg": self.ecg_delay, "resp": self.resp_delay, "pressure": self.pressure_delay}
        return {role: delay_s for role, delay_s in given.items() if delay_s is not None}


class Recording:
    """The chosen channels of a recording. `start` is the Unix time of `t` = 0, if it is known."""

    def __init__(self, files: RecordingFiles, reading: Reading, reader: Reader) -> None:
        self.path = files.path
        self._files, self._reading, self._reader = files, reading, reader
        self.notes = list(reader.notes)
        """What was assumed where the files are silent."""
        self._choice = choice = self._choose()
        self.channels = {role: reader.signals[index] for role, index in choice.indices.items()}
        if choice.reference is not None:
            label = f"{self.channels['ecg'].label}-{reader.signals[choice.reference].label}"
            self.channels["ecg"] = replace(self.channels["ecg"], label=label)
        self.remarks = choice.remarks
        """What else could have been chosen."""
        self.warnings = reader.warnings
        """Faults of the files that were worked around. Reading may add to them."""
        extents = [reader.extent(role, index) for role, index in choice.indices.items()]
        self.origin_s = min(extent.begin for extent in extents)
        """When `t` is 0, counted from the beginning of the first file."""
        self.duration_s = max(extent.end for extent in extents) - self.origin_s
        self.stated_start = None if reader.start is None else reader.start + self.origin_s
        self.start = self.stated_start if reading.start is None else reading.start
        self.utc_offset_s = reader.utc_offset_s
        self.part = self._part()
        """The stretch that the user asked for."""

    def _choose(self) -> Choice:
        reading, signals = self._reading, self._reader.signals
        names: dict[Channel, str | None]
        names = {"ecg": reading.ecg, "resp": reading.resp, "pressure": reading.pressure}
        choice = choose_channels(signals, names, reading.resp_kind)
        if reading.pressure is None and (index := choice.indices.get("pressure")) is not None:
            signal = signals[index]
            is_vague = is_any_pressure(signal.label) and not is_mmhg(signal.label + signal.unit)
            seen = self._glimpse("pressure", index) if is_vague else np.empty(0)
            if len(seen) and not is_arterial(seen):
                del choice.indices["pressure"]
                name = printable(signal.name, 60)
                choice.remarks.append(f"'{name}' is no arterial pressure in mmHg, and is left out")
        if reading.ecg is None and (index := choice.indices.get("ecg")) is not None:
            choice.reference = self._reference_for(index)
            if choice.reference is not None:
                choice.remarks = [r for r in choice.remarks if not r.startswith("--ecg")]
        return choice

    def _glimpse(self, role: Channel, index: int) -> Floats:
        """Some samples from where the sensors are likely to be on."""
        begin, end = self._reader.extent(role, index)
        begin += min((end - begin) / 2, 60 * GLIMPSE_S)
        span = Span(begin, begin + GLIMPSE_S)
        chunks = crop(self._reader.read({role: index}, GLIMPSE_S, span), span)
        samples: Floats = np.concatenate([np.empty(0), *(chunk.samples for chunk in chunks)])
        return samples[np.isfinite(samples)]

    def _reference_for(self, index: int) -> int | None:
        """The second ECG electrode, where a sleep study stores each against one on the head."""
        signals, own = self._reader.signals, self._reader.signals[index]
        twins = [
            i
            for i, s in enumerate(signals)
            if (lead_rank(s.label), s.fs, s.unit, s.stream) == (1, own.fs, own.unit, own.stream)
        ]
        if len(twins) < 2 or twins[0] != index:
            return None
        first, second = (self._glimpse("ecg", i) for i in twins[:2])
        if not (len(first) == len(second) > own.fs and hides_a_lead(first, second)):
            return None
        names = [printable(signals[i].label, 60) for i in twins[:2]]
        self.notes.append(
            f"the beats stand out only in the difference of two electrodes, so the ECG is taken "
            f"as with --ecg '{'-'.join(names)}'"
        )
        return twins[1]

    def _part(self) -> Span:
        since, until = self._reading.since, self._reading.until
        known = self.start, self.duration_s, self._reading.timezone
        begin = 0.0 if since is None else max(seconds_into("--from", since, *known), 0.0)
        if begin >= self.duration_s:
            raise InputError(
                f"--from is {begin:g} s into a recording of {self.duration_s:g} s: give an "
                "earlier time"
            )
        end = math.inf if until is None else seconds_into("--until", until, *known, begin)
        if end <= begin:
            raise InputError(
                f"--until is {end:g} s into the recording: give a time after {begin:g} s"
            )
        return Span(begin, min(end, self.duration_s))

    def _difference(self, seconds: float, span: Span, reference: int) -> Iterator[Chunk]:
        indices = self._choice.indices["ecg"], reference
        for a, b in zip_longest(*(self._reader.read({"ecg": i}, seconds, span) for i in indices)):
            if not (a and b and (a.t, len(a.samples)) == (b.t, len(b.samples))):
                raise InputError(
                    "the two channels of --ecg were not sampled together: give one of them"
                )
            yield replace(a, samples=a.samples - b.samples)

    def chunks(self, seconds: float = 300.0, span: Span | None = None) -> Iterator[Chunk]:
        """Every channel in pieces of about `seconds`, in order of their first samples.

        They cover the span, or else the part that the user asked for.
        """
        end = math.inf if self._reading.until is None else self.part.end
        span = span or Span(self.part.begin, end)
        reference, passes = self._choice.reference, dict[tuple[float, bool], dict[Channel, int]]()
        for role, index in self._choice.indices.items():
            shift_s = self.origin_s + self._reading.delays_s.get(stands_for(role), 0.0)
            passes.setdefault((shift_s, role == "ecg" and reference is not None), {})[role] = index

        def read(shift_s: float, subtracts: bool, chosen: Mapping[Channel, int]) -> Iterator[Chunk]:
            within = span.shifted(shift_s)
            chunks = self._reader.read(chosen, seconds, within)
            if subtracts and reference is not None:
                chunks = self._difference(seconds, within, reference)
            return crop((replace(chunk, t=chunk.t - shift_s) for chunk in chunks), span)

        with blaming(self.path):
            yield from interleave(read(*key, chosen) for key, chosen in passes.items())

    @cached_property
    def marks(self) -> list[Mark]:
        """The recording's own annotations, comments and markers, in order of their onsets."""
        with blaming(self.path):
            marks = self._reader.marks()
        return sorted(mark._replace(onset_s=mark.onset_s - self.origin_s) for mark in marks)

    @property
    def recipe(self) -> str:
        """JSON that says how to open the same recording in the same way, from any folder."""
        parts = [
            {"form": files.form, "paths": [str(path.absolute()) for path in files.paths]}
            for files in (self._files, *self._reading.others)
        ]
        flags = {key: value for key, value in asdict(self._reading).items() if key != "others"}
        return json.dumps({"files": parts, "flags": flags})


def one_recording(path: str | Path | RecordingFiles) -> RecordingFiles:
    files, *more = [path] if isinstance(path, RecordingFiles) else find_recordings([Path(path)])
    if more:
        raise InputError(f"{path} holds {1 + len(more)} recordings: name one of them")
    return files


def open_recording(
    path: str | Path | RecordingFiles, reading: Reading | None = None, **flags: Any
) -> Recording:
    """Open a file, or a folder that holds one recording. `flags` are fields of `Reading`."""
    reading = replace(reading or Reading(), **flags)
    rate, files = reading.rate, one_recording(path)
    if rate is not None and not 0 < rate < math.inf:
        raise InputError(f"--rate must be a positive number of samples a second, not {rate:g}")
    parts = [files, *reading.others]
    if len({part.paths[0].resolve() for part in parts}) < len(parts):
        raise InputError("--with names a file twice: give each file once")
    opened = [
        (part.path, open_reader(part, rate, reading.timezone, len(parts) > 1)) for part in parts
    ]
    with blaming(files.path):
        reader = opened[0][1]
        if reading.others:
            reader = JoinedReader(opened, is_vouched=bool(reading.delays_s))
        if rate is not None and not any(is_near(signal.fs, rate) for signal in reader.signals):
            reader.warnings.append(f"--rate {rate:g} is not used, since the file states its own")
        return Recording(files, reading, reader)


def read_recipe(recipe: str) -> tuple[list[RecordingFiles], dict[str, Any]]:
    """The files of a `Recording.recipe`, the main one first, and the flags of its `Reading`."""
    stored = json.loads(recipe)
    parts = [RecordingFiles(p["form"], tuple(map(Path, p["paths"]))) for p in stored["files"]]
    return parts, stored["flags"]
