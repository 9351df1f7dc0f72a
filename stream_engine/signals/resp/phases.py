"""The breath cycle as a state machine on the drive.

Inspiration begins with an inflow that is large for the moment at which it comes: soon after a
breath it must be over a third of the recent ones, which rebounds and ripples are not, and once a
breath is due a small one will do. Expiration begins with an outflow that is large beside that same
inspiration, and lasts through the pause. A pause of `APNOEA_S` is an apnoea, but only between
breaths: silence after a gap, from the start, or for longer than anyone holds a breath, is a
detached sensor.
"""

from stream_engine.jit import subkernel
from stream_engine.signals.resp.habit import LENGTH, OUT_PEAK, PEAK, VOLUME, fade, is_known, learn
from stream_engine.signals.resp.onsets import inflow_onset, outflow_onset
from stream_engine.signals.resp.refit import REFIT, follow_faint, is_proved, start_over
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.shape import examine
from stream_engine.signals.resp.sharpen import sharpen, shoulder
from stream_engine.signals.resp.smoothing import DELAY, noise
from stream_engine.signals.resp.trace import (
    BREATH,
    LONG_AGO,
    RING,
    Record,
    horizon,
    layout,
    log,
)
from stream_engine.signals.resp.zero import balance
from stream_engine.signals.stage import APNOEA, APNOEA_S, EXP, INS, UNKNOWN

EARLY_SHARE = 0.35  # of the recent peak inflow, needed up to
EARLY_CYCLE = 0.6  # this far through the recent length of a breath;
DUE_SHARE = 0.12  # and needed from
DUE_CYCLE = 0.85  # here on, so that breaths of a fifth the size are found at once
SLOWEST_PACE_S = 10.0  # longer breaths owe their length to holds, which vary at will
FIRST_SHARE = 0.3  # of the outflow just seen, before any breath is known
FAINT_SHARE = 0.08  # of the usual peak inflow: less is never a breath
VOLUME_SHARE = 0.6  # volume must pass this much of the share asked of flow,
SUSTAINED_S = 0.9  # unless flow has passed its own for this long
RISE_S = 3.0  # flow must have risen by that share within this long
ONSET_WAIT = 8  # samples for which a rising inflow is watched, to time its onset
NOISE_SDS = 3.0  # above the sensor's noise, from one breath to the next
FIRST_NOISE_SDS = 6.0  # and with no breath just before: noise does not reach this in a night
OUT_SHARE = 0.15  # of this breath's peak inflow, if outflow has lately been as quick;
SLOWEST_OUT = 0.25  # otherwise less in proportion, down to this much of it,
FIRST_OUT = 0.6  # and this much before any outflow is known
OUT_VOLUME_SHARE = 0.05  # of this breath's volume,
OUT_SUSTAINED_S = 0.45  # unless the outflow lasts this long
ENDING_SHARE = 0.8  # of peak outflow: below it, the signal's last breath counts as whole
SMALL_SHARE = 0.5  # of the recent peak inflow: a smaller breath may be a rebound, and sets
SMALL_RUN = 2  # neither pace nor habit until more than this many have come in a row
FIRST_LENGTH = 3.0  # a first breath's length is guessed as this many inspirations
STILL_SHARE = 0.2  # of a phase's peak flow: below it, the pause has begun
RESUMED_SHARE = 0.45  # and above this, air is moving again
STALL_S = 1.0  # an inflow that stops for this long, and is followed by
RESTART_PEAKS = 1.5  # one this much larger or of a breath's size, was no inspiration
SEARCH_S = 18.0  # longer than the slowest breath
LONGEST_APNOEA_S = 100.0  # longer ones are far rarer than loose sensors
REFIT_S = 60.0  # since the last breath, before far smaller ones are believed
MIN_PHASE = 2.0  # samples

# `moved` is the last sample with air moving. The last full-sized breath began at `paced`, and its
# expiration was seen at `turned`. `above` counts the samples since flow passed its threshold.
CYCLE = layout(
    floats="changed inspired paced in_peak in_volume out_peak lobe_volume",
    ints="phase moved turned small_run above lungs_full detached",
    refit=(REFIT, ()),
)


def start_cycle(cycle: Record, first: int) -> None:
    cycle["phase"], cycle["moved"] = UNKNOWN, first
    cycle["changed"] = cycle["inspired"] = cycle["paced"] = cycle["turned"] = LONG_AGO


