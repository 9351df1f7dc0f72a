from dataclasses import replace

import numpy as np
import pytest

from stream_adapters.simulator import Scenario, simulate, truth
from stream_engine import Chunk, InputError, IntervalTrain, Monitor, Settings
from stream_engine.events import Beat, Notice, Rolling
from tests.engine.harness import by_kind, monitored

UNTESTED = Settings(surrogates=0)
RR_MS = np.random.default_rng(0).normal(850, 15, 240).round()
T = np.concatenate([[0], RR_MS.cumsum() / 1000])


def sent(packets, **options):
    train = IntervalTrain(**options)
    return [chunk for t, rr_ms in packets for chunk in train.push(t, rr_ms)]


def packets_of(size, step=None):
    return [(T[k], RR_MS[k : k + size]) for k in range(0, len(RR_MS), step or size)]


def intervals(chunks):
    return [beat.rr_ms for beat in monitored(chunks, UNTESTED)[Beat]]


@pytest.mark.parametrize(
    "packets",
    [
        packets_of(240),
        packets_of(1),
        packets_of(5, step=2),
        [packet for packet in packets_of(2) for _ in range(2)],
        packets_of(3)[:50] + packets_of(3)[20:],
        [(None, rr_ms) for _, rr_ms in packets_of(7)],
    ],
    ids=["whole", "singly", "overlapping", "twice", "resent", "unstamped"],
)
def test_each_interval_arrives_once_and_exactly(packets):
    events = monitored(sent(packets), UNTESTED)
    assert [beat.rr_ms for beat in events[Beat]] == [None, *RR_MS]
    assert [beat.t for beat in events[Beat]] == pytest.approx(T, abs=1e-5)
    assert not [notice for notice in events[Notice] if notice.channel == "ecg"]


@pytest.mark.parametrize(("jitter_s", "known_s"), [(0.02, 0), (0.18, 0), (0.5, 0.5)])
def test_jittered_stamps_alter_no_interval_and_large_jitter_is_owned_up_to(jitter_s, known_s):
    rng = np.random.default_rng(1)
    packets = [(t + rng.uniform(-jitter_s, jitter_s), rr_ms) for t, rr_ms in packets_of(1)]
    chunks = sent(packets, stamp_error_s=known_s)
    assert intervals(chunks) == [None, *RR_MS]
    assert (chunks[-1].uncertainty_s > 0) == (jitter_s > 0.1)


def test_a_lost_packet_is_a_gap_and_no_interval_spans_it():
    packets = packets_of(1)
    events = monitored(sent(packets[:100] + packets[101:]), UNTESTED)
    assert [beat.rr_ms for beat in events[Beat]] == [None, *RR_MS[:100], None, *RR_MS[101:]]
    edges = [(n.code, n.t) for n in events[Notice] if n.channel == "ecg"]
    assert edges == [
        ("gap_start", pytest.approx(T[100], abs=0.13)),
        ("gap_end", pytest.approx(T[101])),
    ]


@pytest.mark.parametrize("odd_ms", [1, 5000, 1e9])
def test_an_impossible_interval_is_a_gap(odd_ms):
    got = intervals(sent([(0, [800, 810, odd_ms, 820, 830, 840])]))
    assert got[:4] == [None, 800, 810, None] and got[-2:] == [830, 840]


def test_a_drifting_strap_stays_in_step_with_its_stamps():
    rr_ms = np.tile(RR_MS, 20)
    stamps = (rr_ms.cumsum() - rr_ms) / 1000 * (1 + 80e-6)
    train = IntervalTrain()
    chunks = [c for k in range(0, len(rr_ms), 2) for c in train.push(stamps[k], rr_ms[k : k + 2])]
    assert train.t == pytest.approx(stamps[-1] + rr_ms[-1] / 1000, abs=0.02)
    assert np.allclose([c.t for c in chunks[1:]], [c.t_end for c in chunks[:-1]])


@pytest.mark.parametrize("packet", [(0, [-1]), (0, [np.nan]), (np.inf, [800]), (0, [[800]])])
def test_what_is_no_interval_is_refused(packet):
    with pytest.raises(InputError):
        IntervalTrain().push(*packet)


def test_a_raw_list_of_intervals_is_no_chunk():
    with pytest.raises(InputError, match="IntervalTrain"):
        Monitor().feed(Chunk("rr", 0, 1, RR_MS))


def test_a_restored_monitor_repeats_no_beat():
    chunks = sent(packets_of(240))
    beats = monitored(chunks, UNTESTED)[Beat]
    for count in range(20, 26):
        monitor = Monitor(UNTESTED)
        monitor.restore(beats[:count])
        later = by_kind(monitor.feed(chunks[0]))[Beat]
        assert later[0].t == beats[count].t


def test_intervals_give_the_coherence_of_the_ecg_and_yield_to_it():
    scenario = Scenario(duration_s=200)
    beat_t = truth(scenario).beat_t
    train = sent([(beat_t[0], 1000 * np.diff(beat_t))])
    resp = list(simulate(replace(scenario, ecg_hz=None), 200))
    both = list(simulate(scenario, 200))
    from_ecg = monitored(both, UNTESTED)
    ours, theirs = monitored(train + resp, UNTESTED)[Rolling][-2], from_ecg[Rolling][-2]
    assert ours.ins.coherence_hf == pytest.approx(theirs.ins.coherence_hf, abs=0.02)
    assert ours.rmssd_ms == pytest.approx(theirs.rmssd_ms, rel=0.02)
    assert monitored(both + train, UNTESTED)[Beat] == from_ecg[Beat]
