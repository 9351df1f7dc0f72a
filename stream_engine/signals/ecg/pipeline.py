"""One frame's way through the detector, and the gaps that open when beats cannot be trusted.

A gap opens at a fault in the samples, or after the last beat when no convincing one has followed.
It closes only when a beat is found again, so a flickering electrode makes one gap and not many.
"""

from typing import Any

import numpy as np

from stream_engine.arrays import Floats
from stream_engine.jit import kernel, subkernel
from stream_engine.signals.ecg.candidates import CANDIDATES, EDGE_S, QUEUE, gather
from stream_engine.signals.ecg.faults import FAULTS, LEAD_OFF, MOTION, inspect, prepare_faults
from stream_engine.signals.ecg.filters import FRAME, RATE_HZ, TRACES, advance, background, resample
from stream_engine.signals.ecg.labels import LABELLER, admit, prepare_labeller, release
from stream_engine.signals.ecg.lock import heartbeat_interval
from stream_engine.signals.ecg.outbox import GAP_END, GAP_START, MARK, OUTBOX, collect, post
from stream_engine.signals.ecg.selection import (
    REFRACTORY_S,
    TRACK,
    follow,
    next_beat,
    pass_over,
    restart,
    weigh,
)
from stream_engine.signals.ecg.shapes import TEMPLATE, TEMPLATES, learn

LOOK_AHEAD_S = 0.9  # with the filters and the frame, a beat is marked within 1.45 s
PLAIN_MATCH = 0.9  # a candidate this like a template, and with this much evidence, need not wait
PLAIN_EVIDENCE = 5.0
FAINTEST = 0.05  # of the usual beat: weaker humps are not worth describing

# A beat is sure if it stands this far above the background: the first if it matches a template.
SURE_MATCH = 0.81
SURE_PROMINENCE = 2.1
CLEAR_PROMINENCE = 7.0
TRUST_GAIN = 0.2  # trust is the recent share of sure beats
FIRST_TRUST = 1.7  # enough to last until there is a template to match
TRUSTED = 0.5  # above this, a sure beat keeps the lock
DOUBTED = 0.4  # below this, only sure beats are reported
JOLT = 1.8  # times the usual height: an unsure beat on so large a swing opens a gap,
SHAKEN = 0.75  # if trust is below this

SILENCE_S = 4.0  # two beats at 30 a minute; the lock is lost after it
SWAMPED_S = 2.0  # in loud noise a gap opens this soon
LOUD = 0.12  # background over the usual beat, which tells motion from a detached lead
LOUD_FRAMES = np.int64(16)
T_WAVES = 4  # so many beats in a row behind steeper humps are T waves, and the lock is wrong
GAP_LAG_S = 2.5  # a gap's end can be dated this far before the beat that proves it
P_WAVE_SIZE = 0.3  # when beats stop, humps this much weaker and blunter are P waves going on alone
P_WAVE_SHARPNESS = 0.85
LEVEL_FADE = 0.998  # each frame without a lock: within a few minutes any size is believed again
PROVEN = 3  # intervals; a first lock lost sooner may have been on bad samples, and sets no size

TICK_S = 1e-6
NO_GAP = -1

STATE = np.dtype(
    [
        ("traces", TRACES),
        ("faults", FAULTS),
        ("queue", CANDIDATES),
        ("templates", TEMPLATE, TEMPLATES),
        ("track", TRACK),
        ("labeller", LABELLER),
        ("outbox", OUTBOX),
        ("locked", "i8"),
        ("is_proven", "i8"),  # whether any lock has lasted
        ("in_wake", "i8"),  # beats in a row that came in the wake of a steeper hump
        ("trust", "f8"),
        ("sure_t", "f8"),
        ("gap", "i8"),  # the reason for the open gap
        ("settled", "f8"),
    ]
)


def new_state() -> Any:
    """An array of one `STATE`, as it is before the first sample."""
    state = np.zeros(1, STATE)
    state["gap"], state["settled"] = NO_GAP, -TICK_S
    state["traces"]["holding"] = True
    state["track"]["t"] = -np.inf
    prepare_faults(state["faults"])
    prepare_labeller(state["labeller"])
    return state


@subkernel
def _open_gap(state: Any, t: float, reason: np.int64) -> None:
    release(state.labeller, state.templates, np.nan, state.outbox)
    if state.gap == NO_GAP:
        state.gap = reason
        state.settled = max(t, state.settled + TICK_S, state.track.t + TICK_S)
        post(state.outbox, float(GAP_START), state.settled, np.nan, float(reason))