@subkernel
def follow(cycle: Record, trace: Record, smoothing: Record, habit: Record, shape: Record) -> None:
    """Take the newest drive."""
    n = trace.newest - DELAY
    drive = smoothing.drive[n & RING]
    cycle.lobe_volume = drive + (cycle.lobe_volume if drive * cycle.lobe_volume > 0 else 0.0)
    if not cycle.lungs_full:
        began_in_gap = cycle.out_peak == 0 and cycle.moved > trace.first
        if not began_in_gap and _inflow_is_breath(cycle, smoothing, habit, n):
            _inspire(cycle, trace, smoothing, n)
        else:
            _follow_outflow(cycle, -drive, n)
    elif drive > 0:
        _follow_inflow(cycle, trace, habit, drive, n)
    elif _outflow_is_breath(cycle, habit, -drive):
        _expire(cycle, trace, smoothing, habit, shape, n)
    if cycle.phase in (APNOEA, UNKNOWN):
        _follow_refit(cycle, smoothing, habit, n)
    _follow_pause(cycle, trace, habit)


@subkernel
def close(cycle: Record, trace: Record, smoothing: Record, end: float) -> None:
    """At the end of the signal, complete a breath whose outflow is dying away: repeat its EXP."""
    outflow = -smoothing.drive[(trace.newest - DELAY) & RING]
    if cycle.phase == EXP and outflow < ENDING_SHARE * cycle.out_peak and end > cycle.changed:
        log(trace, end, EXP, 0.0)


@subkernel
def interrupt(cycle: Record, trace: Record, start: int) -> None:
    """Give up the breath in progress: the signal is unusable from `start` until now."""
    if cycle.phase != UNKNOWN:
        _change(cycle, trace, UNKNOWN, float(start))
    cycle.moved = trace.newest - DELAY
    cycle.lungs_full = cycle.above = 0
    cycle.lobe_volume = cycle.out_peak = 0.0
    cycle.paced = cycle.turned = LONG_AGO


@subkernel
def _change(cycle: Record, trace: Record, phase: int, at: float) -> None:
    cycle.phase, cycle.changed = phase, max(at, cycle.changed + MIN_PHASE)
    log(trace, cycle.changed, phase, 0.0)


@subkernel
def _inflow_is_breath(cycle: Record, smoothing: Record, habit: Record, n: int) -> bool:
    drive = smoothing.drive[n & RING]
    if drive <= 0:
        cycle.above = 0
        return False
    needed, volume = (NOISE_SDS if cycle.phase == EXP else FIRST_NOISE_SDS) * noise(smoothing), 0.0
    if habit.breaths:
        progress = (n - cycle.paced) / min(habit.recent[LENGTH], SLOWEST_PACE_S * WORK_HZ)
        early = min(1.0, max(0.0, (DUE_CYCLE - progress) / (DUE_CYCLE - EARLY_CYCLE)))
        share = DUE_SHARE + early * (EARLY_SHARE - DUE_SHARE)
        peak = habit.recent[PEAK] if progress < 2 else min(habit.recent[PEAK], habit.usual[PEAK])
        needed = max(needed, share * peak, FAINT_SHARE * habit.usual[PEAK])
        volume = VOLUME_SHARE * share * habit.recent[VOLUME]
    else:
        needed = max(needed, FIRST_SHARE * cycle.out_peak)
    if drive <= needed or (not cycle.above and drive - _lowest(smoothing, n) <= needed):
        cycle.above = 0
        return False
    cycle.above += 1
    rising = drive > smoothing.drive[(n - 1) & RING]
    if rising and cycle.above < ONSET_WAIT:
        return False
    return bool(cycle.lobe_volume > volume or cycle.above > SUSTAINED_S * WORK_HZ)


@subkernel
def _lowest(smoothing: Record, n: int) -> float:
    """The least drive of the last seconds. A breath rises from it; a drifting zero does not."""
    lowest = smoothing.drive[n & RING]
    for k in range(n - int(RISE_S * WORK_HZ), n):
        lowest = min(lowest, smoothing.drive[k & RING])
    return float(lowest)


@subkernel
def _inspire(cycle: Record, trace: Record, smoothing: Record, n: int) -> None:
    earliest = max(horizon(trace), cycle.moved if cycle.phase == UNKNOWN else LONG_AGO)
    onset = inflow_onset(smoothing, earliest, n, cycle.above)
    volume = max(cycle.in_volume, cycle.lobe_volume)
    onset = max(sharpen(trace, smoothing, onset, n, 1.0, volume), earliest)
    _change(cycle, trace, INS, onset)
    if onset > earliest:
        balance(smoothing.zero, trace, int(onset), n)
    else:
        smoothing.zero.cycle = 0
    start_over(cycle.refit)
    cycle.inspired, cycle.moved, cycle.lungs_full = cycle.changed, n, True
    cycle.in_peak, cycle.in_volume = smoothing.drive[n & RING], cycle.lobe_volume
    cycle.above = cycle.detached = 0


