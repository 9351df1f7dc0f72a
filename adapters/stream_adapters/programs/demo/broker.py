"""An MQTT broker inside the process, for the demo alone.

It is amqtt, which has no security and keeps nothing for an absent client, so it listens on
127.0.0.1 only. It has a thread and a loop of its own, so that its tasks, its logging and its way
of shutting down cannot touch the service.
"""

import asyncio
import logging
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from importlib.util import find_spec

HOST = "127.0.0.1"
SHUTDOWN_S = 2.0


def has_embedded_broker() -> bool:
    return find_spec("amqtt") is not None


@contextmanager
def embedded_broker() -> Iterator[str]:
    """Run a broker on a free loopback port, and give its address."""
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).addHandler(logging.NullHandler())
    address: Future[str] = Future()
    done: Future[None] = Future()
    thread = threading.Thread(
        target=lambda: asyncio.run(_serve(address, done)), name="broker", daemon=True
    )
    thread.start()
    try:
        yield address.result()
    finally:
        done.set_result(None)
        thread.join(SHUTDOWN_S)


async def _serve(address: Future[str], done: Future[None]) -> None:
    # A client that hangs up makes amqtt's tasks fail, which is no news.
    asyncio.get_running_loop().set_exception_handler(lambda _loop, _context: None)
    try:
        from amqtt.broker import Broker

        bind = f"{HOST}:{_free_port()}"
        anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        listeners = {"default": {"type": "tcp", "bind": bind}}
        broker = Broker({"listeners": listeners, "plugins": anonymous})
        await broker.start()
    except Exception as error:
        cure = "name another broker with --mqtt"
        address.set_exception(OSError(f"the embedded broker did not start ({error}): {cure}"))
        return
    address.set_result(f"mqtt://{bind}")
    await asyncio.wrap_future(done)
    await broker.shutdown()


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])
