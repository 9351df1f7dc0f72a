"""Breathing from the ECG alone: the chest moves the heart's axis, and so changes each QRS complex.

    complexes  the shape of each complex, freed of the baseline and of the sampling grid
    spectrum   the rhythms in a frame of beats
    leaks      whether beat timing explains a rhythm
    rhythm     which change of shape follows the breath, at what rate, and whether any does
    stage      beats and their shapes in; flow on the grid and rates out

Beat timing never enters the signal, or its coherence with the heart rate would be circular. It is
used only against it: a change of shape that the intervals explain is not taken for breathing.
Nothing here tells inflow from outflow, so there are no phases, breaths or apnoeas.
"""

from stream_engine.signals.derived.stage import BeatAndBreathDetector

__all__ = ["BeatAndBreathDetector"]
