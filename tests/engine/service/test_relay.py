"""What depends on more than one stream of a subject."""

import asyncio
from dataclasses import replace

import numpy as np

from stream_engine.clock.past import Past
from stream_engine.clock.placement import Placement
from stream_engine.clock.settings import ClockSettings
from stream_engine.events import Chunk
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


def placed(inbox):
    """What each channel comes to on the subject's time axis."""
    placement = Placement(Past(), T0)
    outputs = [x for _, chunk in inbox.chunks for x in placement.place(chunk)] + placement.flush()
    outputs = [replace(x, t=T0 + x.t) if isinstance(x, Chunk) else x for x in outputs]
    return {c: Run([x for x in outputs if x.channel == c]) for c in ("ecg", "resp")}


def test_a_fixed_delay_is_taken_off():
    inbox = relayed(exact_packets(5), exact_packets(5, 25, 1), resp_delay_s=0.25)
    assert inbox.of("a", "ecg")[0].t == T0
    assert inbox.of("a", "resp")[0].t == T0 - 0.25


def test_a_stream_in_milliseconds_is_named_and_left_out():
    resp = [replace(packet, t=packet.t * 1000) for packet in exact_packets(10, 25, 1)]
    inbox = relayed(exact_packets(10), resp)
    (message,) = inbox.said("time_base_mismatch")
    assert "Respiration is stamped in milliseconds, not seconds" in message
    assert len(inbox.rejects) == 10
    assert [len(inbox.samples("a", channel)) for channel in ("ecg", "resp")] == [2500, 0]


def test_a_stream_in_lsl_time_beside_one_in_unix_time_is_named_and_left_out():
    resp = [replace(packet, t=packet.t - T0 + 5000) for packet in exact_packets(10, 25, 1)]
    inbox = relayed(exact_packets(10), resp)
    (message,) = inbox.said("time_base_mismatch")
    assert "as LSL time is, not in Unix time" in message
    runs = placed(inbox)
    assert [len(runs[channel].chunks) > 0 for channel in ("ecg", "resp")] == [True, False]


def test_clocks_an_hour_apart_are_named():
    resp = [replace(packet, t=packet.t - 3600) for packet in exact_packets(10, 25, 1)]
    (message,) = relayed(exact_packets(10), resp).said("time_base_mismatch")
    assert "3600 s apart" in message


def test_streams_of_one_device_leave_a_reset_together():
    ecg, resp = exact_packets(120), exact_packets(120, 25, 1)
    del resp[60]  # on its own, this stream would misjudge the step by the lost packet
    for packet in ecg + resp:
        packet.t -= (T0 + 60) * (packet.t >= T0 + 60)
    for run in placed(relayed(ecg, resp)).values():
        assert run.codes == ["clock_step"]
        assert np.abs(run.error_s).max() < 1e-5
        assert run.t[-1] > 119.9
        assert not any(chunk.uncertainty_s for chunk in run.chunks)


def test_a_channel_that_jumps_ahead_alone_is_doubted_and_one_that_drops_out_is_not():
    ecg, resp = exact_packets(120), exact_packets(120, 25, 1)
    dropped = placed(relayed(ecg[:100] + ecg[120:], resp))["ecg"]
    assert not any(chunk.uncertainty_s for chunk in dropped.chunks)
    ecg, resp = exact_packets(120), exact_packets(120, 25, 1)
    for packet in ecg[100:]:
        packet.t += 10
    jumped = placed(relayed(ecg, resp))["ecg"]
    assert {chunk.uncertainty_s for chunk in jumped.chunks if chunk.t > T0 + 66} == {10}


def test_a_backlog_of_intervals_is_timed_beside_the_live_ones():
    inbox = Listening(None)
    relay = Relay(inbox, ClockSettings())
    for t in [*range(20), *(t for k in range(20) for t in (100 + k, 20 + k))]:
        relay.push_intervals("a", T0 + t, [1000], 0.0)
    asyncio.run(relay.finish())
    assert np.count_nonzero(inbox.samples("a", "rr")) == 60 + 3  # each train has an opening beat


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
