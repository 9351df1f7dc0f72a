import asyncio
import os

from stream_adapters.views import log
from stream_adapters.views.log import LogSink
from stream_engine.events import Notice
from stream_engine.ports import Batch


def test_lines_said_together_are_all_written_as_plain_text(tmp_path):
    async def say(sink):
        await asyncio.gather(sink.say("connected"), sink.say("ready \x1b[2J"))

    with (tmp_path / "log").open("w") as stream:
        asyncio.run(say(LogSink("UTC", stream)))
    lines = (tmp_path / "log").read_text().splitlines()
    assert [line.split(" ", 2)[2] for line in lines] == ["connected", r"ready \x1b[2J"]


def test_a_burst_of_batches_is_written_whole_and_in_order(tmp_path):
    async def batches():
        for number in range(300):
            yield Batch("", None, [Notice(0.0, "news", str(number))])
            await asyncio.sleep(0)

    with (tmp_path / "log").open("w") as stream:
        asyncio.run(LogSink("UTC", stream).run(batches()))
    lines = (tmp_path / "log").read_text().splitlines()
    assert [int(line.split()[2]) for line in lines] == list(range(300))


def test_lines_that_nobody_reads_are_counted_and_hold_nothing_up(monkeypatch):
    monkeypatch.setattr(log, "BLOCKED_S", 0.01)

    async def say(sink, reader):
        await sink.say(*["x" * 1000] * 2000, "end")
        await sink.say("one", "two")
        while not (await asyncio.to_thread(reader.readline)).endswith("end\n"):
            pass
        await sink._writing
        await sink.say("three")
        return reader.readline()

    read_end, write_end = os.pipe()
    with os.fdopen(read_end) as reader, os.fdopen(write_end, "w") as writer:
        assert "2 lines were dropped" in asyncio.run(say(LogSink("UTC", writer), reader))
