import math
from functools import partial

import pytest

from stream_engine.analyses import recall
from stream_engine.analyses.baroreflex import BaroreflexAnalysis
from stream_engine.analyses.epochs import EpochAnalysis
from stream_engine.analyses.granger import GrangerAnalysis
from stream_engine.events import Baroreflex, Epoch, Granger
from tests.adapters.stored import SETTINGS, simulated
from tests.engine.harness import by_kind


@pytest.mark.parametrize("step_s", [7.3, 200.0])
def test_a_stretch_recalled_in_steps_gives_the_results_of_the_whole(monkeypatch, step_s):
    kinds = by_kind(simulated())

    def stored(kind, since, until):
        return (event for event in kinds[kind] if since <= event.t <= until)

    classes = EpochAnalysis, GrangerAnalysis, BaroreflexAnalysis
    analyses = [partial(analysis, settings=SETTINGS) for analysis in classes]
    series = recall.recalled(stored, 12.5, 880)
    whole = by_kind([e for begin in analyses for e in begin(series).advance(math.inf, [])])
    assert all(whole[kind][0].status != "withheld" for kind in (Epoch, Granger, Baroreflex))
    monkeypatch.setattr(recall, "STEP_S", step_s)
    assert by_kind(recall.analysed_again(stored, 12.5, 880, analyses)) == whole
