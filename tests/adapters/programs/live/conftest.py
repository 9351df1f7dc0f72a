from contextlib import ExitStack

import pytest

from tests.adapters.programs.live.rig import Peer, Running


@pytest.fixture
def run(tmp_path):
    """Starts services, and kills those that a test leaves running."""
    with ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(
            Running(tmp_path / "logs", *args, **options)
        )


@pytest.fixture
def peer(mosquitto):
    """A client that hears everything that services publish."""
    topics = "cardioresp/+/+", "cardioresp/service/+/+", "homeassistant/#"
    with Peer(mosquitto.port, *topics) as peer:
        yield peer
