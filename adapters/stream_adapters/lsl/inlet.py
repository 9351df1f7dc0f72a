"""One LSL stream, read on a thread of its own because every call to liblsl may block.

Only clock synchronisation is applied to the stamps. liblsl's dejitter would erase dropouts, and its
recovery would hide a changed rate, so both stay off.
"""

import socket
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from stream_adapters.lsl import liblsl
from stream_adapters.lsl.stream import LslStream
from stream_engine.arrays import Floats
from stream_engine.clock.packet import mark_missing
from stream_engine.clock.timebase import EARLIEST_UNIX_S, UNIX, time_base
from stream_engine.errors import InputError
from stream_engine.events import Channel

ANSWER_S = 5.0
PULL_S = 0.1
VALUES_PER_PULL = 2**16
MAX_WAITING_PULLS = 256  # then reading pauses, and liblsl's own buffer takes the rest
BUFFER_S = 7200  # the sender's buffer for us is no longer than ours; overflow drops the oldest
BUFFER_SAMPLES = 2_000_000
SYNC_EVERY_S = 5.0
SAME_CLOCK_S = 0.02  # on this host, a smaller correction is only the noise of measuring it


@dataclass(frozen=True)
class Opened:
    stream: LslStream
    columns: dict[Channel, int]


@dataclass(frozen=True)
class Pulled:
    stamps: Floats
    """In Unix time."""
    samples: dict[Channel, Floats]
    arrival: float
    stamped_in_unix: bool


@dataclass(frozen=True)
class Ended:
    mistake: InputError | None


News: TypeAlias = Opened | Pulled | Ended


class Inlet(threading.Thread):
    """Posts `Opened`, then many `Pulled`, each to be answered by `taken`, and always `Ended`."""

    def __init__(
        self, info: Any, wanted: Mapping[Channel, str], post: Callable[["Inlet", News], object]
    ) -> None:
        super().__init__(name="lsl-inlet", daemon=True)
        self.info, self.wanted, self._post = info, wanted, post
        self.heard = time.monotonic()
        self.opened = False
        self._room = threading.Semaphore(MAX_WAITING_PULLS)
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def taken(self) -> None:
        self._room.release()

    def run(self) -> None:
        pylsl, mistake = liblsl.load(), None
        try:
            self._read(pylsl)
        except InputError as error:
            mistake = error.with_traceback(None)
        except (pylsl.util.LostError, pylsl.util.TimeoutError, pylsl.util.InternalError):
            pass
        finally:
            self._post(self, Ended(mistake))

    def _read(self, pylsl: Any) -> None:
        buffer_s = min(BUFFER_S, BUFFER_SAMPLES / max(self.info.nominal_srate(), 1.0))
        inlet = pylsl.StreamInlet(self.info, max_buflen=max(int(buffer_s), 1), recover=False)
        stream = LslStream.of(inlet.info(ANSWER_S))
        columns = {role: stream.column(role, wanted) for role, wanted in self.wanted.items()}
        inlet.open_stream(ANSWER_S)
        correction_s, synced = _correction_s(inlet, stream), time.monotonic()
        self.opened = True
        self._post(self, Opened(stream, columns))
        most = max(VALUES_PER_PULL // len(stream.labels), 1)
        while True:
            last_pull = self._stopping.is_set()
            values, stamps = inlet.pull_chunk(
                0.0 if last_pull else PULL_S, most, min_samples=1, as_numpy=True
            )
            if len(stamps):
                self.heard = time.monotonic()
                in_unix = time_base(float(stamps[0])) == UNIX
                stamps[stamps < EARLIEST_UNIX_S] += correction_s + liblsl.unix_offset_s()
                samples = {role: mark_missing(values[:, k]) for role, k in columns.items()}
                self._post(self, Pulled(stamps, samples, self.heard, in_unix))
                while not (self._room.acquire(timeout=PULL_S) or self._stopping.is_set()):
                    self.heard = time.monotonic()
                if self.heard - synced > SYNC_EVERY_S:
                    correction_s, synced = _correction_s(inlet, stream), self.heard
            if len(stamps) < most:
                if last_pull:
                    return
                # A sender of single samples must not wake us for each.
                self._stopping.wait(PULL_S if len(stamps) else 0.0)


def _correction_s(inlet: Any, stream: LslStream) -> float:
    correction_s = float(inlet.time_correction(ANSWER_S))
    same_clock = stream.host == socket.gethostname() and abs(correction_s) < SAME_CLOCK_S
    return 0.0 if same_clock else correction_s
