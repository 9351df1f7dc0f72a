import json
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_adapters.mqtt.payloads import (
    MAX_PAYLOAD_BYTES,
    MAX_SAMPLES,
    PRESETS,
    Layout,
    MalformedError,
    decode,
    decode_mark,
    encode_binary,
    encode_json,
    encode_mark,
)
from stream_adapters.mqtt.settings import PayloadSettings
from stream_adapters.mqtt.topics import Topics
from stream_engine import Chunk, InputError
from stream_engine.clock.timebase import BootClock


@pytest.mark.parametrize("encode", [encode_json, encode_binary])
def test_a_chunk_survives_the_trip(encode):
    chunk = Chunk("ecg", 1767225600.123456, 17.857, np.array([0.5, np.nan, -3, np.inf]))
    packet, _ = decode(encode(chunk))
    assert (packet.t, packet.fs, packet.stamps_last) == (chunk.t, chunk.fs, False)
    assert np.array_equal(packet.samples, [0.5, np.nan, -3, np.nan], equal_nan=True)


def test_binary_integers_have_a_missing_value():
    packet, _ = decode(b"CR1h" + struct.pack("<dd3h", 5.0, 250.0, 7, -32768, -32767))
    assert np.array_equal(packet.samples, [7, np.nan, -32767], equal_nan=True)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "not JSON"),
        (b"\xff\xfe\x00", "not JSON"),
        pytest.param(b"[" * 100_000, "not JSON", id="deep"),
        (b"[]", "no field 't'"),
        (b'{"t": 1, "samples": [1]}', "no field 'fs'"),
        (b'{"t": "1", "fs": 250, "samples": [1]}', "'t' must be a number"),
        (b'{"t": NaN, "fs": 250, "samples": [1]}', "'t' must be a number"),
        (b'{"t": 1, "fs": true, "samples": [1]}', "'fs' must be a number"),
        (b'{"t": 1, "fs": 0, "samples": [1]}', "positive rate"),
        (b'{"t": 1, "fs": 250, "samples": ["1"]}', "only numbers"),
        (b'{"t": 1, "fs": 250, "samples": [[1, 2]]}', "only numbers"),
        pytest.param(b'{"t":1,"fs":250,"samples":[1%s]}' % (b"0" * 400), "only numbers", id="huge"),
        (b"CR1f", "cut short"),
        (b"CR1f" + struct.pack("<dd", 1, 250) + b"abc", "must be whole"),
        pytest.param(b" " * (MAX_PAYLOAD_BYTES + 1), "limit of 8 MiB", id="long"),
        pytest.param(
            b"CR1h" + struct.pack("<dd", 1, 250) + bytes(2 * MAX_SAMPLES + 2),
            "limit of 1,000,000 samples",
            id="many",
        ),
    ],
)
def test_a_bad_payload_is_refused_with_its_cause(payload, cause):
    with pytest.raises(MalformedError, match=cause):
        decode(payload)


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.just("1")
values = scalars | st.lists(scalars | st.just([]), max_size=3)
KEYS = ["t", "fs", "samples", "ecg", "sampleRate", "timeStamp", "deviceId"]
payloads = st.one_of(
    st.binary(),
    st.builds(
        lambda code, rest: b"CR1" + code + rest, st.sampled_from([b"h", b"f", b"d"]), st.binary()
    ),
    st.fixed_dictionaries(dict.fromkeys(KEYS, values)).map(lambda d: json.dumps(d).encode()),
)


@given(payloads, st.sampled_from(sorted(PRESETS)))
def test_any_bytes_give_a_sound_packet_or_a_refusal(payload, preset):
    try:
        packet, _ = decode(payload, PRESETS[preset])
    except MalformedError:
        return
    assert np.isfinite(packet.t) and 0 < packet.fs < np.inf
    assert packet.samples.ndim == 1 and not np.isinf(packet.samples).any()


def test_fields_units_and_epoch_are_settings():
    settings = PayloadSettings(
        topic="lab/{subject}",
        samples_field="data.1.v",
        rate_hz=130,
        time_field="meta.ns",
        time_unit="ns",
        epoch="2000",
        stamped="last",
    )
    payload = b'{"meta": {"ns": 820540800500000000}, "data": [0, {"v": [1, 2]}]}'
    packet, _ = decode(payload, Layout.of(settings))
    assert (packet.t, packet.fs, packet.stamps_last) == (1767225600.5, 130, True)
    assert packet.samples.tolist() == [1, 2]


