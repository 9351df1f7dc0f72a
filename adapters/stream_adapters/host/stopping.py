"""The ways that a user ends a command: Ctrl-C, a signal, or closing its window."""

import _thread
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

IMPATIENT_S = 2.0  # a second Ctrl-C sooner than this is the first, passed on by a wrapper
REPEAT_S = 0.05
UNWINDING_S = 5.0  # tidying up after Ctrl-C is left alone for this long
_WINDOW_EVENTS = (2, 5, 6)  # Windows's close, log-off and shutdown


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def stop_on_signals(stop: Callable[[], object]) -> Iterator[None]:
    """The first signal calls `stop`, from any thread. Ctrl-C once more leaves at once."""
    asked_at: list[float] = []

    def handle(number: int, _frame: object) -> None:
        asked_at.append(time.monotonic())
        if number == signal.SIGINT and asked_at[-1] - asked_at[0] > IMPATIENT_S:
            os._exit(128 + number)  # the stores are as safe as after any kill
        stop()

    numbers = [signal.SIGINT, signal.SIGTERM]
    if sys.platform == "win32":
        numbers.append(signal.SIGBREAK)
    elif signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)  # the terminal was closed, and not under nohup
    earlier = {number: signal.signal(number, handle) for number in numbers if _is_main_thread()}
    try:
        with _stop_on_closing(stop):
            yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def _stop_on_closing(stop: Callable[[], object]) -> Iterator[None]:
    """Windows ends a closed window's process when its handler returns, or after five seconds."""
    if sys.platform == "win32":
        import ctypes

        ended = threading.Event()

        def handle(event: int) -> bool:
            if event not in _WINDOW_EVENTS:
                return False
            stop()
            return ended.wait()

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        try:
            yield
        finally:
            ended.set()  # first, since removing a handler waits for it to return
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
    else:
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Make Ctrl-C end the block with `KeyboardInterrupt`, and with nothing else.

    Compiled code swallows that exception or turns it into another, and LLVM may crash if it
    strikes in a callback. So it is held back there, and repeated until the block has ended.
    """
    if not _is_main_thread() or signal.getsignal(signal.SIGINT) != signal.default_int_handler:
        yield
        return
    ended = threading.Event()
    asked_at: list[float] = []

    def repeat() -> None:
        while not ended.wait(REPEAT_S):
            _thread.interrupt_main()

    repeater = threading.Thread(target=repeat, name="interrupt", daemon=True)

    def handle(_number: int, frame: FrameType | None) -> None:
        if not asked_at:
            asked_at.append(time.monotonic())
            sys.unraisablehook = lambda _: None
            repeater.start()
        unwinding = sys.exception() and time.monotonic() - asked_at[0] < UNWINDING_S
        if not (ended.is_set() or unwinding or _is_in_llvm(frame)):
            raise KeyboardInterrupt

    hook = sys.unraisablehook
    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        ended.set()
        if repeater.is_alive():
            repeater.join()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = hook
        if asked_at:
            raise KeyboardInterrupt from None


def _is_in_llvm(frame: FrameType | None) -> bool:
    modules = (caller.f_globals.get("__name__") for caller, _ in traceback.walk_stack(frame))
    return any(str(module).startswith("llvmlite.binding") for module in modules)


@contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """Processes begun in the block do not hear Ctrl-C, even before they can choose to ignore it."""
    if sys.platform == "win32":
        yield
    else:
        earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, earlier)
