import json
from dataclasses import replace
from datetime import UTC

import pytest

from stream_adapters.results.messages import encode
from stream_adapters.results.records import message
from stream_adapters.simulator import Scenario
from stream_engine.events import Mark, Notice, Rolling
from tests.engine.harness import simulated


@pytest.fixture(scope="module")
def kinds():
    return simulated(Scenario(duration_s=320, pressure_hz=125))


def test_a_line_says_what_pythons_own_writer_would(kinds):
    for events in kinds.values():
        expected = json.dumps(message("bed1", events[-1], 0.0, UTC) | {"id": "x"})
        assert repr(json.loads(encode("bed1", events[-1], 0.0, UTC, id="x"))) == repr(
            json.loads(expected)
        )


def test_free_text_is_spelled_out(kinds):
    text = "Zoë\x1b\x7f\x9b\u202e"
    row = replace(kinds[Rolling][-1], condition=text)
    for event in (row, Mark(0.0, text, None), Notice(0.0, "code", f"{text}\udcff")):
        line = encode("bed1", event, 0.0, UTC)
        assert line.isascii() and line.isprintable() and json.dumps(text)[:-1] in line
