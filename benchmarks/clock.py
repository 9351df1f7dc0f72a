"""The clock against known truth: python -m benchmarks.clock [--hours 24] [--loss 0.002]

A simulated Polar H10 (declares 130 Hz, runs 1.2% slow, packets of 72 or 73 samples) and a belt on
another crystal (20 ppm fast) are stamped on arrival, 0 to 50 ms late. Each loses a share of its
packets, and drops out about once an hour for 2 to 60 s. Coherence is set against that of the same
samples at their true times: with the same packets missing, and with none missing. The control
shows how far a window's value moves when the true belt is merely shifted by 2 ms.
"""

import argparse
from dataclasses import replace

import numpy as np

from stream_adapters.simulator import Scenario, signal
from stream_engine import Chunk, Monitor, Settings
from stream_engine.events import Rolling
from tests.engine.clock.devices import BELT, POLAR, T0, run_clock

NUDGE_S = 0.002


def coherence(chunks):
    """LF and HF coherence of ALL, INS and EXP for each window, by the window's end."""
    monitor = Monitor(Settings(surrogates=0), transient=False)
    events = [e for chunk in sorted(chunks, key=lambda c: c.t) for e in monitor.feed(chunk)]
    return {
        row.t: [v for p in (row.all, row.ins, row.exp) for v in (p.coherence_lf, p.coherence_hf)]
        for row in events + monitor.finish()
        if isinstance(row, Rolling) and row.window_s == 300
    }


def differences(ours, theirs):
    pairs = np.array([(ours[t], theirs[t]) for t in ours if t in theirs], dtype=float)
    return pairs[:, 0] - pairs[:, 1]


def in_minutes(channel, fs, samples):
    size = round(60 * fs)
    return [Chunk(channel, k / fs, fs, samples[k : k + size]) for k in range(0, len(samples), size)]


def measure(hours, seed, loss):
    duration_s = hours * 3600
    scenario = Scenario(
        duration_s=duration_s, seed=seed, ecg_hz=POLAR.true_hz, resp_hz=BELT.true_hz
    )
    result = dict.fromkeys(
        ["lost packets", "lost packets in no gap", "gaps with no lost packet"], 0
    )
    errors, timed, whole, gapped = [], [], [], []
    for number, device in enumerate((replace(POLAR, loss=loss), replace(BELT, loss=loss))):
        channel, fs, draw = device.channel, device.true_hz, 2 * seed + number
        sensed = signal(scenario, channel)
        packets, lost = device.packets(duration_s, draw, np.arange(len(sensed)) / fs)
        run = run_clock(packets, channel)
        result["lost packets"] += len(lost)
        result["lost packets in no gap"] += len(run.unmarked(lost))
        result["gaps with no lost packet"] += len(run.invented(lost))
        errors.append((run.t, run.error_s))

        run = run_clock(device.packets(duration_s, draw, sensed)[0], channel)
        timed += [replace(chunk, t=chunk.t - T0) for chunk in run.chunks]
        whole += in_minutes(channel, fs, sensed.copy())
        for start, end in lost:
            sensed[round(start * fs) : round(end * fs)] = np.nan
        gapped += in_minutes(channel, fs, sensed)

    (ecg_t, ecg_error), (belt_t, belt_error) = errors
    nearest = np.minimum(np.searchsorted(ecg_t, belt_t), len(ecg_t) - 1)
    both = np.abs(ecg_t[nearest] - belt_t) < 0.01
    apart_ms = 1000 * np.abs(ecg_error[nearest] - belt_error)[both]
    result["median misalignment, ms"] = np.median(apart_ms)
    result["worst misalignment, ms"] = apart_ms.max()

    ours, same_gaps = coherence(timed), coherence(gapped)
    nudged = [replace(c, t=c.t + NUDGE_S * (c.channel == "resp")) for c in gapped]
    comparisons = {
        "same gaps": differences(ours, same_gaps),
        "no gaps": differences(ours, coherence(whole)),
        "control": differences(coherence(nudged), same_gaps),
    }
    for name, difference in comparisons.items():
        for phases, part in (("ALL", difference[:, :2]), ("INS and EXP", difference[:, 2:])):
            size = np.abs(part[~np.isnan(part)])
            label = f"{name}, {phases}: "
            result[label + "difference of the means"] = np.abs(np.nanmean(part, axis=0)).max()
            result[label + "values within 0.03, %"] = 100 * np.mean(size <= 0.03)
            result[label + "largest difference"] = size.max()
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--loss", type=float, default=POLAR.loss, help="share of packets lost")
    for name, value in measure(**vars(parser.parse_args())).items():
        print(f"{name:50}{value:10.4g}")
