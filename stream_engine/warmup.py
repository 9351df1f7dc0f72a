"""Loads or compiles every kernel, so that no subject waits for that in mid-signal.

The two halves share no kernel, so two processes can compile them side by side.
"""

import math

import numpy as np

from stream_engine.analyses.baroreflex import BaroreflexAnalysis
from stream_engine.analyses.epochs import EpochAnalysis
from stream_engine.analyses.granger import GrangerAnalysis
from stream_engine.analyses.rolling import RollingAnalysis
from stream_engine.events import CHANNELS
from stream_engine.jit import is_cached
from stream_engine.models.nuttall_strand import pair_recursion
from stream_engine.series import Series
from stream_engine.settings import RespSettings, RollingSettings, Settings
from stream_engine.signals.ecg import BeatDetector, pipeline
from stream_engine.signals.pressure import SystolicDetector
from stream_engine.signals.resp import BreathDetector
from stream_engine.signals.stage import EXP, GRID_HZ, INS, TRAIN_HZ, Beats, Breathing
from stream_engine.signals.train import TrainReader


def is_compiled() -> bool:
    """Whether the kernels have been compiled before. The first time takes up to a minute."""
    return is_cached(pair_recursion) and is_cached(pipeline.run)


def warm_up() -> None:
    warm_up_analyses()
    warm_up_signals()


def warm_up_signals() -> None:
    fs = 100.0
    stages = BeatDetector(fs, 0), BreathDetector(fs, 0, RespSettings()), SystolicDetector(fs, 0)
    for stage in stages:
        stage.push(np.zeros(500))
        stage.finish()
    TrainReader(TRAIN_HZ, 0).finish()


def warm_up_analyses() -> None:
    """Run five minutes of random beats, flow and pressure through each analysis."""
    rng, series = np.random.default_rng(0), Series()
    rr_ms = rng.normal(900, 30, 330)
    t, onsets = rr_ms.cumsum() / 1000, np.arange(0.0, 300, 2.5)
    series.add_beats(Beats(t, t, rr_ms, np.zeros(len(t), np.int8), []))
    phases = np.resize(np.array([INS, EXP], np.int8), len(onsets))
    series.add_breathing(Breathing(0, rng.normal(size=round(300 * GRID_HZ)), onsets, phases, []))
    series.systoles.append(t + 0.2, rng.normal(120, 3, len(t)))
    for channel in CHANNELS:
        series.add_span(channel, 0, 300)
    settings = Settings(surrogates=19, rolling=RollingSettings(hop_s=300))
    RollingAnalysis(series, settings, spectra=True).advance(math.inf, [])
    for analysis in (EpochAnalysis, GrangerAnalysis, BaroreflexAnalysis):
        analysis(series, settings).advance(math.inf, [])
