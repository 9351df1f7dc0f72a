"""Simulated breathing, and ways to look at what the stage made of it."""

import numpy as np

from stream_adapters.simulator import Scenario, signal, truth

FS = 25.0
KINDS = ("flow", "belt", "piezo")
SENSORS = (*KINDS, "thermistor", "nasal-pressure")


def breathe(kind="belt", fs=FS, **scenario):
    """Times, samples and truth of a simulated subject who takes 15 breaths a minute."""
    scenario = {"duration_s": 240, "breath_rate": 15, **scenario}
    subject = Scenario(ecg_hz=None, resp_hz=fs, resp_kind=kind, **scenario)
    samples = signal(subject, "resp")
    return np.arange(len(samples)) / fs, samples, truth(subject)


def noise(count, sd=1.0):
    return sd * np.random.default_rng(1).standard_normal(count)


def edges(found, code):
    """The notices that start and end something, such as a 'gap'."""
    return [n for n in found.notices if n.code in (f"{code}_start", f"{code}_end")]


def between(times, start, end):
    return times[(times > start) & (times < end)]
