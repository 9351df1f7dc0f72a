"""Publishing through brokers that restrict it, each a real Mosquitto."""

import asyncio
import json
import tomllib
from contextlib import ExitStack, asynccontextmanager
from fnmatch import fnmatch
from urllib.parse import urlsplit

import pytest
from paho.mqtt.client import topic_matches_sub

from stream_adapters.mqtt import presence, publisher, sink
from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.client import Client
from stream_adapters.mqtt.settings import MqttOutput
from stream_adapters.mqtt.shards import EVERYONE, Roster
from stream_adapters.programs.schemas import all_schemas
from stream_adapters.views.jsonl import JsonLinesSink
from stream_engine.ports import Batch, Letter
from tests.adapters.mqtt.test_connection import CONFIG
from tests.adapters.programs.test_schemas import check
from tests.adapters.views.dashboard.rig import HOUR, NOON, rolling
from tests.support import Mosquitto

pytestmark = pytest.mark.skipif(Mosquitto.program() is None, reason="Mosquitto is not installed")


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(sink, "TROUBLE_S", 0.05)
    monkeypatch.setattr(publisher, "REFUSED_RETRY_S", 0.05)


def result(event, subject="a", late=False):
    return Batch(subject, NOON, [event], letters=[Letter(0, "id", event, late)], late=late)


@pytest.fixture
def broker(tmp_path):
    """Starts a Mosquitto with these lines of configuration and access rules."""
    with ExitStack() as stack:

        def start(config="", rules=None, **settings):
            if rules is not None:
                (tmp_path / "acl").write_text(f"{rules}\nuser viewer\ntopic read #\n")
                config += f"\nacl_file {tmp_path / 'acl'}"
            running = Mosquitto(tmp_path, f"allow_anonymous true\n{config}\n")
            return BrokerSettings(url=stack.enter_context(running).url, **settings)

        yield start


class Publishing:
    """A sink beside an input that is well."""

    def __init__(self, settings, **options):
        self.said, self._batches, subscribed = {}, asyncio.Queue(), asyncio.Event()
        subscribed.set()
        self.put = self._batches.put_nowait
        self.sink = sink.MqttSink(
            settings,
            MqttOutput(),
            service_id="s",
            timezone="UTC",
            report=lambda code, message, level: self.said.update({code: message}),
            subscribed=subscribed,
            **options,
        )

    async def says(self, code):
        while code not in self.said:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        return self.said[code]

    async def __aenter__(self):
        async def batches():
            while batch := await self._batches.get():
                yield batch

        self._running = asyncio.create_task(self.sink.run(batches()))
        return self

    async def __aexit__(self, *_):
        self.put(None)
        await self._running


@asynccontextmanager
async def viewer(settings, topic="cardioresp/+/rolling"):
    login = BrokerSettings(url=settings.url, username="viewer")
    async with asyncio.timeout(60), Client(login) as client:
        await client.subscribe([topic])
        yield client.inbound()


@pytest.mark.parametrize("mqtt5", [True, False])
@pytest.mark.parametrize(
    "limit",
    ["allow_zero_length_clientid false", "retain_available false", "max_inflight_messages 1"],
)
def test_results_arrive_through_a_broker_that_offers_less(broker, limit, mqtt5):
    settings = broker(limit, mqtt5=mqtt5)

    async def heard():
        async with viewer(settings, "cardioresp/a/+") as messages, Publishing(settings) as service:
            for event in (HOUR, *map(rolling, range(30))):
                service.put(result(event))
            return [json.loads((await anext(messages)).payload)["t"] for _ in range(31)], service

    times, service = asyncio.run(heard())
    assert times == [0, *range(30)]
    assert list(service.said) == ["retain_unavailable"] * limit.startswith("retain")


@pytest.mark.parametrize(
    ("mqtt5", "code"), [(True, "publishing_refused"), (False, "publishing_unconfirmed")]
)
def test_rules_that_forbid_publishing_are_found_at_the_start(broker, monkeypatch, mqtt5, code):
    monkeypatch.setattr(presence, "ECHO_S", 0.2)
    settings = broker(rules="topic read #", mqtt5=mqtt5)

    async def said():
        async with asyncio.timeout(60), Publishing(settings) as service:
            return await service.says(code)

    assert "cardioresp/service/s" in (message := asyncio.run(said())) and "access rules" in message


