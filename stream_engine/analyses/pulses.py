"""Which beat made each pulse.

A monitor or a finger cuff may deliver pressure later than a whole interval, so the beat just before
a pulse need not be its own. A pulse follows its own beat after a nearly constant time, and any
other beat after a time that varies with the intervals between them.
"""

import numpy as np

from stream_engine.arrays import Floats

EARLIEST_PULSE_S = 1.0  # before its beat, where it is the ECG that is recorded late
LATEST_PULSE_S = 4.0
CLEARLY_STEADIER = 0.8  # another beat wins over the nearest only with under this much of its spread
SPREAD_SHARE = 0.75  # the pulses that a spread is taken over, so that stray ones do not count
TOLERANCE = 0.25  # of a typical interval, around the usual delay


def paired(beat_t: Floats, pulse_t: Floats, mmhg: Floats) -> Floats:
    """The systolic value of each beat; NaN where it has no pulse or more than one."""
    sap_mmhg = np.full(len(beat_t), np.nan)
    interval_s = float(np.median(np.diff(beat_t)))
    if (delay_s := _delay_s(beat_t, pulse_t, interval_s)) is None:
        return sap_mmhg
    due = pulse_t - delay_s
    beat = np.searchsorted((beat_t[1:] + beat_t[:-1]) / 2, due)
    own = np.abs(due - beat_t[beat]) < TOLERANCE * interval_s
    sap_mmhg[beat[own]] = mmhg[own]
    sap_mmhg[np.bincount(beat[own], minlength=len(beat_t)) > 1] = np.nan
    return sap_mmhg


def _delay_s(beat_t: Floats, pulse_t: Floats, interval_s: float) -> float | None:
    """The centre of the tightest cluster among the times from any beat to any pulse."""
    times = (pulse_t[:, None] - beat_t).ravel()
    times = np.sort(times[(times > -EARLIEST_PULSE_S) & (times < LATEST_PULSE_S)])
    count = int(SPREAD_SHARE * min(len(pulse_t), len(beat_t)))
    if not 0 < count < len(times):
        return None
    spread = times[count:] - times[:-count]
    centre = times[count // 2 :][: len(spread)]
    nearest = np.where((centre > 0) & (centre <= interval_s), CLEARLY_STEADIER, 1.0)
    # A tenth of a millisecond breaks the ties of a heart that is paced like a clock.
    return float(centre[np.argmin((spread + 1e-4) * nearest)])
