"""Gives each of many recordings a folder, and runs their jobs here, in processes or on Dask.

A job that fails gives its message in place of its outcome, so one bad file stops nothing else.
"""

import os
import pickle
import signal
import threading
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from stream_adapters.files import RecordingFiles
from stream_adapters.files.reader import import_extra
from stream_adapters.host.memory import batch_memory
from stream_adapters.host.stopping import children_deaf_to_ctrl_c
from stream_adapters.host.text import subject_from
from stream_adapters.programs.offline.job import Job, Outcome, Progress, run_job
from stream_engine import __version__
from stream_engine.errors import InputError

CONNECT_TIMEOUT_S = 10.0

Finished: TypeAlias = tuple[Job, Outcome | str]


def _names(files: RecordingFiles) -> list[str]:
    """Ever longer names for a recording's folder. The last one is unique."""
    path = files.paths[0].absolute()
    checksum = f"{zlib.crc32(os.fsencode(path)):08x}"
    if files.form == "recorded":
        names = [path.parent.name, path.stem]
    else:
        names = [path.stem, f"{path.parent.name}_{path.stem}", f"{path.stem}_{path.suffix[1:]}"]
    return [subject_from(name) for name in (*names, f"{path.stem[:48]}_{checksum}")]


def subject_names(recordings: Sequence[RecordingFiles]) -> list[str]:
    """For each, the shortest name that no other could take, even where letter case is ignored."""
    options = [_names(files) for files in recordings]
    claims = Counter(name for names in options for name in {name.casefold() for name in names})
    return [next(name for name in names if claims[name.casefold()] == 1) for names in options]


def _failure(job: Job, error: BaseException) -> str:
    expected = isinstance(error, InputError | OSError)
    return _naming(job, str(error) if expected else f"it failed unexpectedly with {error!r}")


def _naming(job: Job, message: str) -> str:
    return message if message.startswith(str(job.files.path)) else f"{job.files.path}: {message}"


def attempt(job: Job, advance: Progress = None) -> Outcome | str:
    """The job's outcome, or the reason why there is none."""
    try:
        return run_job(job, advance)
    except Exception as error:
        return _failure(job, error)


def _attempt_in_worker(job: Job) -> Outcome | str:
    with batch_memory():
        return attempt(job)


def _follow_parent() -> None:
    """Make a worker end with its parent, however that ends, and leave Ctrl-C to the parent."""
    from multiprocessing import parent_process

    def wait() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


def in_processes(jobs: Sequence[Job], count: int) -> Iterator[Finished]:
    """Run the jobs in `count` processes, and give each as it ends."""
    from concurrent.futures import ProcessPoolExecutor, as_completed
    from multiprocessing import active_children, get_context

    others = set(active_children())
    with ProcessPoolExecutor(count, get_context("spawn"), _follow_parent) as pool:
        try:
            with children_deaf_to_ctrl_c():
                futures = {pool.submit(_attempt_in_worker, job): job for job in jobs}
            for future in as_completed(futures):
                job, error = futures.pop(future), future.exception()
                yield job, _failure(job, error) if error else future.result()
        except BaseException:
            for worker in set(active_children()) - others:
                worker.terminate()
            raise


def _anchored(part: Any) -> Any:
    """A job or a part of one with absolute paths, for a worker with another working folder."""
    if isinstance(part, Path):
        return part.absolute()
    if isinstance(part, tuple):
        return tuple(map(_anchored, part))
    if is_dataclass(part) and not isinstance(part, type):
        return replace(part, **{f.name: _anchored(getattr(part, f.name)) for f in fields(part)})
    return part


def on_cluster(jobs: Sequence[Job], address: str) -> Iterator[Finished]:
    """Run the jobs on a Dask scheduler's workers, which must see the files at the same paths."""
    distributed = import_extra("distributed", "cluster", "--scheduler")
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}): start 'dask scheduler' and "
            "give the address that it prints, such as tcp://127.0.0.1:8786"
        ) from None
    release = __version__

    def cardioresp(parcel: bytes) -> "Outcome | str":
        """Being local, this travels as code. So only the worker needs what the parcel names."""
        try:
            from stream_engine import __version__ as found
        except ImportError:
            found = "none"
        if found != release:
            return f"its Dask worker needs cardioresp {release} and has {found}: install it there"
        work, job = pickle.loads(parcel)
        outcome: Outcome | str = work(job)
        return outcome

    with client:
        futures = {
            client.submit(cardioresp, pickle.dumps((attempt, job)), pure=False): job
            for job in map(_anchored, jobs)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            job = futures[future]
            try:
                result = future.result()
            except Exception as error:
                result = _failure(job, error)
            yield job, _naming(job, result) if isinstance(result, str) else result
