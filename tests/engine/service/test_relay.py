"""What depends on more than one stream of a subject."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from stream_engine.clock.settings import ClockSettings
from stream_engine.service.relay import Relay
from tests.engine.clock.devices import POLAR, T0, Run, exact_packets
from tests.engine.service.listening import Listening


def relayed(ecg, resp, **settings):
    inbox = Listening(None)
    relay = Relay(inbox, ClockSettings(**settings))
    tagged = [("ecg", p) for p in ecg] + [("resp", p) for p in resp]
    for channel, packet in sorted(tagged, key=lambda pair: pair[1].arrival):
        relay.tick(packet.arrival)
        relay.push("a", channel, packet)
    asyncio.run(relay.finish())
    return inbox


def test_a_fixed_delay_is_taken_off():
    inbox = relayed(exact_packets(5), exact_packets(5, 25, 1), resp_delay_s=0.25)
    assert inbox.of("a", "ecg")[0].t == T0
    assert inbox.of("a", "resp")[0].t == T0 - 0.25


@pytest.mark.parametrize(
    ("restamp", "words"),
    [
        (
            lambda t: t * 1000,
            "Respiration is stamped in milliseconds, not seconds, and ECG in Unix",
        ),
        (lambda t: t - T0 + 5000, "as LSL time is, and ECG in Unix time"),
    ],
)
def test_a_stream_on_another_time_base_is_named_and_left_out(restamp, words):
    resp = [replace(packet, t=restamp(packet.t)) for packet in exact_packets(10, 25, 1)]
    inbox = relayed(exact_packets(10), resp)
    (message,) = inbox.said("time_base_mismatch")
    assert words in message
    assert len(inbox.rejects) == 10
    assert [len(inbox.samples("a", channel)) for channel in ("ecg", "resp")] == [2500, 0]


def test_clocks_an_hour_apart_are_named():
    resp = [replace(packet, t=packet.t - 3600) for packet in exact_packets(10, 25, 1)]
    (message,) = relayed(exact_packets(10), resp).said("time_base_mismatch")
    assert "3600 s apart" in message


def test_streams_of_one_device_leave_a_reset_together():
    ecg, resp = exact_packets(120), exact_packets(120, 25, 1)
    del resp[60]  # on its own, this stream would misjudge the step by the lost packet
    for packet in ecg + resp:
        packet.t -= (T0 + 60) * (packet.t >= T0 + 60)
    inbox = relayed(ecg, resp)
    assert len(inbox.said("clock_step")) == 2
    for channel in ("ecg", "resp"):
        run = Run(inbox.of("a", channel))
        assert np.abs(run.error_s).max() < 1e-5
        assert run.t[-1] > 119.9


def test_a_stream_that_is_being_measured_shows_that_it_is_alive():
    put = []

    class Inbox(Listening):
        async def put(self, subject, chunk, *, wait=False):
            put.append(len(chunk.samples))

    relay, packets = Relay(Inbox(None), ClockSettings()), POLAR.packets(10)[0]
    for packet in packets:
        relay.push("a", "ecg", packet)
    asyncio.run(relay.deliver())
    assert put == [0] * len(packets)