@subkernel
def _accept(state: Any, beat: Any) -> None:
    prominence = beat.strength / beat.background
    is_sure = prominence > (SURE_PROMINENCE if beat.match > SURE_MATCH else CLEAR_PROMINENCE)
    state.trust += TRUST_GAIN * (is_sure - state.trust)
    if is_sure and state.trust > TRUSTED:
        state.sure_t = beat.t
    is_jolt = beat.height > JOLT * state.track.stature * state.track.level
    if not is_sure and is_jolt and state.trust < SHAKEN:
        _open_gap(state, state.track.t + REFRACTORY_S, MOTION)
    if not is_sure and (state.trust < DOUBTED or state.gap == MOTION):
        return
    if state.gap != NO_GAP:
        usable_t = state.faults.end
        if not state.settled < usable_t < beat.t:
            usable_t = max(beat.t - REFRACTORY_S, state.settled + TICK_S)
        post(state.outbox, float(GAP_END), usable_t, np.nan, float(state.gap))
        state.gap = NO_GAP
    post(state.outbox, float(MARK), beat.t, np.nan, 0.0)
    kind = learn(state.templates, beat)
    follow(state.track, beat, kind == state.labeller.normal)
    state.is_proven |= state.track.count >= PROVEN
    admit(state.labeller, state.templates, kind, beat, state.outbox)
    state.settled = beat.t - TICK_S
    state.in_wake = (state.in_wake + 1) * beat.in_wake


@subkernel
def _seek_lock(state: Any, due_t: float) -> None:
    queue, track = state.queue, state.track
    track.level *= LEVEL_FADE if state.is_proven else 0.0
    while queue.decided < queue.count and queue.ring[queue.decided % QUEUE].t <= due_t:
        one = queue.ring[queue.decided % QUEUE]
        is_weak = one.strength < P_WAVE_SIZE * track.level
        if not (is_weak and one.sharpness < P_WAVE_SHARPNESS * track.sharpness):
            rr_s = heartbeat_interval(queue, state.traces, queue.decided)
            if rr_s > 0:
                state.locked, state.trust, state.sure_t = True, FIRST_TRUST, one.t
                restart(track, one, rr_s)
                return
        queue.decided += 1


@subkernel
def _decide(state: Any, due_t: float) -> None:
    """Accept or reject the candidates up to a time, and any that need not wait."""
    queue, track = state.queue, state.track
    for number in range(queue.decided, queue.count):
        one = queue.ring[number % QUEUE]
        if one.match > PLAIN_MATCH and one.t < queue.seen_t - REFRACTORY_S:
            weigh(track, state.traces, one)
            if one.evidence > PLAIN_EVIDENCE and one.t < state.faults.unreported_t:
                due_t = max(due_t, one.t)
    chosen = -1
    while queue.decided < queue.count and queue.ring[queue.decided % QUEUE].t <= due_t:
        one = queue.ring[queue.decided % QUEUE]
        if chosen < queue.decided:
            chosen = next_beat(track, queue, state.traces)
        if chosen == queue.decided and one.t > state.settled + 2 * TICK_S:
            _accept(state, one)
        else:
            pass_over(track, one)
        queue.decided += 1


@subkernel
def _mind_lock(state: Any, due_t: float) -> None:
    track = state.track
    if state.in_wake >= T_WAVES:
        for k in range(TEMPLATES):
            state.templates[k].weight = 0.0
        state.locked = state.in_wake = 0
        _open_gap(state, track.t + REFRACTORY_S, MOTION)
    heard_t = min(state.sure_t, state.settled) if state.gap == NO_GAP else state.sure_t
    is_lost = due_t - heard_t > SILENCE_S
    if is_lost or (state.locked and due_t - track.t > max(SWAMPED_S, 2 * track.rr_s)):
        is_loud = background(state.traces, due_t, LOUD_FRAMES) > LOUD * track.level > 0
        if is_lost or (is_loud and track.t > 0):
            _open_gap(state, track.t + REFRACTORY_S, MOTION if is_loud else LEAD_OFF)
        state.locked &= not is_lost
    if state.gap != NO_GAP:
        state.settled = max(state.settled, due_t - GAP_LAG_S)


@kernel
def run(
    states: Any,
    raw: Floats,
    first: int,
    frames: int,
    fs: float,
    taps: Floats,
    end: int,
    rows: Floats,
) -> int:
    """Take some frames out of `raw`, and give the number of `rows` filled.

    `raw` starts at sample number `first`. From number `end` on, it is padding after the last.
    """
    state = states[0]
    traces, faults, queue = state.traces, state.faults, state.queue
    step, end_t, count = fs / RATE_HZ, end / fs, 0
    for _ in range(frames):
        start = int(traces.frames * FRAME * step)
        stop = min(int((traces.frames + 1) * FRAME * step), end)
        if start < stop:
            inspect(faults, traces.frames, raw[start - first : stop - first], start, fs)
        resample(traces, raw, first, step, taps)
        advance(traces)
        gather(queue, traces, faults, state.templates, FAINTEST * state.track.level * state.locked)

        is_interrupted, has_ended = queue.seen_t > faults.unreported_t, queue.seen_t > end_t
        due_t = end_t - EDGE_S if has_ended else queue.seen_t - LOOK_AHEAD_S
        decide_t = faults.unreported_t if is_interrupted else due_t
        if not state.locked:
            _seek_lock(state, decide_t)
        if state.locked:
            _decide(state, decide_t)
        if is_interrupted:
            _open_gap(state, faults.unreported_t, faults.reason)
            faults.unreported_t = np.inf
        _mind_lock(state, due_t)
        if has_ended:
            release(state.labeller, state.templates, np.nan, state.outbox)
            if state.track.t < 0:
                _open_gap(state, 0.0, LEAD_OFF)
            state.settled = max(state.settled, end_t)
        count = collect(state.outbox, rows, count)
    return count
