"""Reads MATLAB files up to version 7 through SciPy, which holds them in memory.

LabChart's export is one long vector with tables of where each block lies. In any other file, each
long vector and each column of a long matrix is a signal, named after its variable or by a list of
labels. Its rate is in the variable that is named most like it, or else comes from a time vector.
"""

import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_adapters.files.arrays import ArrayReader, Stretch
from stream_adapters.files.delimited.timeline import Stamps
from stream_adapters.files.intervals import chain, interval_signal, interval_unit_ms
from stream_adapters.files.labels import names_intervals, role_of, words
from stream_adapters.files.packing import BLOCK_BYTES, check_growth
from stream_adapters.files.reader import Mark, Signal, library_errors, place_blocks, unix_time
from stream_engine.errors import InputError
from stream_engine.signals.stage import RATE_LIMITS_HZ

HEADER_BYTES = 128
COMPRESSED = 15
LEAST_SAMPLES = 20
MOST_COLUMNS = 512
MOST_DEPTH = 6
SAME_LENGTH = 0.02
DAY_ONE = 367  # MATLAB's number for the first day of year 1
_RATE = re.compile(r"\b(fs|sr|sf|srate|sfreq|fsample|hz|(sampl\w* ?)?(rate|freq\w*))\b")
_TIME = re.compile(r"(.* )?(t|tm|times?|timestamps?)( (s|sec|ms))?")

Variables = Mapping[str, Any]
Tracks = list[tuple[Signal, list[Stretch]]]


def _check_size(path: Path) -> None:
    """Version 7 compresses each variable, and SciPy unpacks it whatever its size."""
    with path.open("rb") as file:
        header, unpacked = file.read(HEADER_BYTES), 0
        if header.startswith(b"MATLAB 7.3"):
            raise InputError("it is a MATLAB 7.3 file, which is not read: save it with '-v7'")
        while header.startswith(b"MATLAB") and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack("<2I" if header.endswith(b"IM") else ">2I", tag)
            end, unpacker = file.tell() + size, zlib.decompressobj()
            while kind == COMPRESSED and (block := file.read(min(end - file.tell(), 1 << 12))):
                with library_errors("MATLAB"):
                    unpacked += len(unpacker.decompress(block, 8 * BLOCK_BYTES))
                check_growth(file.tell(), unpacked)
            file.seek(end)


