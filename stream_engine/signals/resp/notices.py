"""The kernels' log, put into words."""

from stream_engine.arrays import Floats
from stream_engine.events import Notice
from stream_engine.settings import RespSettings
from stream_engine.signals.resp.periodic import PeriodicBreathing
from stream_engine.signals.resp.trace import (
    BREATH,
    CHANGES,
    GAP_EDGE,
    LOOKS_INVERTED,
    UNCONFIRMED,
    USABLE,
)
from stream_engine.signals.stage import APNOEA, APNOEA_S, GAP_REASONS, UNKNOWN, gap_notice

_REASONS = ("", *GAP_REASONS)  # by mark


class Narrator:
    """Turns rows of the log into notices, and keeps each start paired with its end."""

    def __init__(self, settings: RespSettings) -> None:
        self._settings = settings
        self._periodic = PeriodicBreathing()
        self._gap_reason = ""
        self._apnoea_t: float | None = None

    def tell(self, rows: Floats) -> list[Notice]:
        notices: list[Notice] = []
        periodic = self._periodic
        for t, kind, value in rows.tolist():
            if t > periodic.ends_at:
                notices.append(periodic.end())
            if kind == BREATH:
                notices += periodic.add_breath(t, value)
            elif kind == GAP_EDGE:
                notices += self._change_gap(t, int(value))
            elif kind >= CHANGES:
                notices.append(self._warn(t, int(kind)))
            elif kind in (APNOEA, UNKNOWN) or self._apnoea_t is not None:
                notices += self._change_phase(t, int(kind))
        return notices

    def _change_phase(self, t: float, phase: int) -> list[Notice]:
        if phase == UNKNOWN:
            self._periodic.interrupt()
        if phase == APNOEA:
            self._apnoea_t = t
            message = f"Apnoea: no breath for {APNOEA_S:g} s"
            return [Notice(t, "apnoea_start", message, "warning", "resp")]
        if self._apnoea_t is None:
            return []
        length_s, self._apnoea_t = t - self._apnoea_t, None
        if phase == UNKNOWN:
            message = f"The signal was lost after {length_s:.0f} s: this may not have been apnoea"
            return [Notice(t, "apnoea_end", message, "info", "resp", "signal_lost")]
        return [Notice(t, "apnoea_end", f"Apnoea ended after {length_s:.0f} s", "info", "resp")]

    def _change_gap(self, t: float, mark: int) -> list[Notice]:
        before, self._gap_reason = self._gap_reason, _REASONS[mark]
        if mark == USABLE:
            return [gap_notice("resp", t, before, starts=False)]
        start = gap_notice("resp", t, self._gap_reason, starts=True)
        if not before:
            return [start]
        message = "Respiration is still unusable, for another reason"
        return [Notice(t, "gap_end", message, "info", "resp", before), start]

    def _warn(self, t: float, kind: int) -> Notice:
        if kind == UNCONFIRMED:
            message = (
                "The breaths' shape does not confirm --invert-resp, which swaps INS and EXP if it "
                "is wrong: check that inspiration goes down in the raw signal"
            )
            return Notice(t, "resp_polarity_unconfirmed", message, "info", "resp")
        if kind == LOOKS_INVERTED:
            cure = "leave out" if self._settings.invert else "try"
            message = (
                f"Respiration looks upside down, which swaps INS and EXP: {cure} --invert-resp"
            )
            return Notice(t, "resp_polarity", message, "warning", "resp")
        declared = self._settings.kind
        likely = "flow" if declared == "belt" else "belt"
        message = (
            f"Respiration is declared as {declared} but looks like {likely}, which shifts INS "
            f"and EXP: try --resp-kind {likely}"
        )
        return Notice(t, "resp_kind", message, "warning", "resp")
