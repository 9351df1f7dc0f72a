"""What each file format provides, and the few things that the formats share."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from heapq import merge
from importlib import import_module
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from zoneinfo import ZoneInfo

from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk

RATE_AGREEMENT = 0.03  # a declared rate may be this far from the true one (a Polar H10's is 1.2%)
WHOLE_SECOND_S = 1.0  # the doubt in a start that is written without a fraction
UNKNOWN_PAUSE_S = 10.0  # stands for a pause of unknown length: no beat or breath spans it


@dataclass(frozen=True)
class Signal:
    """One signal of a file, as the file describes it."""

    label: str
    fs: float
    unit: str = ""
    stream: str = ""
    """The name of the stream or file that holds it, in a recording of several."""
    alias: str = ""
    """Another name that the file has for it."""
    sensor: str = ""
    """What the file says about the transducer."""
    is_intervals: bool = False

    @property
    def name(self) -> str:
        return f"{self.stream}:{self.label}" if self.stream else self.label


class Mark(NamedTuple):
    """An annotation, comment or marker of the recording itself."""

    onset_s: float
    duration_s: float
    """0 where the file marks only a moment."""
    label: str


class Span(NamedTuple):
    """A stretch of time, in seconds."""

    begin: float = -math.inf
    end: float = math.inf

    def shifted(self, by_s: float) -> "Span":
        return Span(self.begin + by_s, self.end + by_s)

    def indices(self, t: float, fs: float, count: int) -> range:
        """Those of `count` samples from `t` on that lie within it."""
        edges = (min(max((edge - t) * fs - 1e-6, 0), count) for edge in self)
        return range(*map(math.ceil, edges))


WHOLE = Span()


class Reader(Protocol):
    """An opened file. It holds no handle between reads, so there is nothing to close."""

    signals: Sequence[Signal]
    duration_s: float
    warnings: list[str]
    """What was wrong with the file, though not enough to refuse it. Reading may add to them."""
    notes: Sequence[str] = ()
    """What was assumed where the file is silent."""
    start: float | None = None
    """Unix time at which `t` is 0, where the file says."""
    clock_s: float | None = None
    """What a clock with no date reads when `t` is 0. Files of one recording may share it."""
    start_doubt_s: float = 0.0
    """How far the start or the clock may be off."""
    utc_offset_s: float | None = None
    """The zone in which it was recorded, where the file says."""

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        """The signals with these indices, in time order and in pieces of about `seconds`.

        They cover the span, and as little else as the format allows.
        """

    def extent(self, role: Channel, index: int) -> Span:
        """When a signal begins and ends."""
        return Span(0.0, self.duration_s)

    def marks(self) -> list[Mark]:
        return []


def unix_time(moment: datetime, timezone: str) -> float:
    """A file's clock time, which is taken to be in `timezone` unless it has an offset."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(timezone))).timestamp()


def place_blocks(blocks: Sequence[tuple[float | None, float]], warnings: list[str]) -> list[float]:
    """When each block begins after the first, from their Unix starts and their lengths."""
    times, guessed = [0.0], 0
    for (earlier, length_s), (start, _) in pairwise(blocks):
        pause_s = -math.inf if start is None or earlier is None else start - earlier - length_s
        guessed += pause_s < -WHOLE_SECOND_S
        pause_s = UNKNOWN_PAUSE_S if pause_s < -WHOLE_SECOND_S else max(pause_s, 0.0)
        times.append(times[-1] + length_s + pause_s)
    if guessed:
        warnings.append(
            f"{guessed} of its {len(blocks)} blocks do not say when they began: each is put "
            f"{UNKNOWN_PAUSE_S:g} s after the one before, so later clock times are wrong"
        )
    return times


class FileError(InputError):
    """An error that already names its file."""


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in any error about it."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise FileError(f"{path}: {error}") from error
    except OSError as error:
        other = f"{error.filename}: " if error.filename not in (None, str(path)) else ""
        raise FileError(f"{path}: {other}{error.strerror or error}: check the path") from error


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """An optional dependency, or the advice to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the '{extra}' extra: pip install 'cardioresp[{extra}]'"
        ) from None


@contextmanager
def library_errors(form: str) -> Iterator[None]:
    """Blame the file for whatever its format's library raises: they have no error types for it."""
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        raise InputError(
            f"it cannot be read as {form} ({str(error) or type(error).__name__}): "
            "check that it is whole and of that format"
        ) from error


@contextmanager
def logged_warnings(library: str, warnings: list[str]) -> Iterator[None]:
    """Collect what a library logs about a file, in place of letting it print."""

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if (message := f"{library}: {record.getMessage()}") not in warnings:
                warnings.append(message)

    logger = logging.getLogger(library)
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [Collector(logging.WARNING)], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before


def is_near(rate: float, other: float) -> bool:
    return math.isclose(rate, other, rel_tol=RATE_AGREEMENT)


def cut(chunk: Chunk, seconds: float) -> Iterator[Chunk]:
    """The chunk in consecutive pieces of about `seconds`."""
    size = max(1, round(seconds * chunk.fs))
    for first in range(0, len(chunk.samples), size):
        t = chunk.t + first / chunk.fs
        yield replace(chunk, t=t, samples=chunk.samples[first : first + size])


def crop(chunks: Iterable[Chunk], span: Span) -> Iterator[Chunk]:
    """Only the samples within the span, of chunks that come in order of their first samples."""
    for chunk in chunks:
        if chunk.t >= span.end:
            return
        if within := span.indices(chunk.t, chunk.fs, len(chunk.samples)):
            samples = chunk.samples[within.start : within.stop]
            yield replace(chunk, t=chunk.t + within.start / chunk.fs, samples=samples)


def interleave(channels: Iterable[Iterable[Chunk]]) -> Iterator[Chunk]:
    """Several channels' chunks as one stream, in order of their first samples."""
    return merge(*channels, key=attrgetter("t"))
