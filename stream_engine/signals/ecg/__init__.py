"""Heartbeats from one ECG lead, found and labelled as the samples come.

    faults        missing, flat and clipped samples
    filters       any rate -> the QRS band and its envelope at 125 Hz
    candidates    humps of the envelope, timed to a fraction of a sample
    shapes        templates of this subject's beats
    lock          whether there is a heartbeat at all
    selection     which candidates are beats, by size, shape and rhythm
    p_waves       whether the usual P wave comes before a beat
    timing        early, extra and missed beats
    fibrillation  a rhythm that cannot be foretold
    labels        each beat's label, from its shape and from those three
    pipeline      the order of all this, and the gaps
    intervals     labels for beats that come with no waveform

Work is done in frames of 128 ms, counted from the first sample, so the way that samples arrive
cannot change a bit of the result. All state is one record of fixed size, with a part for each
module. Nothing depends on the signal's unit, offset or sign.
"""

from stream_engine.signals.ecg.detector import BeatDetector
from stream_engine.signals.ecg.intervals import TimingLabeller

__all__ = ["BeatDetector", "TimingLabeller"]
