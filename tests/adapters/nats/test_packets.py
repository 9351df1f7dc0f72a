"""Each packet once, and without a long pause, whichever way it enters the stream."""

import asyncio
from contextlib import suppress

import pytest

from stream_adapters.nats import packets
from stream_adapters.nats.streams import Names, Stored

NAMES = Names("site/ward", 2, 4)


@pytest.mark.parametrize(
    ("qos", "way"), [(None, "caught"), ("0", "caught"), ("1", "queued"), ("2", "queued")]
)
def test_one_copy_of_a_packet_counts(qos, way):
    headers = {"Nmqtt-Pub": qos} if qos else {}
    copies = [
        Stored(1, f"{NAMES.inputs}.{each}.bed//1.ecg", headers, each.encode(), 5.0)
        for each in ("caught", "queued")
    ]
    copies.append(Stored(3, f"{NAMES.inputs}.tick", {}, b"", 6.0))
    counted = filter(None, (packets.packet_in(copy, NAMES) for copy in copies))
    assert list(counted) == [("site/ward/bed.1/in/ecg", way.encode(), 5.0)]


@pytest.mark.parametrize(
    ("leading_s", "silent_ns", "is_replaced"),
    [(5, -1, True), (0, -1, False), (50, 6e9, False), (50, 20e9, True), (None, -1, False)],
)
def test_only_a_leader_that_hears_nothing_from_the_queue_is_replaced(
    monkeypatch, leading_s, silent_ns, is_replaced
):
    info = {"ts": f"2026-01-01T12:00:{leading_s or 0:02}.123456789Z"}
    info["sources"] = [{"active": silent_ns}]
    if leading_s is not None:  # a lone server has no leader
        info["cluster"] = {"leader_since": "2026-01-01T13:00:00.1+01:00"}
    calls = []

    class Link:
        async def call(self, endpoint):
            calls.append(endpoint)
            if len(calls) == 2:
                raise EOFError
            return info

    monkeypatch.setattr(packets, "LOOK_S", 0)
    with suppress(EOFError):
        asyncio.run(packets.keep_queue_flowing(Link(), NAMES))
    assert ("STEPDOWN" in calls[1]) == is_replaced
