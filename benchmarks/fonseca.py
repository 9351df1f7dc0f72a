"""The three simulations of Fonseca et al.: python -m benchmarks.fonseca [--out FOLDER]

The paper's subject is not public, so the model, flow and phases come from the first five minutes of
the airflow recording in the folder named by CARDIORESP_DATA.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import signal

from stream_adapters.files import open_recording
from stream_engine.events import Beat, Breath
from stream_engine.models import fit_gapped_ar, highpass
from stream_engine.models.preprocess import bridge, spline_on_grid
from stream_engine.settings import RespSettings, Settings
from tests.engine.harness import monitored
from tests.oracles import PORTA, closed_loop_series

FS, LENGTH = 4.0, 1200
HZ = np.arange(0.025, 1.0001, 0.025)
BANDS = (HZ >= 0.05) & (HZ <= 0.5)
COLOURS = {"ALL": "#444444", "INS": "#0072b2", "EXP": "#d55e00", "Welch": "#009e73"}


def subject(path):
    """High-passed flow and RR at 4 Hz, and the INS mask."""
    chunks = list(open_recording(path).chunks())
    kinds = monitored(chunks, Settings(surrogates=0, resp=RespSettings(kind="flow")))
    t = np.array([beat.t for beat in kinds[Beat]])
    rr = bridge(spline_on_grid(t[1:], 1000 * np.diff(t), 0, LENGTH, FS))
    resp = [chunk for chunk in chunks if chunk.channel == "resp"]
    raw = np.concatenate([chunk.samples for chunk in resp])
    flow = signal.resample_poly(raw - raw.mean(), int(FS), int(resp[0].fs))[:LENGTH]
    grid = np.arange(LENGTH) / FS
    inspiring = np.any([(b.t_ins <= grid) & (grid < b.t_exp) for b in kinds[Breath]], axis=0)
    return highpass(flow), highpass(rr), inspiring


def three_fits(d, r, inspiring):
    masks = {"ALL": None, "INS": inspiring, "EXP": ~inspiring}
    return {name: fit_gapped_ar(d, r, mask=mask).coupling(HZ, FS) for name, mask in masks.items()}


def shuffled(inspiring, rng):
    """The same lengths of inspiration and expiration, in an order unrelated to the breathing."""
    runs = np.split(inspiring, np.flatnonzero(np.diff(inspiring)) + 1)
    for first in (0, 1):
        runs[first::2] = [runs[first::2][i] for i in rng.permutation(len(runs[first::2]))]
    return np.roll(np.concatenate(runs), rng.integers(LENGTH))


def draw(axes, title, runs, measure="coherence", **style):
    means = {name: np.mean([getattr(run[name], measure) for run in runs], 0) for name in runs[0]}
    for name, mean in means.items():
        axes.plot(HZ, mean, color=COLOURS[name], label=name, **style)
    axes.set(title=title, xlabel="Hz", ylabel="Squared coherence", ylim=(0, 1))
    print(f"{title}, {measure}:", *(f"{n} {m[BANDS].mean():.3f}" for n, m in means.items()))
    return means["ALL"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    figure = Figure(figsize=(10, 7), layout="constrained")
    first, second, third, control = figure.subplots(2, 2).flat
    print("Means over 0.05-0.5 Hz")

    paced = np.arange(LENGTH) % 20 < 8
    pairs = (closed_loop_series(*PORTA, LENGTH, rng) for _ in range(10 * options.runs))
    runs = [three_fits(*pair, paced) for pair in pairs]
    draw(first, "1. Known system", runs, "forward_coherence")
    first.legend(loc="center right")
    draw(first, "1. Known system", runs, "backward_coherence", linestyle="--")
    for known in (0.710, 0.089):
        first.axhline(known, color="black", linewidth=0.5)

    flow, rr, inspiring = subject(Path(os.environ["CARDIORESP_DATA"]) / "healthy/airflow_10min.edf")
    model = fit_gapped_ar(flow, rr)
    a, variances = model.coefficients, model.variances
    pairs = [closed_loop_series(a, variances, LENGTH, rng) for _ in range(options.runs)]
    ungapped = draw(second, "2. Fitted model", [three_fits(*pair, inspiring) for pair in pairs])
    welch = np.mean([signal.coherence(*pair, FS, nperseg=160)[1][1:41] for pair in pairs], axis=0)
    second.plot(HZ, welch, ":", color=COLOURS["Welch"], label="Welch")
    second.legend()
    print(f"   Welch {welch[BANDS].mean():.3f}, {abs(welch - ungapped)[BANDS].mean():.3f} from ALL")

    own = np.append(1, -a[1:, 1, 1])
    noises = rng.normal(0, np.sqrt(variances[1]), (options.runs, LENGTH))
    hearts = signal.lfilter(a[:, 1, 0], own, flow) + signal.lfilter([1], own, noises)
    draw(third, "3. Recorded flow", [three_fits(flow, heart, inspiring) for heart in hearts])
    runs = [three_fits(flow, heart, shuffled(inspiring, rng)) for heart in hearts]
    draw(control, "3. Control: random gaps", runs)

    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "fonseca.png", dpi=80)
    print("Figure:", options.out / "fonseca.png")


if __name__ == "__main__":
    main()
