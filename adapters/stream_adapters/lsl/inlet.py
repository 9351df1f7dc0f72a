"""One LSL stream, read on a thread of its own because every call to liblsl may block.

Only clock synchronisation is applied to the stamps, since liblsl's dejitter would erase dropouts.

Without its recovery, liblsl discards what it still holds when the sender closes. With it, a closed
sender looks like a quiet one, and a restarted one is taken up without a word, whatever its rate.
So recovery is on, a quiet sender is asked whether it is still there, and reading ends with what is
buffered if it is not, or if liblsl has moved to another.
"""

import asyncio
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

from stream_adapters.lsl import liblsl
from stream_adapters.lsl.stream import LslStream
from stream_engine.arrays import Floats
from stream_engine.clock.timebase import EARLIEST_UNIX_S, UNIX, time_base
from stream_engine.errors import InputError
from stream_engine.events import Channel

ANSWER_S = 5.0
PULL_S = 0.1
VALUES_PER_PULL = 2**16
MAX_WAITING_PULLS = 256  # then reading pauses, and liblsl's own buffer takes the rest
BUFFER_S = 7200  # the sender's buffer for us is no longer than ours; overflow drops the oldest
BUFFER_SAMPLES = 2_000_000
QUIET_S = 1.2  # just over the pause between the bursts of most devices
PROBE_S = 0.3
SYNC_EVERY_S = 5.0
SAME_CLOCK_S = 0.02  # on this host, a smaller correction is only the noise of measuring it


@dataclass(frozen=True)
class Opened:
    stream: LslStream


@dataclass(frozen=True)
class Pulled:
    stamps: Floats
    """In Unix time."""
    rows: NDArray[Any]
    """Each sample's values in every channel: numbers, or text as bytes."""
    arrival: float
    stamped_in_unix: bool


@dataclass(frozen=True)
class Ended:
    mistake: InputError | None


News: TypeAlias = Opened | Pulled | Ended


class Inlet(threading.Thread):
    """Posts `Opened`, then many `Pulled`, each to be answered by `taken`, and always `Ended`."""

    def __init__(
        self, info: Any, wanted: Mapping[Channel, str], news: "asyncio.Queue[tuple[Inlet, News]]"
    ) -> None:
        super().__init__(name="lsl-inlet", daemon=True)
        self.info, self.wanted, self._news = info, wanted, news
        self.columns: dict[Channel, int] = {}
        """Where each signal is, once the stream is open."""
        self._loop = asyncio.get_running_loop()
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
            self._post(Ended(mistake))

    def _post(self, news: News) -> None:
        with suppress(RuntimeError):  # the loop has closed while we were blocked
            self._loop.call_soon_threadsafe(self._news.put_nowait, (self, news))

    def _read(self, pylsl: Any) -> None:
        inlet, described = self._connect(pylsl)
        stream = LslStream.of(described)
        self.columns = dict(stream.signal(role, wanted) for role, wanted in self.wanted.items())
        inlet.open_stream(ANSWER_S)
        correction_s, synced = _correction_s(inlet, stream), time.monotonic()
        inlet.was_clock_reset()  # which clears it
        self.opened = True
        self._post(Opened(stream))
        most = max(VALUES_PER_PULL // len(stream.labels), 1)

        def pull(wait_s: float, limit: int) -> int:
            values, stamps = inlet.pull_chunk(wait_s, limit, min_samples=1, as_numpy=True)
            if len(stamps):
                self.heard = time.monotonic()
                in_unix = time_base(float(stamps[0])) == UNIX
                stamps[stamps < EARLIEST_UNIX_S] += correction_s + liblsl.unix_offset_s()
                # Copies, or a few waiting samples would hold on to the room for a whole pull.
                self._post(Pulled(stamps.copy(), values.copy(), self.heard, in_unix))
            return len(stamps)

        probed = synced
        while not (self._stopping.is_set() or inlet.was_clock_reset()):
            if not self._room.acquire(timeout=PULL_S):
                self.heard = time.monotonic()
            elif count := pull(PULL_S, most):
                if self.heard - synced > SYNC_EVERY_S:
                    synced = self.heard
                    with suppress(pylsl.util.TimeoutError):
                        correction_s = _correction_s(inlet, stream, 0.0)
                if count < most:  # a sender of single samples must not wake us for each
                    self._stopping.wait(PULL_S)
            else:
                self._room.release()
                if time.monotonic() - max(self.heard, probed) > QUIET_S:
                    if self._has_closed(pylsl):
                        break
                    probed = time.monotonic()
        left = inlet.samples_available()
        while left > 0 and (count := pull(0.0, min(left, most))):
            left -= count

    def _connect(self, pylsl: Any) -> tuple[Any, Any]:
        """An inlet, and the stream's full description."""
        info = self.info
        buffer_s = max(int(min(BUFFER_S, BUFFER_SAMPLES / max(info.nominal_srate(), 1.0))), 1)
        # liblsl recovers a stream without a source id only if it has looked for it by itself,
        # with a query that a quotation mark would break.
        if not info.source_id() and "'" not in info.name() + info.type():
            shape = info.channel_count(), info.nominal_srate(), info.channel_format()
            wanted = pylsl.StreamInfo(info.name(), info.type(), *shape, "")
            with suppress(RuntimeError):
                inlet = pylsl.StreamInlet(wanted, max_buflen=buffer_s)
                if (described := inlet.info(ANSWER_S)).uid() == info.uid():
                    return inlet, described
        inlet = pylsl.StreamInlet(info, max_buflen=buffer_s, recover=bool(info.source_id()))
        if (described := inlet.info(ANSWER_S)).uid() != info.uid():
            raise pylsl.util.LostError
        return inlet, described

    def _has_closed(self, pylsl: Any) -> bool:
        """Whether the sender has gone from its port. One that is frozen or out of reach has not."""
        try:
            answer = pylsl.StreamInlet(self.info, max_buflen=1, recover=False).info(PROBE_S)
        except pylsl.util.LostError:
            return True
        except pylsl.util.TimeoutError:
            return False
        return bool(answer.uid() != self.info.uid())


def _correction_s(inlet: Any, stream: LslStream, wait_s: float = ANSWER_S) -> float:
    correction_s = float(inlet.time_correction(wait_s))
    same_clock = stream.host == socket.gethostname() and abs(correction_s) < SAME_CLOCK_S
    return 0.0 if same_clock else correction_s
