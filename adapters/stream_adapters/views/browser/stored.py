"""What the view shows of a store, read once into arrays.

The store is not held open, since a reader would keep a live run's journal from being emptied.
"""

import json
from collections import Counter, defaultdict
from functools import cached_property
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from stream_adapters.results.store import Results
from stream_adapters.views.browser.traces import (
    Json,
    Trace,
    Window,
    column_starts,
    listed,
    mean_line,
)
from stream_adapters.views.report.episodes import episodes
from stream_engine.arrays import Floats
from stream_engine.events import BEAT_LABELS, REASONS, Mark
from stream_engine.signals.stage import GRID_HZ, LONGEST_INTERVAL_S, NORMAL

FITS = ("all", "ins", "exp")
BANDS = ("hf", "lf", "breath")
COLUMNS_A_BEAT = 8  # with less room, the marks of normal beats would hide the ECG
COLUMNS_A_BREATH = 6
COLUMNS_A_MARKER = 6
COLUMNS_A_MEAN = 3
LATE_S = 30.0  # results that begin later are of a part of the recording
ONE_RUN_S = 3.0  # rejected beats this close together are one stop for the eye


def _columns(results: Results, table: str, *expressions: str) -> Floats:
    """One row for each expression, in order of time. NULL becomes NaN."""
    cursor = results.query(f"SELECT {', '.join(expressions)} FROM {table} ORDER BY t")
    pages = [np.empty((0, len(expressions)))]
    while page := cursor.fetchmany(10_000):
        pages.append(np.array(page, float))
    return np.ascontiguousarray(np.concatenate(pages).T)


def _doubts(results: Results) -> list[tuple[float, float, str, bool]]:
    """Stretches of windows that are not all 'ok': why, and whether ALL itself is withheld."""
    hop_s = results.header.settings.rolling.hop_s
    verdicts = ", ".join(f"{fit}_status, {fit}_reasons" for fit in FITS)
    rows = results.query(f"SELECT t, {verdicts} FROM rolling ORDER BY t")
    stretches = []
    for verdict, run in groupby(rows, key=itemgetter(slice(1, None))):
        fits = defaultdict(list)
        for fit, status, reasons in zip(FITS, verdict[::2], verdict[1::2], strict=True):
            if status != "ok":
                why = "; ".join(REASONS.get(code, code) for code in reasons.split(";"))
                fits[f"{status}: {why}"].append(fit.upper())
        if fits:
            times = [row[0] for row in run]
            text = ". ".join(
                why if len(names) == len(FITS) else f"{' and '.join(names)} {why}"
                for why, names in fits.items()
            )
            stretches.append((times[0] - hop_s, times[-1], text, verdict[0] == "withheld"))
    return stretches