def test_a_payload_without_time_is_stamped_on_arrival():
    settings = PayloadSettings(topic="belt", subject="a", time_field="", rate_hz=0)
    packet, _ = decode(b'{"samples": 4.5}', Layout.of(settings), now=99.0)
    assert (packet.t, packet.stamps_last, packet.samples.tolist()) == (99.0, True, [4.5])


def test_a_boot_clock_is_held_to_unix_time_through_drift_and_a_restart():
    clock, rng = BootClock(), np.random.default_rng(0)
    true = np.arange(0, 20_000, 0.5)
    uptime = (true % 10_000) * (1 - 50e-6)
    arrivals = true + rng.uniform(0, 0.05, len(true))
    error = [clock.to_unix(t, 1e9 + now) for t, now in zip(uptime, arrivals, strict=True)] - (
        1e9 + true
    )
    assert np.abs(error[true % 10_000 > 60]).max() < 0.02


def test_one_message_may_carry_two_signals():
    both = [
        PayloadSettings(topic="x/+/{subject}", channel=c, samples_field=c) for c in ("ecg", "resp")
    ]
    topics = Topics("a/b", both)
    assert topics.filters(["s"]) == ["a/b/s/in/+", "x/+/s"]
    assert [(r.channel, r.subject) for r in topics.routes("x/1/s")] == [("ecg", "s"), ("resp", "s")]
    assert [(r.channel, r.subject) for r in topics.routes("a/b/s/in/resp")] == [("resp", "s")]
    assert topics.routes("a/c/s/in/resp") == []


@pytest.mark.parametrize("topic", ["", "a/#", "a+/{subject}", "x{subject}", "nobody"])
def test_an_unusable_topic_is_refused(topic):
    with pytest.raises(InputError, match="topic"):
        PayloadSettings(topic=topic)


def intervals(payload, topic="cardioresp/a/in/rr", **mapping):
    mappings = [PayloadSettings(topic=topic, subject="a", channel="rr", **mapping)] * bool(mapping)
    (route,) = Topics("cardioresp", mappings).routes(topic)
    packet, _ = decode(json.dumps(payload).encode(), route.layout, now=50.0)
    return route.channel, packet.t, packet.samples.tolist(), route.layout.stamp_error_s


def test_intervals_are_dated_by_their_opening_beat_and_doubted_if_stamped_otherwise():
    assert intervals({"t": 5, "rr_ms": [800, 700.5]}) == ("rr", 5, [800, 700.5], 0)
    on_arrival = intervals({"ibi": [800, 700]}, "strap", samples_field="ibi", time_field="")
    assert on_arrival == ("rr", 48.5, [800, 700], 1)


@pytest.mark.parametrize(
    ("rr_ms", "words"),
    [([0.8, 0.9], "in seconds"), ([800, None], "no null"), ([-800], "negative"), ("x", "numbers")],
)
def test_unusable_intervals_are_explained(rr_ms, words):
    with pytest.raises(MalformedError, match=words):
        intervals({"t": 5, "rr_ms": rr_ms})


def test_a_mark_needs_only_its_label_which_stays_one_short_line():
    assert decode_mark(encode_mark("tilt 60°", 5.5, 30)) == ("tilt 60°", 5.5, 30)
    assert decode_mark(b'{"label": 3, "t": null, "duration_s": 0}') == ("3", None, None)
    assert decode_mark(encode_mark("a\n\x1b\ud800" + "b" * 500))[0] == "a   " + "b" * 96


@pytest.mark.parametrize(
    "payload",
    [b"tilt", b"[]", b'{"label": null}', encode_mark("x", 1.7e12), encode_mark("x", 1, -1)],
)
def test_an_unusable_mark_is_refused(payload):
    with pytest.raises(MalformedError):
        decode_mark(payload)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_is_read_to_the_last_bit_however_it_is_encoded(encoding):
    samples = np.random.default_rng(0).normal(size=500) * np.logspace(-300, 25, 500)
    text = json.dumps({"t": 1767225600.1, "fs": 250, "samples": [*samples, np.nan], "by": "Zoë"})
    packet, _ = decode(text.encode(encoding))
    assert packet.t == 1767225600.1
    assert np.array_equal(packet.samples, [*samples, np.nan], equal_nan=True)
