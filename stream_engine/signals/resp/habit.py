"""What this subject's breaths are like: the yardstick of every threshold, in the sensor's unit.

`recent` is the median of the last few breaths, which a sigh or a jolt does not move. `usual`
creeps after it, and so remembers full breaths through a shallow minute.
"""

from stream_engine.jit import subkernel
from stream_engine.signals.resp.resample import WORK_HZ
from stream_engine.signals.resp.trace import LARGEST, RING, Record, layout

# Peak inflow and outflow; volume; length in samples; the raw signal's range and largest step.
MEASURES = 6
PEAK, OUT_PEAK, VOLUME, LENGTH, RANGE, STEP = range(MEASURES)
RECENT_BREATHS = 5
KNOWN_BREATHS = 4  # fewer may be the handling of the sensor
SETTLED_BREATHS = 10  # until then `usual` is `recent`, and a long silence wipes both
CREEP = 1.03  # the most that `usual` changes in a breath
ALIKE_LENGTH, ALIKE_VOLUME = 1.3, 1.5  # ratios between neighbours
ERRATIC_SHARE = 0.3  # of neighbours alike: noise gives about 0.12, and breathing 0.5 to 1
REGULARITY_BREATHS = 30
FADE_S = 900.0  # slow, so that a loose sensor's faint noise is long not taken for breathing

HABIT = layout(
    floats="regularity",
    ints="breaths",
    last=("f8", (MEASURES, RECENT_BREATHS)),
    recent=("f8", MEASURES),
    usual=("f8", MEASURES),
)


@subkernel
def is_known(habit: Record) -> bool:
    return bool(habit.breaths >= KNOWN_BREATHS)


@subkernel
def is_erratic(habit: Record) -> bool:
    """Whether the breaths are so unlike one another that they may be slow noise."""
    return bool(habit.regularity < ERRATIC_SHARE)


@subkernel
def are_alike(length_ratio: float, volume_ratio: float) -> bool:
    return (
        1 / ALIKE_LENGTH < length_ratio < ALIKE_LENGTH
        and 1 / ALIKE_VOLUME < volume_ratio < ALIKE_VOLUME
    )


@subkernel
def learn(
    habit: Record, trace: Record, start: int, end: int, size: tuple[float, float, float]
) -> None:
    """Take in the breath between two outflows. `size` holds its first three measures."""
    peak, out_peak, volume = size
    low, high, step = LARGEST, -LARGEST, 0.0
    for n in range(max(start, end - RING * 7 // 8), end):
        sample = trace.raw[n & RING]
        change = abs(trace.raw[(n + 1) & RING] - sample)
        if change < LARGEST:
            low, high, step = min(low, sample), max(high, sample), max(step, change)
    slot = habit.breaths % RECENT_BREATHS
    _follow_regularity(habit, float(end - start), volume)
    habit.breaths += 1
    measures = peak, out_peak, volume, float(end - start), abs(high - low), step
    for measure, value in enumerate(measures):
        habit.last[measure, slot] = value
        recent = habit.recent[measure] = _upper_median(habit, measure)
        usual = habit.usual[measure] if habit.breaths > SETTLED_BREATHS else recent
        habit.usual[measure] = min(max(recent, usual / CREEP), usual * CREEP)


@subkernel
def fade(habit: Record) -> None:
    """Let one sample pass with the sensor detached: it may come back with a smaller signal."""
    habit.usual[PEAK] *= 1 - 1 / (FADE_S * WORK_HZ)
    if habit.breaths < SETTLED_BREATHS:
        habit.breaths = 0


@subkernel
def _follow_regularity(habit: Record, length: float, volume: float) -> None:
    before = (habit.breaths - 1) % RECENT_BREATHS
    alike = habit.breaths > 0 and are_alike(
        length / habit.last[LENGTH, before], volume / habit.last[VOLUME, before]
    )
    habit.regularity += (alike - habit.regularity) / min(habit.breaths + 1, REGULARITY_BREATHS)


@subkernel
def _upper_median(habit: Record, measure: int) -> float:
    count, median = min(habit.breaths, RECENT_BREATHS), 0.0
    for i in range(count):
        value, smaller = habit.last[measure, i], 0
        for j in range(count):
            smaller += habit.last[measure, j] < value
        if smaller <= count // 2:
            median = max(median, value)
    return median
