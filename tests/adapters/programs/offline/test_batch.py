"""A Dask cluster on which not every process has the package."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from stream_adapters.files import find_recordings
from stream_adapters.programs.offline.batch import on_cluster
from stream_adapters.programs.offline.job import Job
from stream_engine import Settings, __version__

HIDE = "sys.modules['stream_engine'] = sys.modules['stream_adapters'] = None"
NODE = """
import asyncio, sys, distributed
{}
async def serve():
    here = dict(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0")
    async with distributed.{}, **here) as node:
        print(node.address, flush=True)
        await asyncio.sleep(120)
asyncio.run(serve())
"""


@contextmanager
def node(call, folder, *, bare):
    command = [sys.executable, "-c", NODE.format(HIDE if bare else "", call)]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, cwd=folder, text=True, **streams) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


@pytest.mark.parametrize("bare_worker", [False, True])
def test_only_the_workers_need_the_package(tmp_path, monkeypatch, bare_worker):
    monkeypatch.chdir(tmp_path)
    path = Path("a.edf")
    path.write_bytes(b"")
    job = Job(*find_recordings([path]), tmp_path / "out", "a", Settings())
    with (
        node("Scheduler(port=0", tmp_path.parent, bare=True) as address,
        node(f"Worker({address!r}, local_directory='.'", tmp_path.parent, bare=bare_worker),
    ):
        ((_, message),) = on_cluster([job], address)
    assert message.startswith(str(tmp_path / path))
    assert (f"worker needs cardioresp {__version__}" if bare_worker else "empty") in message
