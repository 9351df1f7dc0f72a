"""The service with its real clocks, stores, log and recorder, in one process and with no broker."""

import asyncio
import shutil
import time
from dataclasses import dataclass, replace
from functools import cache

from stream_adapters.files.recorder import Recorder
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.client import Message
from stream_adapters.mqtt.inlog import Inlog
from stream_adapters.mqtt.payloads import encode_binary
from stream_adapters.mqtt.shards import Shard
from stream_adapters.mqtt.source import MqttSource
from stream_adapters.programs.live.stores import Scratch, Stores
from stream_adapters.results.store import Results
from stream_adapters.simulator import Scenario, simulate
from stream_engine import Monitor, Settings
from stream_engine.events import Mark, Notice
from stream_engine.service import Limits, Service
from stream_engine.settings import RollingSettings

START = 1_767_268_800.0 + 3000  # ten minutes before a full hour
SETTINGS = Settings(surrogates=0, rolling=RollingSettings(hop_s=20))
NEW_PERSON = "new-person"
DRAIN = "drain"


@dataclass(frozen=True)
class Sent:
    """A second of one channel, and the error of its stamp."""

    chunk: object
    error_s: float = 0.0

    @property
    def t(self):
        return self.chunk.t

    @property
    def payload(self):
        return encode_binary(replace(self.chunk, t=START + self.t + self.error_s))


@cache
def recording(seconds=900, seed=0):
    chunks = simulate(Scenario(duration_s=seconds, seed=seed, ecg_hz=125), chunk_s=1)
    return [Sent(replace(c, samples=c.samples.astype("f4").astype(float))) for c in chunks]


def between(sent, begin, end, channel=None):
    return [x for x in sent if begin <= x.t < end and channel in (None, x.chunk.channel)]


def misdated(sent, error_s, begin, end, channel=None):
    wrong = set(map(id, between(sent, begin, end, channel)))
    return [replace(x, error_s=error_s) if id(x) in wrong else x for x in sent]


@cache
def clean(seconds=900, seed=0):
    monitor = Monitor(SETTINGS, start=START)
    events = [event for x in recording(seconds, seed) for event in monitor.feed(x.chunk)]
    return events + monitor.finish()


def of_kind(events, kind):
    return [event for event in events if type(event) is kind]


class Ward:
    """Each `run` is one life of the service. A kill keeps the folder as it then was on disk."""

    def __init__(self, out, *, record=False, limits=None):
        self.out, self.batches = out, []
        self._record, self._limits = record, limits or Limits()

    def run(self, sent, *, kill=False):
        asyncio.run(self._serve(sent, kill))
        if kill:
            shutil.rmtree(self.out)
            self.out.with_name("killed").rename(self.out)
        return self

    def published(self, kind, *, late=False):
        letters = (letter for batch in self.batches for letter in batch.letters)
        return of_kind([letter.event for letter in letters if letter.late == late], kind)

    def codes(self):
        return [notice.code for notice in self.published(Notice)]

    def stored(self, kind, folder="a"):
        with Results(self.out / folder) as results:
            return list(results.events(kind))

    def start(self, folder="a"):
        with Results(self.out / folder) as results:
            return results.header.start

    async def _serve(self, sent, kill):
        if self.out is None:
            await self._serve_with(Scratch(SETTINGS, self._limits.backlog_s), None, sent, kill)
            return
        with Stores(self.out, SETTINGS, shard=Shard(), source="", publishing=False) as stores:
            inlog = Inlog(self.out / ".inbox")
            await self._serve_with(stores, inlog, sent, kill)
            inlog.clear()

    async def _serve_with(self, storage, inlog, sent, kill):
        service = Service(SETTINGS, limits=self._limits, storage=storage)
        ward, is_alive = self, True

        class Sender:
            async def run(self, inbox):
                nonlocal is_alive
                await _send(inbox, inlog, sent)
                if kill:  # the worker is between two turns, and the recorder anywhere
                    await service._on_worker(lambda: _copy(ward.out, ward.out.with_name("killed")))
                    is_alive = False

        class Listener:
            async def run(self, batches):
                async for batch in batches:
                    ward.batches += [batch] * is_alive

        sinks = [Listener()]
        if self._record:
            sinks.append(Recorder(self.out, "UTC", service.notify, storage.folder_of))
        await service.run([Sender()], sinks)


def _copy(folder, to):
    shutil.copytree(folder, to, ignore=shutil.ignore_patterns("*.part", "*-shm"))


async def _send(service, inlog, sent):
    source = MqttSource(BrokerSettings(url="mqtt://127.0.0.1"), inlog=inlog)
    unpacker = source._unpacker(service)
    relay = unpacker.relay
    for entry in inlog.left_over() if inlog else ():
        unpacker.take(entry, time.monotonic())
        await relay.deliver()
    for item in sent:
        if item == DRAIN:  # a pause, in which the service catches up
            relay.tick(time.monotonic() + 3)
            await relay.deliver()
            while any(s.intake.size or s.is_working for s in service._seats.values()):  # noqa: ASYNC110
                await asyncio.sleep(0.002)
            continue
        if isinstance(item, Mark):
            service.mark("a", item.label, START + item.t, item.duration_s)
            continue
        name, payload = (item, b"") if item == NEW_PERSON else (item.chunk.channel, item.payload)
        message = Message(f"cardioresp/a/in/{name}", payload, 1, False, False, time.monotonic(), 0)
        source._receive(unpacker, message)
        await relay.deliver()
    if inlog:
        inlog.write(time.monotonic())
    await relay.finish()
