"""Each packet once, whichever of its two ways into the stream fails."""

from stream_adapters.nats.copies import WAIT_S, Copies
from stream_adapters.nats.streams import Names, Stored

NAMES = Names("site/ward", 2, 4)


def sift(*messages):
    """Each is a time, a way, a payload and a QoS."""
    copies, packets = Copies(NAMES, 0), []
    for seq, (at, way, payload, qos) in enumerate(messages, 1):
        subject = f"{NAMES.inputs}.{way}" + ".bed//1.ecg" * (way != "tick")
        packets += copies.sift(Stored(seq, subject, {"Nmqtt-Pub": qos}, b"%d" % payload, at))
    assert {packet.topic for packet in packets} <= {"site/ward/bed.1/in/ecg"}
    return [int(packet.payload) for packet in packets], copies.through


def caught(at, payload, qos="1"):
    return at, "caught", payload, qos


def queued(at, payload):
    return at, "queued", payload, "1"


def tick(at):
    return at, "tick", 0, ""


def test_two_copies_make_one_packet_in_either_order_and_a_true_repeat_stays():
    both = caught(0, 1), queued(0, 1), queued(1, 2), caught(1, 2), caught(2, 2), queued(2, 2)
    assert sift(*both, caught(3, 3, qos="0"), tick(60)) == ([1, 2, 2, 3], 8)


def test_packets_that_were_not_caught_keep_their_place():
    assert sift(caught(5, 3), queued(6, 1), queued(6, 2), queued(6, 3), tick(60))[0] == [1, 2, 3]


def test_a_held_packet_is_not_counted_as_dealt_with():
    assert sift(tick(0), caught(0, 1), tick(1)) == ([], 1)


def test_caught_copies_stand_in_for_a_queue_that_pauses_and_are_not_repeated():
    paused = caught(0, 2), caught(5, 3), tick(WAIT_S + 1), caught(10, 4)
    assert sift(*paused) == ([2, 3, 4], 4)
    resumed = [queued(40, n) for n in (1, 2, 3, 4)]
    assert sift(*paused, *resumed, caught(41, 5), queued(41, 5), tick(99))[0] == [2, 3, 4, 1, 5]
