"""Streams that drift and jitter, against their true times."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.clock import measure
from stream_engine.clock import StreamClock
from stream_engine.clock.resample import interpolate
from tests.engine.clock.devices import BELT, POLAR, T0, Device, Run, run_clock

ALIGNED_S = 0.02
STEADY_POLAR = replace(POLAR, loss=0, outages_per_hour=0)


def test_polar_beside_a_belt_stays_aligned_and_keeps_its_coherence():
    # One sample more or less in a phase moves a window by 0.1, so a mean needs many windows.
    result = measure(hours=1, seed=0, loss=0.005)
    assert result["lost packets"] >= 10
    assert result["lost packets in no gap"] == result["gaps with no lost packet"] == 0
    assert result["worst misalignment, ms"] <= 1000 * ALIGNED_S
    assert result["same gaps, ALL: difference of the means"] <= 0.03
    assert result["same gaps, INS and EXP: difference of the means"] <= 0.03


@pytest.mark.parametrize(
    "device",
    [
        replace(POLAR, loss=0.01, true_hz=130 * 1.012),
        replace(POLAR, loss=0.01, declared_hz=0),
        replace(BELT, loss=0.02, outages_per_hour=10),
        Device("ecg", 130, 128.5, (73,), loss=0.01),
        Device("ecg", 250, 250.01, (25,), jitter_s=0.003, loss=0.01),
        Device("resp", 0, 10, (1,), jitter_s=0.03, loss=0.005),
    ],
)
def test_every_loss_is_a_gap_and_nothing_else_is(device):
    packets, lost = device.packets(600)
    run = run_clock(packets, device.channel)
    assert len(lost) > 5
    assert run.unmarked(lost) == run.invented(lost) == []
    assert np.abs(run.error_s).max() <= ALIGNED_S
    assert len({chunk.fs for chunk in run.chunks}) == 1


def test_clocks_20_ppm_apart_stay_aligned_for_a_day_without_a_gap():
    packets, _ = Device("resp", 25, 25 * (1 + 20e-6), (500,)).packets(86_400)
    run = run_clock(packets, "resp")
    assert np.abs(run.error_s[:-8]).max() < 0.003
    assert not run.gaps and not run.notices


def test_intervals_come_out_in_true_milliseconds():
    device = replace(STEADY_POLAR, true_hz=128.5)
    run = run_clock(device.packets(600)[0])
    true_seconds = np.diff(run.samples[::130])
    assert np.sqrt(np.mean((true_seconds - 1) ** 2)) < 0.0003
    assert "declares 130 Hz and delivers about 128.5 Hz" in run.notices[-1].message


@pytest.mark.parametrize("hz", [1, 10, 25, 45])
def test_interpolation_matches_the_sine_it_was_sampled_from(hz):
    positions = np.random.default_rng(0).uniform(10, 490, 1000)
    sine = np.sin(2 * np.pi * hz / 130 * np.arange(500))
    assert interpolate(sine, positions) == pytest.approx(
        np.sin(2 * np.pi * hz / 130 * positions), abs=0.002
    )


def test_a_stall_that_catches_up_is_no_gap():
    packets, _ = STEADY_POLAR.packets(120)
    for k, packet in enumerate(packets[100:106]):
        packet.arrival = packets[105].arrival + 0.01 * k
        packet.t = T0 + packet.arrival
    run = run_clock(packets)
    assert not run.gaps
    assert np.abs(run.error_s).max() <= ALIGNED_S


@pytest.mark.parametrize("speed", [1, 1000])
def test_swapped_and_repeated_packets_change_little(speed):
    packets, _ = STEADY_POLAR.packets(300)
    for k in range(3, len(packets) - 1, 7):
        packets[k], packets[k + 1] = packets[k + 1], packets[k]
    sent = [copy for k, p in enumerate(packets) for copy in [p] * (1 + (k % 11 == 0))]
    run = run_clock([replace(p, arrival=0.52 * k / speed) for k, p in enumerate(sent)])
    assert not run.gaps
    assert np.abs(run.error_s).max() <= ALIGNED_S


def test_a_step_back_of_a_jittered_clock_is_bridged():
    packets, _ = STEADY_POLAR.packets(300)
    for packet in packets[200:]:
        packet.t -= 10
    run = run_clock(packets)
    assert run.codes.count("clock_step") == len(run.gaps) == 1
    assert np.abs(run.error_s).max() <= 0.05
    assert run.t[-1] > 299


@pytest.mark.parametrize(
    ("declared_hz", "new_hz"), [(130, 128.5), (130, 131.5), (0, 100), (0, 200)]
)
def test_a_rate_that_changes_unannounced_is_followed(declared_hz, new_hz):
    device = Device("ecg", declared_hz, 130, (73,), 0.05)
    before = [p for p in device.packets(400)[0] if p.arrival < 200]
    after = [p for p in replace(device, true_hz=new_hz).packets(400)[0] if p.samples[0] > 200]
    run = run_clock(before + after)
    assert ("rate_changed" in run.codes) == (declared_hz == 0)
    assert np.abs(run.error_s[run.t > 280]).max() <= ALIGNED_S
    assert run.t[-1] > 399


@pytest.mark.parametrize(
    ("device", "words"),
    [
        (Device("ecg", 250, 125, (50,), 0.01), "declares 250 Hz but delivers 125 samples a second"),
        (Device("ecg", 0, 20, (1,), 0.01), "20 Hz has too few samples to time beats"),
    ],
)
def test_a_stream_with_too_few_samples_is_left_out_and_explained(device, words):
    run = run_clock(device.packets(100)[0])
    assert sum(len(chunk.samples) for chunk in run.chunks) <= device.sizes[0]
    (error,) = [notice for notice in run.notices if notice.level == "error"]
    assert words in error.message


def bunched(packet):
    return packet.t + 2e-6 * np.arange(1 - len(packet.samples), 1)


def dated_back(packet):
    return packet.t + np.arange(1 - len(packet.samples), 1) / packet.fs


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize(
    ("device", "stamp"),
    [
        pytest.param(POLAR, bunched, id="polar"),
        pytest.param(replace(POLAR, declared_hz=0), bunched, id="polar-undeclared"),
        pytest.param(Device("resp", 0, 10, (1,), 0.02), bunched, id="vernier"),
        pytest.param(Device("ecg", 1000, 1000.05, (100,), 0.02), dated_back, id="bitalino"),
        pytest.param(Device("ecg", 250, 249.99, (63,), 0.05), dated_back, id="zephyr-ecg"),
        pytest.param(Device("resp", 17.857, 17.858, (18,), 0.05), dated_back, id="zephyr-resp"),
        pytest.param(Device("ecg", 500, 500.02, (100,), 0.03), dated_back, id="faros"),
        pytest.param(Device("ecg", 130, 128.5, (73,)), lambda p: T0 + p.samples, id="true-stamps"),
    ],
)
def test_each_way_of_stamping_every_sample(device, stamp, live):
    packets, lost = replace(device, loss=0.01, outages_per_hour=0).packets(150, seed=1)
    clock, outputs = StreamClock(device.channel, device.declared_hz), []
    if live:
        for packet in packets:
            outputs += clock.tick(packet.arrival - 1e-6)
            outputs += clock.push_stamped(stamp(packet), packet.samples, packet.arrival)
    else:
        stamps = np.concatenate([stamp(packet) for packet in packets])
        outputs += clock.push_stamped(stamps, np.concatenate([p.samples for p in packets]))
    run = Run(outputs + clock.finish())
    assert lost
    assert run.unmarked(lost) == run.invented(lost) == []
    assert np.abs(run.error_s).max() <= max(device.jitter_s, ALIGNED_S)
    assert np.abs(run.error_s[run.t > 60]).max() <= ALIGNED_S


def test_a_burst_that_is_read_in_two_parts_is_one_packet():
    packets, _ = replace(POLAR, sizes=(73,), loss=0.02).packets(200)
    clock, outputs = StreamClock("ecg", 130), []
    for packet in packets:
        for part, later_s in ((slice(20), 0.0), (slice(20, None), 0.1)):
            now = packet.arrival + later_s
            outputs += clock.tick(now)
            outputs += clock.push_stamped(bunched(packet)[part], packet.samples[part], now)
    run = Run(outputs + clock.finish())
    assert run.gaps
    assert np.abs(run.error_s).max() <= ALIGNED_S


def test_a_real_polar_recording_has_its_true_rate_and_no_gap_at_its_stalls(data):
    import pyxdf

    streams, _ = pyxdf.load_xdf(data / "xdf/polar_h10.xdf", dejitter_timestamps=False)
    stamps = next(s for s in streams if s["info"]["name"][0].endswith("ecg"))["time_stamps"]
    stamps = stamps[: 73 * 660]  # the recording ends within a stall
    assert np.diff(stamps).max() > 2
    clock = StreamClock("ecg", 130)
    run = Run(clock.push_stamped(stamps, np.arange(len(stamps), dtype=float)) + clock.finish())
    assert not run.gaps
    assert 1 / np.polyfit(run.samples, run.t, 1)[0] == pytest.approx(130.235, abs=0.02)
