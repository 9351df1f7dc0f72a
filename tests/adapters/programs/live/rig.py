"""A real service, a real listener and a sender, for tests and benchmarks of the whole path."""

import json
import signal
import socket
import subprocess
import threading
from dataclasses import replace

import paho.mqtt.client as paho

from stream_adapters.mqtt.payloads import encode_json
from tests.support import COMMAND, wait_until

START = 1_767_268_800.0  # noon, UTC
NO_DELAY = socket.IPPROTO_TCP, socket.TCP_NODELAY, 1


class Running:
    """A `cardioresp run` process whose output goes to files."""

    def __init__(self, folder, *args, **options):
        folder.mkdir(parents=True, exist_ok=True)
        number = len(list(folder.glob("*.log")))
        self._log, self._out = folder / f"{number}.log", folder / f"{number}.out"
        with self._log.open("w") as log, self._out.open("w") as out:
            options = {"stdout": out, "stderr": log, "stdin": subprocess.DEVNULL} | options
            self.process = subprocess.Popen([*COMMAND, "run", *map(str, args)], **options)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def output(self):
        return self._out.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.log or self.process.poll() is not None, 180)
        assert text in self.log, self.log
        return self

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        assert self.process.wait(180) == 0, self.log
        assert "Traceback" not in self.log, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


class Peer:
    """An MQTT client on a thread of its own, which sends packets and keeps what it hears."""

    def __init__(self, port, *topics, name="", qos=1):
        self.heard = []
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=not name)
        subscribed = threading.Event()
        filters = [(topic, qos) for topic in topics or ["nothing"]]
        self.client.on_connect = lambda client, *_: client.subscribe(filters)
        self.client.on_socket_open = lambda _client, _data, link: link.setsockopt(*NO_DELAY)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _client, _data, message: self.hear(message)
        self.client.max_inflight_messages = 1000
        self.client.reconnect_delay_set(0.05, 0.2)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(60)

    def hear(self, message):
        self.heard.append(message)

    def send(self, subject, chunks):
        """Publish the chunks as a device would, and wait until the broker has them."""
        for chunk in chunks:
            payload = encode_json(replace(chunk, t=START + chunk.t))
            sent = self.client.publish(f"cardioresp/{subject}/in/{chunk.channel}", payload, 1)
        sent.wait_for_publish(60)

    def texts(self, topic):
        matching = (m for m in list(self.heard) if paho.topic_matches_sub(topic, m.topic))
        return [message.payload.decode() for message in matching]

    def records(self, topic):
        return [json.loads(text) for text in self.texts(f"cardioresp/{topic}")]

    def wait_for_row(self, subject, t):
        wait_until(lambda: any(r["t"] >= t for r in self.records(f"{subject}/rolling")), 180)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
