"""Recent events, and the state of signals and connections."""

from datetime import datetime
from operator import itemgetter

from stream_adapters.views.dashboard import words
from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.subject import Subject
from stream_adapters.views.dashboard.theme import Ink
from stream_adapters.views.dashboard.ward import Ward
from stream_engine.events import CHANNELS, Notice
from stream_engine.signals.stage import CHANNEL_NAMES

LEVELS = {"info": (" ", Ink.TEXT), "warning": ("!", Ink.WARNING), "error": ("!", Ink.ERROR)}
MESSAGE_COLUMN = 11
TWO_COLUMNS = 70


def events(canvas: Canvas, ward: Ward, subject: Subject | None, skip: int = 0) -> None:
    """The service's events and the subject's, newest first."""
    heard: list[tuple[float, Notice, Subject | None]]
    heard = [(at, notice, None) for at, notice in ward.notices]
    heard += [(at, notice, subject) for at, notice in subject.notices] if subject else []
    y = 0
    for _, notice, about in sorted(heard, key=itemgetter(0))[::-1][skip:]:
        if y >= canvas.height:
            return
        time = (
            about.clock(notice.t)
            if about
            else f"{datetime.fromtimestamp(notice.t, ward.zone):%H:%M:%S}"
        )
        mark, ink = LEVELS[notice.level]
        canvas.write(0, y, time, Ink.MUTED)
        canvas.write(MESSAGE_COLUMN - 2, y, mark, ink)
        y = max(y + 1, canvas[:, MESSAGE_COLUMN:].paragraph(y, notice.message, ink))


def quality(canvas: Canvas, subject: Subject) -> None:
    body, status = canvas.titled("QUALITY"), subject.status
    if status is None or subject.lapse:
        body.write(0, 0, subject.why_no_result, Ink.MUTED)
        return
    channels, window = body.columns(1, 1) if body.width >= TWO_COLUMNS else (body, body[:0])
    for y, channel in enumerate(CHANNELS):
        state = subject.channel_state(channel)
        ink = Ink.GOOD if state == "ok" else Ink.MUTED if state == "absent" else Ink.WARNING
        channels.write(0, y, CHANNEL_NAMES[channel])
        channels.write(13, y, words.channel_state(state), ink)
    lost = f"{status.dropped} dropped, {status.malformed} malformed"
    channels.write(0, len(CHANNELS), "Packets")
    channels.write(13, len(CHANNELS), lost, Ink.WARNING if has_losses(subject) else Ink.GOOD)
    if r := subject.rolling:
        window.write(0, 0, f"Window {r.window_s:.0f} s, {r.estimator} estimator")
        window.write(0, 1, f"Rows INS {r.ins.rows}, EXP {r.exp.rows}, ALL {r.all.rows}")
        sdnn, rmssd = words.number(r.sdnn_ms, 0), words.number(r.rmssd_ms, 0)
        window.write(0, 2, f"SDNN {sdnn} ms, RMSSD {rmssd} ms")
        window.write(0, 3, f"Ti {words.number(r.ti_s, 1)} s, Te {words.number(r.te_s, 1)} s")


def has_losses(subject: Subject) -> bool:
    return subject.status is not None and subject.status.dropped + subject.status.malformed > 0
