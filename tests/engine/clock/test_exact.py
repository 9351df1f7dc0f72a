"""Streams whose stamps are right: nothing about them may change, whatever happens on the way."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_engine.clock import SKIPPED, Packet, StreamClock
from tests.engine.clock.devices import T0, Run, exact_packets, run_clock

SPEEDS = [1.0, 1000.0]


def arrive(packets, speed=1.0, every_s=0.5):
    """Copies of the packets, arriving evenly in this order."""
    return [replace(p, arrival=(k + 1) * every_s / speed) for k, p in enumerate(packets)]


def shifted(packets, by_s):
    return [replace(packet, t=packet.t + by_s) for packet in packets]


def assert_untouched(run, packets):
    assert np.array_equal(run.samples, np.concatenate([packet.samples for packet in packets]))
    assert np.abs(run.error_s).max() < 1e-6


@pytest.mark.parametrize("speed", SPEEDS)
@pytest.mark.parametrize(
    ("fs", "packet_s"), [(250, 0.5), (130, 73 / 130), (1000, 0.001), (125, 15)]
)
def test_samples_and_times_are_kept(fs, packet_s, speed):
    packets = exact_packets(60 * packet_s, fs, packet_s, speed=speed)
    run = run_clock(packets)
    assert_untouched(run, packets)
    assert not run.gaps and not run.notices


@pytest.mark.parametrize("fs", [130, 360, 1000])
def test_stamps_rounded_to_milliseconds_count_as_exact(fs):
    packets = [replace(p, t=round(p.t + 0.0004, 3)) for p in exact_packets(120, fs, 73 / fs)]
    del packets[50]
    run = run_clock(packets)
    assert np.array_equal(run.samples, np.concatenate([packet.samples for packet in packets]))
    assert np.abs(run.error_s).max() < 0.001
    assert len(run.gaps) == 1


def test_a_packet_that_follows_on_passes_at_once():
    clock, packets = StreamClock("ecg"), exact_packets(10)
    for packet in packets[:-1]:
        clock.push(packet)
    (chunk,) = clock.push(packets[-1])
    assert chunk.t == T0 + 9.5


@pytest.mark.parametrize("speed", SPEEDS)
@given(seed=st.integers(0, 10_000))
@settings(max_examples=25)
def test_swapped_repeated_and_dropped_packets(speed, seed):
    rng = np.random.default_rng(seed)
    packets = exact_packets(100)
    kept = [packet for packet in packets if rng.random() > 0.05]
    sent = [copy for packet in kept for copy in [packet] * (1 + (rng.random() < 0.1))]
    for k in np.flatnonzero(rng.random(len(sent) // 2) < 0.3) * 2:
        sent[k], sent[k + 1] = sent[k + 1], sent[k]
    run = run_clock(arrive(sent, speed))
    assert_untouched(run, kept)
    assert not run.notices


def test_a_fast_sender_may_shuffle_far():
    packets = exact_packets(200)
    order = np.argsort(np.arange(400) + np.random.default_rng(0).uniform(0, 30, 400))
    run = run_clock(arrive([packets[k] for k in order], speed=1000))
    assert_untouched(run, packets)


def test_one_missing_sample_is_a_gap():
    packets = exact_packets(20)
    packets[20].samples = packets[20].samples[:-1]
    run = run_clock(packets)
    assert_untouched(run, packets)
    assert run.gaps == [pytest.approx((10.496, 10.5), abs=1e-6)]


def test_a_held_packet_is_released_when_nothing_more_comes():
    clock, packets = StreamClock("ecg", reorder_s=2), exact_packets(10)
    for packet in packets[:-2]:
        clock.push(packet)
    assert clock.push(packets[-1]) == []
    assert clock.tick(11.9) == []
    assert [chunk.t for chunk in clock.tick(12.0)] == [T0 + 9.5]


def test_packets_that_miss_the_wait_are_counted_and_are_no_clock_step():
    packets = exact_packets(60)
    run = run_clock(arrive(packets[:20] + packets[30:60] + packets[20:30] + packets[60:]))
    assert_untouched(run, packets[:20] + packets[30:])
    assert set(run.codes) == {SKIPPED}


def test_overlapping_packets_give_each_sample_once():
    t = np.arange(5000) / 250
    packets = exact_packets(20)
    packets[20] = Packet(T0 + t[2450], 250, t[2450:2625])
    run = run_clock(arrive(packets))
    assert np.array_equal(run.samples, t)
    assert not run.notices


@pytest.mark.parametrize("speed", SPEEDS)
@pytest.mark.parametrize("step_s", [-3, -10, -3600, -T0, 1e9])
@pytest.mark.parametrize("at", [20, 300])
def test_a_clock_step_gives_an_event_a_gap_and_aligned_samples(step_s, at, speed):
    packets = exact_packets(300, speed=speed)
    run = run_clock(packets[:at] + shifted(packets[at:], step_s))
    assert run.codes == ["clock_step"]
    assert run.gaps == [pytest.approx((at / 2, at / 2 + 1), abs=0.005)]
    assert np.abs(run.error_s).max() < 1e-5
    assert run.t[-1] > 299.99


@pytest.mark.parametrize("step_s", [-0.2, -1.0])
def test_a_small_step_back_is_followed_behind_a_gap(step_s):
    packets = exact_packets(60)
    run = run_clock(packets[:60] + shifted(packets[60:], step_s))
    assert run.codes == ["clock_step"]
    assert len(run.gaps) == 1
    assert run.error_s[-1] == pytest.approx(step_s, abs=1e-5)


def test_a_reboot_is_bridged_by_the_time_that_it_took():
    packets = exact_packets(120)
    run = run_clock(packets[:100] + shifted(packets[140:], -T0 - 70))
    assert run.codes == ["clock_step"]
    assert np.abs(run.error_s).max() < 1e-5


def test_a_dropout_of_hours_is_believed():
    packets = exact_packets(20, speed=1000)
    run = run_clock(packets[:20] + shifted(packets[20:], 7200))
    assert run.gaps == [(10, 7210)]
    assert not run.notices


@pytest.mark.parametrize("at", [0, 30])
@pytest.mark.parametrize("t", [0.0, T0 + 86_400, T0 * 1000, float("nan")])
def test_one_wild_stamp_costs_only_its_own_packet(t, at):
    packets = exact_packets(40)
    wild = Packet(t, 250, np.zeros(125))
    run = run_clock(arrive([*packets[:at], wild, *packets[at:]]))
    assert_untouched(run, packets)
    assert run.codes == [SKIPPED]


def test_a_new_declared_rate_is_followed():
    packets = exact_packets(40, 250)[:40] + exact_packets(40, 500)[40:]
    run = run_clock(packets)
    assert_untouched(run, packets)
    assert run.codes == ["rate_changed"]
    assert [run.chunks[0].fs, run.chunks[-1].fs] == [250, 500]


def test_too_low_a_rate_is_explained():
    run = run_clock(exact_packets(1, 20, 1))
    assert not run.chunks
    assert "too few samples to time beats" in run.notices[0].message


stamps = st.one_of(st.floats(), st.floats(-5, 100).map(lambda t: T0 + t), st.floats(0, 2))
arbitrary = st.builds(
    Packet,
    stamps,
    st.sampled_from([0.0, 130.0, 130.0, 250.0, 1e-3, 1e9]),
    st.integers(0, 200).map(lambda size: np.arange(size, dtype=float)),
    st.booleans(),
    st.floats(0, 30),
)


@given(st.lists(arbitrary, max_size=60))
@settings(max_examples=150)
def test_arbitrary_packets_never_turn_time_back(packets):
    now = 0.0
    for packet in packets:
        packet.arrival = now = now + packet.arrival
    run = run_clock(packets)
    assert all(np.isfinite(chunk.t) and 90 <= chunk.fs <= 10_000 for chunk in run.chunks)
    assert sum(len(c.samples) for c in run.chunks) <= 2 * sum(len(p.samples) for p in packets)


@given(
    st.sampled_from([0.0, 25.0]),
    st.lists(st.tuples(st.integers(1, 100), st.floats(-1, 1) | st.just(0.04), stamps), max_size=12),
)
@settings(max_examples=60)
def test_arbitrary_stamps_never_turn_time_back(fs, runs):
    clock, outputs = StreamClock("resp", fs), []
    for now, (count, step_s, t) in enumerate(runs):
        outputs += clock.push_stamped(t + step_s * np.arange(count), np.ones(count), 5.0 * now)
    run = Run(outputs + clock.finish())
    assert all(np.isfinite(chunk.t) and (chunk.samples == 1).all() for chunk in run.chunks)
