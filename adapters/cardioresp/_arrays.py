"""Arrays and MNE's `Raw` as a file, which the job then reads like any other."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stream_adapters.files.bundle import BUNDLE_SUFFIX, write_bundle
from stream_adapters.files.channels import LEAVE_OUT, choose_channels
from stream_adapters.files.labels import role_of
from stream_adapters.files.reader import Mark, Signal
from stream_engine.arrays import Floats
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS
from stream_engine.marks import is_bad

LIKE_LENGTHS = 0.9  # an array that is shorter than this share of another was sampled more slowly
_LABELS = {"ecg": "ECG", "resp": "Resp", "pressure": "ABP"}


def _samples(role: str, given: Any) -> Floats:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        samples: Floats = np.ma.filled(np.ma.asarray(given, float), np.nan).squeeze()
    except (TypeError, ValueError):
        raise InputError(f"{role} must be an array of numbers, or a recording be given") from None
    if samples.ndim != 1 or not len(samples):
        raise InputError(f"{role} must be one channel's samples, not of shape {np.shape(given)}")
    return samples


def _rate(role: str, fs: Any) -> float:
    try:
        rate = float(fs[role] if isinstance(fs, Mapping) else fs)
    except (KeyError, TypeError, ValueError):
        rate = math.nan
    if not 0 < rate < math.inf:
        raise InputError(
            f"give the samples a second of {role}, as in fs=250 or fs={{'ecg': 250, 'resp': 25}}"
        )
    return rate


def bundle_arrays(folder: Path, arrays: Mapping[str, Any], fs: Any) -> Path:
    tracks = {
        role: (Signal(_LABELS[role], _rate(role, fs)), _samples(role, given))
        for role, given in arrays.items()
        if given is not None
    }
    if not tracks:
        raise InputError("give a path, an MNE Raw, or arrays as in analyze(ecg=x, resp=y, fs=250)")
    lengths_s = {role: len(samples) / signal.fs for role, (signal, samples) in tracks.items()}
    if min(lengths_s.values()) < LIKE_LENGTHS * max(lengths_s.values()):
        told = " and ".join(f"{role} lasts {seconds:g} s" for role, seconds in lengths_s.items())
        raise InputError(
            f"{told}: give each its own rate, as in fs={{'ecg': 250, 'resp': 25}}, or fill the "
            "shorter with NaN"
        )
    return write_bundle(folder / f"arrays{BUNDLE_SUFFIX}", list(tracks.values()))


def bundle_raw(
    folder: Path, raw: Any, channels: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[Path, dict[str, str]]:
    """The file, and the channels to name. It holds only those that the analysis may want."""
    if not all(hasattr(raw, name) for name in ("first_time", "annotations", "get_data")):
        raise InputError(
            f"{type(raw).__name__} is neither a path nor an MNE Raw: give arrays by name, as in "
            "analyze(ecg=x, resp=y, fs=250)"
        )
    fs, types = float(raw.info["sfreq"]), raw.get_channel_types()
    signals = [Signal(label, fs) for label in raw.ch_names]
    good = [i for i, label in enumerate(raw.ch_names) if label not in raw.info["bads"]]
    names = {role: None if channels[role] is None else str(channels[role]) for role in CHANNELS}
    for role in CHANNELS:  # a channel's type says more than its name
        typed = [i for i in good if types[i] == role]
        is_derived = role == "resp" and options.get("resp_kind") == "ecg"
        if names[role] is None and len(typed) == 1 and not is_derived:
            names[role] = f"#{typed[0]}"
    named: dict[str, list[int]] = {}
    if any(name and name.casefold() != LEAVE_OUT for name in names.values()):
        choice = choose_channels(signals, {r: name or LEAVE_OUT for r, name in names.items()}, None)
        named = {role: [index] for role, index in choice.indices.items()}
        if choice.reference is not None:
            named["ecg"].append(choice.reference)
    evident = [i for i in good if (r := role_of(signals[i].label)) and names.get(r) is None]
    kept = sorted({*evident, *(index for indices in named.values() for index in indices)})
    if not kept:
        choose_channels([signals[i] for i in good] or signals, names, None)  # which says why
    given = {role: name for role, name in names.items() if name} | {
        role: "-".join(f"#{kept.index(index)}" for index in indices)
        for role, indices in named.items()
    }
    date = raw.info["meas_date"]
    marks = [
        # A mark without a length would last until the next, but MNE's "BAD boundary" is a seam.
        Mark(onset - raw.first_time, length_s or is_bad(label) / fs, label)
        for onset, length_s, label in zip(
            raw.annotations.onset.tolist(),
            raw.annotations.duration.tolist(),
            raw.annotations.description.tolist(),
            strict=True,
        )
        if label != "EDGE boundary"
    ]
    tracks = list(zip([signals[i] for i in kept], raw.get_data(picks=kept), strict=True))
    start = date and date.timestamp() + raw.first_time
    return write_bundle(folder / f"raw{BUNDLE_SUFFIX}", tracks, start, marks), given
