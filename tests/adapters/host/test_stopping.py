import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

import pytest

from stream_adapters.host.stopping import children_deaf_to_ctrl_c, interruptible, stop_on_signals


@pytest.fixture(autouse=True)
def ctrl_c():
    """Tests begun in the background would ignore it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


def press():
    signal.raise_signal(signal.SIGINT)


def test_a_closed_window_stops_the_service_and_waits_for_its_tables(windows):
    stopped = threading.Event()
    with stop_on_signals(stopped.set):
        (handler,) = windows.handlers
        assert not handler(0)  # Ctrl-C is left to Python
        closing = threading.Thread(target=handler, args=(2,))
        closing.start()
        assert stopped.wait(30)
        closing.join(0.05)
        assert closing.is_alive()
    closing.join()
    assert not windows.handlers


def test_ctrl_c_that_became_another_error_is_still_ctrl_c():
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            press()
        except KeyboardInterrupt as error:
            raise SystemError("returned a result with an exception set") from error


def test_ctrl_c_that_was_swallowed_comes_again_but_spares_the_tidying():
    steps = []
    with pytest.raises(KeyboardInterrupt), interruptible():
        with suppress(KeyboardInterrupt):
            press()
        try:
            for _ in range(3000):
                time.sleep(0.01)
            steps.append("went on")
        finally:
            time.sleep(0.15)
            steps.append("tidied")
    assert steps == ["tidied"]


def test_ctrl_c_does_not_strike_inside_llvm():
    scope = {"__name__": "llvmlite.binding.executionengine", "press": press}
    with pytest.raises(KeyboardInterrupt), interruptible():
        exec("press(); returned = True", scope)
    assert scope["returned"]


def test_a_worker_does_not_hear_ctrl_c_while_it_starts():
    program = "import os; os.kill(os.getpid(), 2); print('alive')"
    with children_deaf_to_ctrl_c():
        assert subprocess.check_output([sys.executable, "-Sc", program]) == b"alive\n"