@subkernel
def _follow_inflow(cycle: Record, trace: Record, habit: Record, inflow: float, n: int) -> None:
    cycle.above = 0
    if n - cycle.moved <= STALL_S * WORK_HZ:
        cycle.in_peak = max(cycle.in_peak, inflow)
        cycle.in_volume += inflow
        if inflow > STILL_SHARE * cycle.in_peak:
            cycle.moved = n
        return
    fresh = RESTART_PEAKS * cycle.in_peak
    if habit.breaths:
        fresh = min(fresh, RESUMED_SHARE * habit.recent[PEAK])
    if inflow > fresh:
        if cycle.phase == INS:
            _change(cycle, trace, UNKNOWN, float(horizon(trace)))
            cycle.moved = horizon(trace)
        cycle.lungs_full, cycle.out_peak = False, cycle.in_peak


@subkernel
def _yardstick(cycle: Record, habit: Record) -> tuple[float, float]:
    """The peak and volume of this inspiration, or of recent ones if a sigh made it larger."""
    if not habit.breaths:
        return cycle.in_peak, cycle.in_volume
    return min(cycle.in_peak, habit.recent[PEAK]), min(cycle.in_volume, habit.recent[VOLUME])


@subkernel
def _outflow_is_breath(cycle: Record, habit: Record, outflow: float) -> bool:
    peak, volume = _yardstick(cycle, habit)
    pace = habit.recent[OUT_PEAK] / habit.recent[PEAK] if habit.breaths > 1 else FIRST_OUT
    share = OUT_SHARE * min(1.0, max(SLOWEST_OUT, pace))
    cycle.above = cycle.above + 1 if outflow > share * peak else 0
    enough = -cycle.lobe_volume > OUT_VOLUME_SHARE * volume
    return bool(cycle.above > (0 if enough else OUT_SUSTAINED_S * WORK_HZ))


@subkernel
def _expire(
    cycle: Record, trace: Record, smoothing: Record, habit: Record, shape: Record, n: int
) -> None:
    peak, _ = _yardstick(cycle, habit)
    onset = outflow_onset(smoothing, horizon(trace), n, peak)
    if trace.is_thermistor:
        onset = shoulder(trace, onset, max(horizon(trace), int(cycle.changed)) + 1, n)
    else:
        onset = sharpen(trace, smoothing, onset, n, -1.0, cycle.in_volume)
    _change(cycle, trace, EXP, max(onset, horizon(trace)))
    smoothing.zero.idle = 0
    log(trace, cycle.inspired, BREATH, cycle.in_volume)
    small = habit.breaths > 0 and cycle.in_peak < SMALL_SHARE * habit.recent[PEAK]
    cycle.small_run = cycle.small_run + 1 if small else 0
    if not 0 < cycle.small_run <= SMALL_RUN:
        start = cycle.turned
        if start == LONG_AGO:
            start = cycle.moved - int(FIRST_LENGTH * (cycle.moved - cycle.inspired))
        else:
            examine(shape, trace, smoothing, start, n)
        learn(habit, trace, start, n, (cycle.in_peak, cycle.out_peak, cycle.in_volume))
        smoothing.breath_power = smoothing.light_power
        cycle.paced, cycle.turned = cycle.inspired, n
    cycle.moved = n
    cycle.out_peak, cycle.lungs_full, cycle.above = -smoothing.drive[n & RING], False, 0


@subkernel
def _follow_outflow(cycle: Record, outflow: float, n: int) -> None:
    """Once the pause has begun, it takes a much larger outflow to put its start back."""
    cycle.out_peak = max(cycle.out_peak, outflow)
    share = STILL_SHARE if cycle.moved == n - 1 else RESUMED_SHARE
    if cycle.phase == EXP and outflow > share * cycle.out_peak:
        cycle.moved = n


@subkernel
def _follow_refit(cycle: Record, smoothing: Record, habit: Record, n: int) -> None:
    """Faint breaths become the new habit, but not while they may be what is left in an apnoea."""
    follow_faint(cycle.refit, habit, smoothing.drive[n & RING], NOISE_SDS * noise(smoothing))
    if cycle.phase == UNKNOWN and n - cycle.inspired > REFIT_S * WORK_HZ and is_proved(cycle.refit):
        habit.breaths, smoothing.breath_power = 0, 0.0
        cycle.out_peak = cycle.refit.peak


@subkernel
def _follow_pause(cycle: Record, trace: Record, habit: Record) -> None:
    oldest = horizon(trace)
    pause_s = (oldest - cycle.moved) / WORK_HZ
    if cycle.phase == UNKNOWN:
        cycle.out_peak *= 1 - 1 / (APNOEA_S * WORK_HZ)
        if pause_s > SEARCH_S:
            fade(habit)
            cycle.detached = True
    elif cycle.phase == APNOEA:
        if pause_s > LONGEST_APNOEA_S:
            interrupt(cycle, trace, oldest)
            cycle.detached = True
    elif pause_s >= APNOEA_S:
        if is_known(habit):
            _change(cycle, trace, APNOEA, float(cycle.moved))
        else:
            interrupt(cycle, trace, oldest)