def _flatten(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Every array or list of texts, under a name such as data.ecg.fs."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if not key.startswith("__") and depth < MOST_DEPTH:
                yield from _flatten(f"{name}.{key}" if name else key, inner, depth + 1)
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        items = list(value) if isinstance(value, list) else value.ravel().tolist()
        if all(isinstance(item, str) or not np.size(item) for item in items):
            yield name, np.array([item if isinstance(item, str) else "" for item in items])
        elif depth < MOST_DEPTH:
            for number, item in enumerate(items[:MOST_COLUMNS], 1):
                yield from _flatten(f"{name}({number})", item, depth + 1)
    else:
        yield name, np.asarray(value)


def _texts(variables: Variables, pattern: str, count: int) -> list[str] | None:
    """The list of so many texts whose variable is named like the pattern."""
    for name, value in variables.items():
        if value.dtype.kind == "U" and value.size == count and re.search(pattern, name.lower()):
            return [text.strip() for text in value.ravel().tolist()]
    return None


def _vectors(variables: Variables) -> Iterator[tuple[str, str, str, NDArray[Any]]]:
    """Each signal's variable, label, unit and samples."""
    for name, value in variables.items():
        if value.dtype.kind in "iuf" and value.ndim in (1, 2) and max(value.shape) >= LEAST_SAMPLES:
            rows = np.atleast_2d(value if value.shape[0] < value.shape[-1] else value.T)
            labels = _texts(variables, r"(labels?|names|titles|channels)$", len(rows))
            units = _texts(variables, r"(?<!isi_)units?$", len(rows)) or [""] * len(rows)
            if len(rows) == 1 and (role_of(name) or _TIME.fullmatch(words(name)) or not labels):
                labels, units = [name], [""]
            if labels is None:
                labels = [f"{name} {i}" for i in range(len(rows))]
                labels[0] += " time" * bool(np.all(rows[0][1:] > rows[0][:-1]))
            if len(rows) <= MOST_COLUMNS:
                yield from zip([name] * len(rows), labels, units, rows, strict=True)


def _rates(variables: Variables) -> dict[str, float]:
    numbers = {
        n: float(v.item()) for n, v in variables.items() if v.size == 1 and v.dtype.kind in "iuf"
    }
    rates = {name: hz for name, hz in numbers.items() if _RATE.search(_spaced(name)) and hz > 0}
    if numbers.get("isi", 0) > 0:  # AcqKnowledge's interval between samples
        in_ms = str(variables.get("isi_units", "ms")).lower().startswith("m")
        rates["fs"] = (1000 if in_ms else 1) / numbers["isi"]
    return {name: hz for name, hz in rates.items() if not re.search("heart|pulse", name.lower())}


def _spaced(name: str) -> str:
    return words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def _stated_hz(name: str, rates: Mapping[str, float]) -> tuple[float | None, bool]:
    """The rate for a variable, and whether it is stated for that one alone."""
    own, role = set(_spaced(name).split()), role_of(name)

    def kinship(rate: str) -> int:
        named = role_of(_RATE.sub("", _spaced(rate)))
        if named and named != role:
            return -1
        return len(own & set(_spaced(rate).split())) + MOST_DEPTH * bool(named)

    closest = max(map(kinship, rates), default=-1)
    found = {hz for rate, hz in rates.items() if kinship(rate) == closest >= 0}
    return (found.pop() if len(found) == 1 else None), closest >= MOST_DEPTH


def _timed(label: str, t: NDArray[Any], samples: NDArray[Any]) -> list[Stretch]:
    stamps = Stamps([t.astype(np.float64)])
    in_ms = words(label).endswith("ms") or 1 / stamps.period < RATE_LIMITS_HZ["resp"][0]
    timeline = stamps.timeline(1e-3 if in_ms else 1.0)
    whole, ends = Stretch.of(samples, timeline.fs), [row for row, _ in timeline.runs[1:]] + [len(t)]
    return [whole.part(row, end, at) for (row, at), end in zip(timeline.runs, ends, strict=True)]


def _arrays(variables: Variables, rate: float | None, warnings: list[str]) -> Tracks:
    vectors, rates = list(_vectors(variables)), _rates(variables)
    times = {
        len(v): (label, v)
        for _, label, _, v in vectors
        # One that rises by 1 may only count the samples.
        if _TIME.fullmatch(_spaced(label)) and (v[1] - v[0] != 1 or label.endswith("ms"))
    }
    tracks: Tracks = []
    sharing: dict[str, int] = {}
    rateless = []
    for name, label, unit, samples in vectors:
        stated, is_own = _stated_hz(name, rates)
        if _TIME.fullmatch(_spaced(label)):
            continue
        if names_intervals(label) and (unit_ms := interval_unit_ms(samples)):
            stretches = chain(samples * unit_ms, None, warnings).stretches
            tracks.append((interval_signal(label, unit_ms), stretches))
        elif fs := stated if is_own else rate or stated:
            tracks.append((Signal(label, fs, unit), [Stretch.of(samples, fs)]))
            if role_of(label) and not is_own:
                sharing[label] = len(samples)
        elif len(samples) in times:
            stretches = _timed(*times[len(samples)], samples)
            tracks.append((Signal(label, stretches[0].fs, unit), stretches))
        else:
            rateless.append(label)
    if sharing and min(sharing.values()) < (1 - SAME_LENGTH) * max(sharing.values()):
        raise InputError(
            f"{' and '.join(sharing)} differ in length, so one rate cannot fit them all: save the "
            "rate of each, in variables such as fs_ecg and fs_resp"
        )
    if any(map(role_of, rateless)) or (rateless and not tracks):
        raise InputError("it states no sampling rate, as in a variable fs: give --rate HZ")
    return tracks


class MatlabReader(ArrayReader):
    def __init__(self, path: Path, rate: float | None, timezone: str) -> None:
        from scipy.io import loadmat

        _check_size(path)
        with library_errors("MATLAB"), path.open("rb") as file:
            variables = dict(_flatten("", loadmat(file, simplify_cells=True)))
        faults: list[str] = []
        self._marks: list[Mark] = []
        if variables.keys() >= {"data", "datastart", "dataend", "samplerate", "titles"}:
            with library_errors("LabChart's MATLAB export"):
                tracks = self._labchart(variables, timezone, faults)
        else:
            tracks = _arrays(variables, rate, faults)
        super().__init__(tracks)
        self.warnings += faults

    def _labchart(self, variables: Variables, timezone: str, faults: list[str]) -> Tracks:
        titles = [title.strip() for title in variables["titles"].ravel().tolist()]
        firsts, lasts, rates = (
            variables[key].reshape(len(titles), -1)
            for key in ("datastart", "dataend", "samplerate")
        )
        filled = (firsts > 0) & (rates > 0)
        lengths_s = np.where(filled, (lasts - firsts + 1.0) / np.where(filled, rates, 1), 0).max(0)
        days = np.ravel(variables.get("blocktimes", np.zeros(len(lengths_s)))).tolist()
        starts = [
            round(unix_time(datetime.min + timedelta(day - DAY_ONE), timezone), 3)  # noqa: DTZ901
            if day > 2 * DAY_ONE
            else None
            for day in days
        ]
        self.start = starts[0]
        times = place_blocks(list(zip(starts, lengths_s.tolist(), strict=True)), faults)
        if np.size(comments := variables.get("com", ())) >= 5:
            texts, ticks_hz = variables["comtext"].ravel(), variables["tickrate"].ravel()
            for _, block, tick, _, text in comments.reshape(-1, 5).astype(int).tolist():
                onset_s = times[block - 1] + tick / float(ticks_hz[block - 1])
                self._marks.append(Mark(onset_s, 0.0, str(texts[text - 1]).strip()))
        units = ["", *np.ravel(variables.get("unittext", ())).tolist()]
        unit_of = np.reshape(variables.get("unittextmap", 0 * firsts), firsts.shape).max(axis=1)
        tracks: Tracks = []
        for i, title in enumerate(titles):
            stretches = [
                Stretch.of(variables["data"][int(a) - 1 : int(b)], float(fs), t)
                for a, b, fs, t in zip(firsts[i], lasts[i], rates[i], times, strict=True)
                if a > 0 and fs > 0
            ]
            if stretches:
                unit = units[max(int(unit_of[i]), 0)].strip()
                tracks.append((Signal(title, stretches[0].fs, unit), stretches))
        return tracks

    def marks(self) -> list[Mark]:
        return self._marks
