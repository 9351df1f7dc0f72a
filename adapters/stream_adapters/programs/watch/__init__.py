"""The display of a service that runs elsewhere, fed from its topics.

`messages` makes an event of a message or refuses it, and `feed` turns the events into the batches
that a local service would have given to the dashboard or the log.
"""

import asyncio
import signal
from collections.abc import Callable
from contextlib import suppress

from stream_adapters.mqtt.broker import BrokerSettings
from stream_adapters.mqtt.connection import Client, stay_connected
from stream_adapters.mqtt.topics import NEW_PERSON, input_topic
from stream_adapters.programs.watch.feed import Feed
from stream_engine.errors import InputError
from stream_engine.ports import Sink

TELL_S = 15.0


async def watch_service(
    broker: BrokerSettings,
    make_display: Callable[[Callable[[str], None]], Sink],
    subject: str | None = None,
) -> None:
    """Show one subject or all, until the display is closed or a signal comes.

    The display is made with the call by which it tells the service of a new person.
    """
    feed = Feed(broker.prefix, subject)
    errands: set[asyncio.Task[None]] = set()

    def new_person(name: str) -> None:
        errands.add(errand := asyncio.create_task(_tell_of_new_person(broker, name, feed)))
        errand.add_done_callback(errands.discard)

    link = asyncio.create_task(stay_connected(broker, feed.listen, feed.report, patient=False))
    link.add_done_callback(lambda _: feed.close())
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        with suppress(AttributeError, NotImplementedError):  # Windows raises KeyboardInterrupt
            asyncio.get_running_loop().add_signal_handler(getattr(signal, name), link.cancel)
    try:
        await make_display(new_person).run(feed.batches())
    finally:
        link.cancel()
        await asyncio.wait([link, *errands])
    if not link.cancelled():
        link.result()


async def _tell_of_new_person(broker: BrokerSettings, subject: str, feed: Feed) -> None:
    """On a connection of its own, by MQTT 5 if possible, so that a refusal is heard."""

    async def tell(client: Client) -> None:
        await client.publish(input_topic(broker.prefix, subject, NEW_PERSON), "{}", 1)

    try:
        async with asyncio.timeout(TELL_S):
            await stay_connected(broker, tell, patient=False, mqtt5=True)
    except (InputError, TimeoutError) as error:
        cause = str(error) or "the broker did not answer"
        feed.report("remote", f"the new person on {subject} was not announced: {cause}", "error")
