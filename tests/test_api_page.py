import re
from pathlib import Path

import pytest

import stream_engine
from stream_engine import models

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text()


@pytest.mark.parametrize(
    "example",
    re.findall(r"```python\n(.*?)```", PAGE, re.S),
    ids=["monitor", "intervals", "models"],
)
def test_the_example_runs_and_its_assertions_hold(example, capsys):
    exec(example, {})
    assert capsys.readouterr().out


def test_the_page_names_the_whole_public_surface():
    methods = [name for name in vars(stream_engine.Monitor) if not name.startswith("_")]
    functions = [name for name in models.__all__ if name.islower()]
    assert not [name for name in [*stream_engine.__all__, *methods, *functions] if name not in PAGE]
