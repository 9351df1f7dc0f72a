"""Subjects whose heart answers the breath in a known way. They share no code with the models.

The heart integrates and fires. Its period is a constant, plus its own variation, less the flow
behind a delay and a first-order lag. A simulated subject's flow and own variation are made here.
A hybrid takes them from two different BIDMC patients, which brings the faults of real signals.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import interpolate, signal

from stream_adapters.files import open_recording
from stream_engine import Chunk
from stream_engine.series import Series
from stream_engine.settings import RespSettings
from stream_engine.signals.ecg import BeatDetector
from stream_engine.signals.resp import BreathDetector
from stream_engine.signals.stage import NORMAL, Beats

FS = 20.0
ECG_HZ = 250.0
FLOW = RespSettings(kind="flow")
DELAY_S = 0.3
RETURN_DELAY_S = 1.5


@dataclass
class Subject:
    flow: np.ndarray
    beat_t: np.ndarray

    def series(self):
        """What the analyses read: the true beats, and the flow through the real detector."""
        series, t = Series(), self.beat_t
        rr_ms = 1000 * np.diff(t, prepend=np.nan)
        series.add_beats(Beats(t, t, rr_ms, np.zeros(len(t), np.int8), []))
        detector = BreathDetector(FS, 0.0, FLOW)
        series.add_breathing(detector.push(self.flow))
        series.add_breathing(detector.finish())
        for channel in ("ecg", "resp"):
            series.add_span(channel, 0, len(self.flow) / FS)
        return series

    def chunks(self):
        """An ECG of these beats, and the flow, for a whole monitor."""
        t = np.arange(round(len(self.flow) / FS * ECG_HZ)) / ECG_HZ
        nearest = np.searchsorted((self.beat_t[1:] + self.beat_t[:-1]) / 2, t)
        since = t - self.beat_t[nearest]
        ecg = np.exp(-0.5 * (since / 0.011) ** 2) + 0.2 * np.exp(-0.5 * (since / 0.04 - 5.5) ** 2)
        ecg += np.random.default_rng(0).normal(0, 0.01, len(t))
        return [Chunk("ecg", 0.0, ECG_HZ, ecg), Chunk("resp", 0.0, FS, self.flow)]


def _band_noise(rng, count, band_hz):
    sos = signal.butter(2, band_hz, "bandpass", fs=FS, output="sos")
    noise = signal.sosfilt(sos, rng.normal(size=count + 6000))[6000:]
    return noise / noise.std()


def _breathe(rng, count, rate, variation, paced):
    """Inspiration takes 38% of each breath. A paced breath keeps to the metronome on average."""
    breaths = int(count / FS * rate / 60 * 1.5) + 10
    slips = variation * rng.normal(size=breaths).clip(-2.5, 2.5)
    onsets = (
        (np.arange(breaths) + (slips / np.sqrt(2) if paced else slips.cumsum()) - 2) * 60 / rate
    )
    t = np.arange(count) / FS
    breath = np.searchsorted(onsets, t) - 1
    length = np.diff(onsets)[breath]
    phase = (t - onsets[breath]) / length
    inflow = np.sin(np.pi * phase / 0.38) / 0.38
    outflow = -np.sin(np.pi * (phase - 0.38) / 0.62) / 0.62
    depth = 1 + variation * rng.normal(size=breaths)
    return np.where(phase < 0.38, inflow, outflow) * depth[breath] / length


def _respond(rng, flow, own_s, *, rsa_ms, inflow_gain=1, path=0, late_s=0, noise=0.01, gaps=0):
    """`path` is the size, against the flow's, of the heart's own variation that returns to it.

    The sensor misses `gaps` stretches of 1 to 8 s, to which the heart answers all the same.
    """
    flow = flow / flow.std()
    if path:
        sos = signal.butter(2, (0.04, 0.15), "bandpass", fs=FS, output="sos")
        returned = _delayed(signal.sosfiltfilt(sos, own_s - own_s.mean()), RETURN_DELAY_S)
        flow = flow + path * returned / returned.std()
    decay = np.exp(-1 / FS / rng.uniform(0.8, 2.0))
    drive = _delayed(np.where(flow > 0, inflow_gain, 1.0) * flow, DELAY_S)
    rsa = signal.lfilter([1 - decay], [1, -decay], drive - drive.mean())
    period_s = own_s - rsa_ms / 1000 * rsa / rsa.std()
    cycles = np.append(0, np.cumsum(2 / (period_s[1:] + period_s[:-1])) / FS)
    beat_t = interpolate.CubicSpline(cycles, np.arange(len(flow)) / FS)(np.arange(0.5, cycles[-1]))
    sensed = _delayed(flow, late_s) + rng.normal(0, noise, len(flow))
    beat_t += rng.normal(0, 2e-4, len(beat_t))
    for first in rng.integers(len(flow), size=gaps):
        sensed[first : first + round(rng.uniform(1, 8) * FS)] = np.nan
    return Subject(sensed, beat_t)


def _delayed(series, seconds):
    return series[np.maximum(np.arange(len(series)) - round(seconds * FS), 0)]


def simulated(seed, *, duration_s=310, rate=None, variation=0.12, paced=False, **response):
    rng, count = np.random.default_rng([1, seed]), round(duration_s * FS)
    flow = _breathe(rng, count, rate or rng.uniform(10, 18), variation, paced)
    own_s = (
        rng.uniform(0.7, 1.0)
        + 0.02 * _band_noise(rng, count, (0.07, 0.13))
        + 0.02 * _band_noise(rng, count, (0.005, 0.04))
        + 0.01 * _band_noise(rng, count, (0.04, 0.6))
    )
    return _respond(rng, flow, own_s, **{"rsa_ms": 30.0} | response)


@cache
def patients(data):
    """The flows of the BIDMC patients, and the heart periods of those in a clean sinus rhythm."""
    flows, periods = {}, {}
    for path in sorted((data / "bidmc").glob("*.hea")):
        signals = {chunk.channel: chunk for chunk in open_recording(path).chunks(600)}
        resp, ecg = signals["resp"], signals["ecg"]
        sos = signal.butter(4, 1.2, fs=resp.fs, output="sos")
        slope = np.gradient(signal.sosfiltfilt(sos, np.nan_to_num(resp.samples)))
        t = np.arange(round(len(slope) / resp.fs * FS)) / FS
        flows[path.stem] = np.interp(t, np.arange(len(slope)) / resp.fs, slope)
        beats = BeatDetector(ecg.fs, 0.0).push(ecg.samples)
        normal = beats.label == NORMAL
        good = normal & np.roll(normal, 1) & np.isfinite(beats.rr_ms)
        if good.mean() > 0.95:
            rr_s = beats.rr_ms[good] / 1000
            periods[path.stem] = interpolate.PchipInterpolator(beats.t[good] - rr_s / 2, rr_s)(
                t.clip(beats.t[good][0], beats.t[good][-1] - 1)
            )
    return flows, periods


def hybrid(seed, flows, periods, *, duration_s=310, **response):
    rng, count = np.random.default_rng([2, seed]), round(duration_s * FS)
    lungs = rng.choice(list(flows))
    heart = rng.choice([name for name in periods if name != lungs])
    flow, own_s = (
        series[(first := rng.integers(len(series) - count)) : first + count]
        for series in (flows[lungs], periods[heart])
    )
    return _respond(rng, flow - flow.mean(), own_s, **{"rsa_ms": 15.0} | response)
