"""What a user would assemble today: python -m benchmarks.baseline FILE.edf

SleepECG finds the beats, NeuroKit2 filters respiration, and SciPy with `numpy.linalg.lstsq` makes
the three fits of each window. It has no significance tests, hourly values or output files.
"""

import sys

import edfio
import neurokit2
import numpy as np
import sleepecg
from scipy import interpolate, signal

from tests.oracles import plain_coherence

FS = 4
WINDOW, HOP, FIRST = 300 * FS, 5 * FS, 120 * FS
LF, HF = np.arange(0.0525, 0.15, 0.005), np.arange(0.1525, 0.5, 0.005)


def main(path):
    ecg, resp = edfio.read_edf(path).signals[:2]
    beats = sleepecg.detect_heartbeats(ecg.data, ecg.sampling_frequency) / ecg.sampling_frequency
    rate = int(resp.sampling_frequency)
    volume = neurokit2.rsp_clean(resp.data, sampling_rate=rate)
    flow = signal.resample_poly(np.gradient(volume) * rate, FS, rate)
    rr = interpolate.CubicSpline(beats[1:], 1000 * np.diff(beats))(np.arange(len(flow)) / FS)
    b, a = signal.butter(2, 0.05, "highpass", fs=FS)
    frequencies = np.concatenate([LF, HF]) / FS
    results = []
    for end in range(FIRST, len(flow) + 1, HOP):
        window = slice(max(0, end - WINDOW), end)
        d, r = signal.filtfilt(b, a, flow[window]), signal.filtfilt(b, a, rr[window])
        inflow = flow[window] > 0
        for mask in (np.ones_like(inflow), inflow, ~inflow):
            measures, _ = plain_coherence(np.where(mask, d, np.nan), r, frequencies)
            results.append([measures[:, : len(LF)].mean(1), measures[:, len(LF) :].mean(1)])
    print(len(results) // 3, "windows; mean LF and HF coherence", np.mean(results[::3], 0)[:, 0])


if __name__ == "__main__":
    main(sys.argv[1])