class Stored:
    def __init__(self, results: Results) -> None:
        self.header, self.duration_s = results.header, max(results.duration_s, 1.0)
        self.marks = list(results.events(Mark))
        codes = " ".join(f"WHEN '{label}' THEN {code}" for code, label in enumerate(BEAT_LABELS))
        self._t, self._rr_ms, labels = _columns(
            results, "beats", "t", "rr_ms", f"CASE label {codes} END"
        )
        self._labels = np.nan_to_num(labels, nan=len(BEAT_LABELS) - 1).astype(int)
        is_normal = self._labels == NORMAL
        self._counts = is_normal & np.append(False, is_normal[:-1])
        self._nn = Trace.of(self._t[self._counts], self._rr_ms[self._counts], LONGEST_INTERVAL_S)
        self._breaths = _columns(results, "breaths", "t", "t_exp", "t_end")
        t, mmhg = _columns(results, "systoles", "t", "mmhg")
        self._systoles = Trace.of(t, mmhg, LONGEST_INTERVAL_S)
        names = [
            f"{fit}_coherence_{band}{part}"
            for fit in FITS
            for band in BANDS
            for part in ("", "_threshold")
        ]
        self._window_t, *coherences = _columns(results, "rolling", "t", *names)
        self._coherences = dict(zip(names, coherences, strict=True))
        self._doubts = _doubts(results)
        self._episodes = sorted(episodes(results), key=lambda episode: episode.notice.t)
        self._flow_blocks = results.query(
            "SELECT t, samples FROM flow WHERE samples != '[]' ORDER BY t"
        ).fetchall()

    @cached_property
    def flow(self) -> Trace:
        """What the analyses read of the breathing. It stands in where there is no signal."""
        blocks = ((end, np.array(json.loads(text), float)) for end, text in self._flow_blocks)
        return Trace.joined(
            [
                Trace.of(end - np.arange(len(x), 0, -1) / GRID_HZ, x, 2 / GRID_HZ)
                for end, x in blocks
            ]
        )

    def about(self) -> Json:
        """What does not depend on the window."""
        header, settings = self.header, self.header.settings
        whole = Window(0.0, self.duration_s, 600)
        gaps = (episode.notice.t for episode in self._episodes if episode.name == "gap")
        first_s = min((*self._t[:1], *self._breaths[0, :1], *gaps), default=0.0)
        return {
            "subject": header.subject,
            "source": header.source,
            "start": header.start,
            "timezone": settings.timezone,
            "duration_s": self.duration_s,
            "begin_s": float(first_s) if first_s > LATE_S else 0.0,
            "window_s": settings.rolling.window_s,
            "inverted": settings.resp.invert,
            "derived": settings.resp.kind == "ecg",
            "has_breathing": bool(self._breaths.size or self._flow_blocks),
            "beats": len(self._t),
            "rejected_beats": int(np.sum(self._labels != NORMAL)),
            "overview": mean_line(self._nn.t, self._nn.low, whole, LONGEST_INTERVAL_S),
            "doubts": self._doubts,
            "episodes": [
                {
                    "t": e.notice.t,
                    "duration_s": e.duration_s or 0.0,
                    # An apnoea's notice tells only how long it had lasted by then.
                    "text": "Apnoea" if e.name == "apnoea" else e.notice.message,
                    "name": e.name,
                    "channel": e.notice.channel,
                }
                for e in self._episodes
                if e.notice.level != "info" or e.duration_s
            ],
            "rejected": self._rejected_runs(),
        }

    def _rejected_runs(self) -> list[Json]:
        rejected = np.flatnonzero(self._labels != NORMAL)
        t, labels = self._t[rejected].tolist(), self._labels[rejected].tolist()
        starts = np.flatnonzero(np.diff(t, prepend=-np.inf) > ONE_RUN_S).tolist()
        return [
            {
                "t": t[a],
                "duration_s": t[b - 1] - t[a],
                "text": ", ".join(f"{n} {BEAT_LABELS[c]}" for c, n in Counter(labels[a:b]).items()),
            }
            for a, b in pairwise([*starts, len(t)])
        ]

    def seen_in(self, window: Window, band: str) -> Json:
        breaths = self._breaths[:, window.within(self._breaths[0], beyond=1)]
        has_room = breaths.shape[1] * COLUMNS_A_BREATH <= window.columns
        coarse = window._replace(columns=max(1, window.columns // COLUMNS_A_MEAN))
        hop_s = self.header.settings.rolling.hop_s
        return {
            "beats": self._beats(window),
            "rr": self._nn.seen_in(window).line(),
            "systoles": self._systoles.seen_in(window).line() if len(self._systoles.t) else None,
            "breaths": breaths.T.tolist() if has_room else None,
            "coherence": {
                f"{fit}{part}": mean_line(
                    self._window_t, self._coherences[f"{fit}_coherence_{band}{part}"], coarse, hop_s
                )
                for fit in FITS
                for part in ("", "_threshold")
            },
        }

    def _beats(self, window: Window) -> Json:
        """Every beat where there is room, and else as many rejected ones as fit."""
        part = window.within(self._t)
        shown: Any = np.arange(len(self._t))[part]
        is_all = len(shown) * COLUMNS_A_BEAT <= window.columns
        if not is_all:
            shown = shown[self._labels[shown] != NORMAL]
            shown = shown[column_starts(self._t[shown], COLUMNS_A_MARKER * window.step_s)]
        return {
            "all": is_all,
            "t": self._t[shown].tolist(),
            "rr_ms": listed(self._rr_ms[shown]),
            "label": [BEAT_LABELS[code] for code in self._labels[shown]],
            "counts": self._counts[shown].tolist(),
        }
