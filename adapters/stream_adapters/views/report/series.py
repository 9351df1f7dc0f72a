"""A short stretch of the stored series, as arrays. The engine's own series need its compiler."""

from dataclasses import dataclass

import numpy as np
from pydantic_core import from_json

from stream_adapters.results.store import Results
from stream_engine.arrays import Floats
from stream_engine.signals.stage import GRID_HZ

FLOW_BLOCK_S = 30.0  # a block's time is that of its end
LONGEST_BREATH_S = 60.0


@dataclass(frozen=True)
class Piece:
    start: float
    end: float
    beat_t: Floats
    labels: list[str]
    rr_ms: Floats
    nn_ms: Floats
    """NaN unless both of the interval's beats are normal and in the piece."""
    breaths: Floats
    """A row for each that touches the piece: the onsets of inflow and outflow, and the end."""
    flow_t: Floats
    flow: Floats
    """On the 4 Hz grid, NaN where there is none."""
    uncertainty_s: float


def read_piece(results: Results, start: float, end: float) -> Piece:
    beats = results.query(
        "SELECT t, rr_ms, label FROM beats WHERE t >= ? AND t <= ? ORDER BY t", start, end
    ).fetchall()
    beat_t, rr_ms = np.array([beat[:2] for beat in beats], float).reshape(-1, 2).T
    labels = [beat[2] for beat in beats]
    normal = np.array([False, *(label == "normal" for label in labels)])
    breaths = results.query(
        "SELECT t_ins, t_exp, t_end FROM breaths WHERE t > ? AND t < ? AND t_end > ? ORDER BY t",
        *(start - LONGEST_BREATH_S, end, start),
    ).fetchall()
    return Piece(
        start,
        end,
        beat_t,
        labels,
        rr_ms,
        np.where(normal[1:] & normal[:-1], rr_ms, np.nan),
        np.array(breaths, float).reshape(-1, 3),
        *_flow(results, start, end),
    )


def _flow(results: Results, start: float, end: float) -> tuple[Floats, Floats, float]:
    first, stop = round(start * GRID_HZ), round(end * GRID_HZ)
    flow, uncertainty_s = np.full(stop - first, np.nan), 0.0
    derived = results.header.settings.resp.kind == "ecg"
    sql = "SELECT t, samples, uncertainty_s, derived_rate FROM flow WHERE t > ? AND t < ?"
    for t, stored, uncertain_s, rate in results.query(sql, start, end + FLOW_BLOCK_S):
        if rate or not derived:  # without a rate, the ECG did not show the breath
            samples = np.array(from_json(stored), float)
            places = round(t * GRID_HZ) - first - np.arange(len(samples), 0, -1)
            inside = (places >= 0) & (places < len(flow))
            flow[places[inside]] = samples[inside]
            uncertainty_s = max(uncertainty_s, uncertain_s)
    return np.arange(first, stop) / GRID_HZ, flow, uncertainty_s
