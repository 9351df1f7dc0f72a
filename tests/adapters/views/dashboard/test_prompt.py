"""The keys that speak to the service, and the condition in the top bar."""

import pytest

from stream_adapters.views.dashboard.prompt import Prompt
from stream_adapters.views.dashboard.screen import Screen
from stream_engine.events import Mark
from tests.adapters.views.dashboard.rig import Display, rolling


class Operating(Display):
    def __init__(self):
        super().__init__()
        self.told, self.prompt = [], Prompt(self)
        self.screen = Screen(self.ward, prompt=self.prompt)
        self.take(10, subject="bed1").take(10, subject="bed2")

    def new_person(self, subject):
        self.told.append(subject)

    def mark(self, subject, label, t):
        self.told.append((subject, label))

    def type(self, keys):
        assert all(map(self.prompt.type, keys))
        return self.canvas().line(23)


def test_a_label_is_typed_as_it_is_for_the_chosen_subject():
    display = Operating()
    display.canvas("down", "m")
    assert "Mark for bed2: Quick jog_" in display.type(["\x1b[A", *"Quick jof\x7fg"])
    assert "x" * 30 + "_" in display.type("x" * 200)
    assert "Mark for" not in display.type([*"\x7f" * 91, "\r"])
    assert display.told == [("bed2", "Quick jog")]


@pytest.mark.parametrize(("key", "typed"), [("m", "tilt\x1b"), ("m", " \r"), ("n", "\r")])
def test_nothing_is_told_unless_it_is_confirmed(key, typed):
    display = Operating()
    display.canvas(key)
    display.type(typed)
    assert not display.prompt.type("y") and not display.told


def test_the_top_bar_follows_the_marks():
    display = Display()
    assert "[rest]" in display.take(300, rolling(300, condition="rest")).canvas().line(0)
    assert "[tilt]" in display.take(301, Mark(301, "tilt")).canvas().line(0)
    assert "[bad]" in display.take(303, Mark(302, "BAD_cough", 5)).canvas().line(0)
    assert "[tilt]" in display.take(310).canvas().line(0)
    assert "[" not in display.take(311, Mark(311, "end")).canvas().line(0)
