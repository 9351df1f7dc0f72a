"""The examples in docs/devices.md."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer

from stream_adapters.cli.app import app
from stream_adapters.config.loading import load_config
from stream_adapters.mqtt.payloads import decode, decode_mark
from stream_adapters.mqtt.topics import Topics

PAGE = (Path(__file__).parents[1] / "docs/devices.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize("line", "".join(blocks("sh")).splitlines())
def test_the_commands_parse(line):
    _, name, *arguments = shlex.split(line)
    assert typer.main.get_command(app).commands[name].make_context(name, arguments).args == []


def test_both_payloads_decode():
    names = {}
    exec(blocks("python")[0], names)
    for payload, scale in ((blocks("json")[0].encode(), 1000), (names["payload"], 1)):
        packet, _ = decode(payload)
        assert (packet.t, packet.fs) == (1767225600.0, 250)
        assert np.array_equal(packet.samples * scale, [10, 20, np.nan], equal_nan=True)


def test_the_intervals_decode():
    (route,) = Topics("cardioresp").routes("cardioresp/a/in/rr")
    assert decode(blocks("json")[1].encode(), route.layout)[0].samples.tolist() == [812, 798.5, 805]


def test_the_mark_decodes():
    assert decode_mark(blocks("json")[2].encode()) == ("tilt", 1767225600.0, 300)


def test_the_mapping_reads_the_message_in_its_comment(tmp_path):
    (block,) = blocks("toml")
    (tmp_path / "c.toml").write_text(block)
    topics = Topics("cardioresp", load_config(tmp_path / "c.toml").mqtt_in.payloads)
    message, topic = re.search(r"sends (\{.*\}) on (\S+)\.", block).groups()
    (route,) = topics.routes(topic)
    packet, _ = decode(message.encode(), route.layout)
    assert (route.subject, route.channel, packet.t, packet.fs) == ("ann", "resp", 81.25, 25)
    assert [route.subject for route in topics.routes("psl/ecg")] == ["ann"]
