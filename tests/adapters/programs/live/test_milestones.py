"""A place in the input is safe only when both the relay and the service are done with it."""

from types import SimpleNamespace

from stream_adapters.programs.live import milestones


def test_a_place_is_safe_once_the_service_has_secured_what_the_relay_let_go(monkeypatch):
    world = SimpleNamespace(monotonic=lambda: world.now, secured=lambda: world.secured_at)
    monkeypatch.setattr(milestones, "time", world)
    marks = milestones.Milestones(world, world)

    def reach(place, now, held_since, secured_at):
        world.now, world.held_since, world.secured_at = now, held_since, secured_at
        return marks.reach(place)

    assert reach("a", now=1, held_since=0, secured_at=1) == []
    assert reach("b", now=2, held_since=0, secured_at=2) == []
    assert reach("c", now=3, held_since=2.5, secured_at=3) == []
    assert reach("d", now=4, held_since=9, secured_at=3.5) == ["a", "b"]
    assert reach("e", now=5, held_since=0, secured_at=5) == ["c", "d"]
