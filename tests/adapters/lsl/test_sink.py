import asyncio
import math
import uuid

import pytest

from stream_adapters.lsl import liblsl
from stream_adapters.lsl.settings import LslOutput
from stream_adapters.lsl.sink import LslSink
from stream_engine.events import Beat, BeatMark, PhaseMark, PhaseResult, Rolling
from stream_engine.ports import Batch

START = 1_767_225_600.0


def test_rolling_values_and_markers_reach_an_inlet_with_their_own_times():
    pylsl, name = liblsl.load(), uuid.uuid4().hex
    good = PhaseResult("ok", "", 1196, coherence_hf=0.75, coherence_hf_significant=True)
    bad = PhaseResult("withheld", "too_few_rows", 3)
    row = Rolling(300.0, 300.0, "strict", good, bad, good, heart_rate=61.5)
    events = [BeatMark(299.25), Beat(299.25, 900.0, "normal"), PhaseMark(299.5, "ins"), row]
    got = {}

    def subscribe(kind):
        (found,) = pylsl.resolve_byprop("name", f"{name}-bed1-{kind}", timeout=60)
        inlet = pylsl.StreamInlet(found, recover=False)
        inlet.open_stream(60)
        return inlet

    async def batches():
        yield Batch("", None)
        yield Batch("bed1", START)
        rolling, markers = subscribe("rolling"), subscribe("markers")
        yield Batch("bed1", START, events)
        got["info"], got["row"] = rolling.info(60), rolling.pull_sample(60)
        got["markers"] = [markers.pull_sample(60) for _ in range(2)]

    asyncio.run(LslSink(LslOutput(name=name)).run(batches()))

    origin, labels = START - liblsl.unix_offset_s(), got["info"].get_channel_labels()
    values = dict(zip(labels, got["row"][0], strict=True))
    units = dict(zip(labels, got["info"].get_channel_units(), strict=True))
    assert got["row"][1] == pytest.approx(origin + 300, abs=1e-6)
    assert [values[k] for k in ("t", "heart_rate", "all_coherence_hf")] == [300, 61.5, 0.75]
    assert [values[k] for k in ("all_status", "ins_status")] == [0, 2]
    assert values["all_coherence_hf_significant"] == 1
    assert math.isnan(values["ins_coherence_hf"])
    assert [units[k] for k in ("ti_s", "rmssd_ms", "heart_rate", "exp_coherence_lf")] == [
        "seconds",
        "milliseconds",
        "per minute",
        "dimensionless",
    ]
    assert got["markers"] == [
        (["beat"], pytest.approx(origin + 299.25, abs=1e-6)),
        (["ins"], pytest.approx(origin + 299.5, abs=1e-6)),
    ]