def test_results_wait_while_all_are_refused_but_not_for_one_subject(broker):
    settings = broker(rules="topic readwrite cardioresp/service/#\ntopic write cardioresp/b/#")

    async def outcome(*subjects):
        async with viewer(settings) as messages, Publishing(settings) as service:
            for subject in subjects:
                service.put(result(rolling(1), subject))
            assert "cardioresp/a/rolling" in await service.says("publishing_refused")
            if "b" in subjects:
                assert (await anext(messages)).topic == "cardioresp/b/rolling"
        return service.sink.outbox.unstored

    assert asyncio.run(outcome("a", "b")) == 0
    assert asyncio.run(outcome("a")) == 1


def test_a_message_past_the_brokers_limit_is_reported(broker):
    settings = broker("max_packet_size 500")

    async def said():
        async with asyncio.timeout(60), Publishing(settings) as service:
            service.put(result(rolling(1)))
            return await service.says("publishing_refused")

    assert "max_packet_size" in asyncio.run(said())


def test_a_failure_that_the_input_does_not_share_is_reported_and_its_end(mosquitto):
    mosquitto.kill()

    async def said():
        async with asyncio.timeout(60), Publishing(BrokerSettings(url=mosquitto.url)) as service:
            message = await service.says("publishing_failed")
            mosquitto.start()
            await service.says("publishing_resumed")
            return message

    assert "results are not published: cannot connect" in asyncio.run(said())


def test_two_services_without_shards_are_both_warned(broker):
    settings = broker()

    async def said():
        async with (
            asyncio.timeout(60),
            Publishing(settings) as one,
            Publishing(settings, wanted=["bed1"]) as two,
        ):
            return [await service.says("duplicate_service") for service in (one, two)]

    assert all("also takes bed1, so results are published twice" in m for m in asyncio.run(said()))


def test_services_with_different_subjects_do_not_clash():
    everyone, bed1, lab = Roster("a", (EVERYONE,)), Roster("b", ("bed1",)), Roster("c", (), ("p",))
    for one, other in [(everyone, everyone), (everyone, lab), (bed1, Roster("d", ("bed2",)))]:
        assert one.clash(other.payload().encode()) is None
    assert "every subject" in everyone.clash(Roster("a", (EVERYONE,)).payload().encode())
    assert "takes p," in lab.clash(Roster("d", (), ("p",)).payload().encode())
    for rubbish in (b"offline", b"[]", b"{}", b'{"service": "x", "from_broker": [[]]}'):
        assert everyone.clash(rubbish) is None


def test_late_results_have_topics_of_their_own_and_are_not_retained(broker):
    settings = broker()

    async def topics():
        async with viewer(settings, "cardioresp/a/#") as messages, Publishing(settings) as service:
            service.put(result(rolling(900)))
            service.put(result(rolling(300), late=True))
            service.put(result(HOUR, late=True))
            heard = [(await anext(messages)).topic for _ in range(3)]
            async with viewer(settings, "cardioresp/a/#") as newcomer:
                service.put(result(rolling(905)))
                return [*heard, (await anext(newcomer)).topic]

    kinds = "rolling", "late/rolling", "late/hourly", "rolling"
    assert asyncio.run(topics()) == [f"cardioresp/a/{kind}" for kind in kinds]


def test_a_late_json_line_cannot_be_taken_for_one_in_time_order(capfd):
    async def batches():
        yield result(rolling(900))
        yield result(rolling(300), late=True)

    asyncio.run(JsonLinesSink(service_id="s", timezone="UTC").run(batches()))
    live, late = map(json.loads, capfd.readouterr().out.splitlines())
    check("rolling", live)
    check("late", late)
    check("rolling", late["message"])
    assert late["message"]["t"] == 300


def test_telegraf_reaches_the_example_broker_and_keeps_every_flag_and_reason():
    (consumer,) = tomllib.loads((CONFIG / "telegraf.conf").read_text())["inputs"]["mqtt_consumer"]
    server = urlsplit(consumer["servers"][0])
    assert server.scheme == "ssl"
    assert f"\nlistener {server.port} " in (CONFIG / "mosquitto.conf").read_text()
    assert f"\nuser {consumer['username']}\n" in (CONFIG / "mosquitto.acl").read_text()
    for topic in consumer["topics"]:
        sent = topic.replace("+", "bed1")
        (rule,) = (r for r in consumer["topic_parsing"] if topic_matches_sub(r["topic"], sent))
        kind = sent.split("/")[rule["measurement"].split("/").index("measurement")]
        for name, column in all_schemas()[kind]["properties"].items():
            if "string" in column["type"] or "boolean" in column["type"]:
                assert any(fnmatch(name, kept) for kept in consumer["json_string_fields"])
